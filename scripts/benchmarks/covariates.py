"""The default trend in covariates. Usage: [PART]...

DEEPSPAT_DATA names the folder of data sets, whose covariates/ has ten real fields and the best of
three peers' scores. `within` reads no test file, and is the way to judge a change of design.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from arena import scored, split, with_means
from measuring import DATA, fitted_here, print_parts
from scipy.spatial.distance import cdist

import deepspat_cli

FIELDS = DATA / "covariates"
SEEDS = range(5)


def trend(name: str) -> dict:
    return {"model": {"trend": name}}


def covariates_of(path: Path) -> list[str]:
    return list(pd.read_csv(path, nrows=0).columns[3:])


def fields() -> dict[str, dict]:
    return pd.read_csv(FIELDS / "peers.csv", index_col="field").to_dict("index")


def over(ours: dict, other: dict, **labels) -> dict:
    ratios = {f"{name.upper()} ratio": ours[name] / other[name] for name in ("rmspe", "crps")}
    row = labels | ratios | {name: ours[name] for name in ("coverage", "seconds", "leading model")}
    if "seconds" in other:
        row["time ratio"] = ours["seconds"] / other["seconds"]
    print(row, file=sys.stderr)
    return row


def scores(folder: Path):
    """Over the best peer's."""
    rows = []
    for field, peer in fields().items():
        train, test = FIELDS / f"{field}_train.csv", FIELDS / f"{field}_test.csv"
        rows.append(over(scored(train, test, folder, {}, covariates_of(train)), peer, field=field))
    yield from with_means(rows)


def within(folder: Path):
    """Over those of `trend: linear`, on a third of each training file."""
    rows = []
    for field in fields():
        train, test = split(pd.read_csv(FIELDS / f"{field}_train.csv"), folder)
        names = covariates_of(train)
        both = (scored(train, test, folder, keys, names) for keys in ({}, trend("linear")))
        rows.append(over(*both, field=field))
    yield from with_means(rows)


def simulated(folder: Path, seed: int, is_curved: bool) -> tuple[Path, Path]:
    """300 rows to fit and 1,500 to score. Of the twelve covariates only two matter."""
    rng, size = np.random.default_rng(seed), 1800
    sites = rng.random((size, 2))
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(sites[:, None] - sites, axis=2) / 0.2))
    table = pd.DataFrame(sites, columns=["x", "y"]).assign(z=0.0)
    field, table["a"] = rng.standard_normal((2, size)) @ root.T
    table[["b", *(f"noise_{number}" for number in range(10))]] = rng.standard_normal((size, 11))
    of_a = 2 * np.exp(-(table["a"] ** 2)) if is_curved else 0.8 * table["a"]
    table["z"] = of_a + 0.5 * table["b"] + 0.7 * field + 0.4 * rng.standard_normal(size)
    table[:300].to_csv(train := folder / "fit.csv", index=False)
    table[300:].to_csv(test := folder / "score.csv", index=False)
    return train, test


def noise(folder: Path):
    """With ten covariates of pure noise, over without."""
    rows = []
    for seed in SEEDS:
        train, test = simulated(folder, seed, is_curved=True)
        names = covariates_of(train)
        both = (scored(train, test, folder, {}, some) for some in (names, names[:2]))
        rows.append(over(*both, seed=seed))
    yield from with_means(rows)


def line(folder: Path):
    """`auto` over `linear`, where the truth is a line."""
    rows = []
    for seed in SEEDS:
        train, test = simulated(folder, seed, is_curved=False)
        names = covariates_of(train)[:5]
        both = (scored(train, test, folder, keys, names) for keys in ({}, trend("linear")))
        rows.append(over(*both, seed=seed))
    yield from with_means(rows)


def farthest_first(known: np.ndarray, places: np.ndarray, count: int) -> list[int]:
    apart, chosen = cdist(places, known).min(axis=1), []
    for _ in range(count):
        chosen.append(int(apart.argmax()))
        apart = np.minimum(apart, np.linalg.norm(places - places[chosen[-1]], axis=1))
    return chosen


def design(folder: Path):
    """The RMSPE on `warped_field` from 400 rows, and given 100 more that are chosen in each way."""
    table, test = pd.read_csv(DATA / "warped_field_train.csv"), DATA / "warped_field_test.csv"

    def rmspe(run: deepspat_cli.Run, more: pd.DataFrame) -> float:
        more.to_csv(folder / "more.csv", index=False)
        rows = deepspat_cli.predict(run, at=test, given=folder / "more.csv" if len(more) else None)
        return np.sqrt(np.mean((rows["mean"] - rows["z"]) ** 2))

    for seed in SEEDS:
        known, rest = (part := table.sample(frac=1, random_state=seed))[:400], part[400:]
        run = fitted_here(folder, known)
        rest.to_csv(folder / "rest.csv", index=False)
        spaced = farthest_first(known[["x", "y"]].to_numpy(), rest[["x", "y"]].to_numpy(), 100)
        ways = {"none": rest[:0], "random": rest[:100], "evenly spaced": rest.iloc[spaced]}
        ways["design"] = deepspat_cli.design(run, 100, at=folder / "rest.csv")[["x", "y", "z"]]
        yield {"seed": seed} | {way: rmspe(run, more) for way, more in ways.items()}


if __name__ == "__main__":
    print_parts(scores, within, noise, line, design)

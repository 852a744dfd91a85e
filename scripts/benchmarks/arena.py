"""The default model on 14 real fields, over GPBoost's best stationary Matern. Usage: [FIELD]...

DEEPSPAT_DATA names the folder of data sets, whose arena/ has the fields and GPBoost's scores.
With --within, a third of each training file is held out instead, and the ratios are to deepspat's
own stationary Matern: that is the way to judge a change of design, as it reads no test file.
"""

import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import DATA, KRIGING, XYZ, chosen, print_table, scratch_folder

import deepspat_cli

ARENA = DATA / "arena"
LEVELS = (np.arange(99) + 0.5) / 99


def scored(
    train: Path, test: Path, folder: Path, keys: dict, covariates: Sequence[str] = ()
) -> dict:
    """The CRPS is twice the mean pinball loss, as it is for GPBoost."""
    spec = deepspat_cli.Spec(data={"path": train, **XYZ, "covariates": covariates}, **keys)
    run = deepspat_cli.fit(spec, folder / "run", force=True)
    table = deepspat_cli.predict(run, at=test, quantiles=LEVELS)
    errors = table[["z"]].to_numpy() - table.filter(like="q_").to_numpy()
    return {
        "rmspe": np.sqrt(np.mean((table["z"] - table["mean"]) ** 2)),
        "crps": 2 * np.mean(errors * (LEVELS - (errors < 0))),
        "coverage": table["z"].between(table["lower"], table["upper"]).mean(),
        "least lower bound": table["lower"].min(),
        "leading model": run.record.get("selection", {}).get("leading model"),
        "seconds": run.record["seconds"]["fit"],
    }


def split(table: pd.DataFrame, folder: Path) -> tuple[Path, Path]:
    """Two thirds to fit, and a third to score."""
    rows, train, test = (
        table.sample(frac=1, random_state=0),
        folder / "fit.csv",
        folder / "score.csv",
    )
    rows[len(rows) // 3 :].to_csv(train, index=False)
    rows[: len(rows) // 3].to_csv(test, index=False)
    return train, test


def with_means(rows: list[dict]) -> list[dict]:
    table = pd.DataFrame(rows)
    means = np.exp(np.log(table.filter(like="ratio")).mean())
    return [*rows, {table.columns[0]: "mean", **means, "coverage": table["coverage"].mean()}]


def compared(field: str, peer: dict, folder: Path, within: bool) -> dict:
    train, test = ARENA / f"{field}_train.csv", ARENA / f"{field}_test.csv"
    if within:
        train, test = split(pd.read_csv(train), folder)
        peer = scored(train, test, folder, KRIGING)
    ours = scored(train, test, folder, {})
    ratios = {f"{name.upper()} ratio": ours.pop(name) / peer[name] for name in ("rmspe", "crps")}
    return {"field": field, **ratios, **ours}


if __name__ == "__main__":
    peers = pd.read_csv(ARENA / "gpboost.csv", index_col="case").to_dict("index")
    fields = chosen(peers, [word for word in sys.argv[1:] if word != "--within"])
    results = []
    with scratch_folder() as folder:
        for field in fields:
            results.append(compared(field, peers[field], folder, "--within" in sys.argv))
            print(results[-1], file=sys.stderr)
    print_table(with_means(results))

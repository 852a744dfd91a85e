"""Totals under the default model of a family. Usage: [PART]...

All but `simulated` need DEEPSPAT_DATA, and `speed` needs a checkout to compare with, which
DEEPSPAT_RELEASED names.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import DATA, DEEPSPAT, STUDIES, fitted, fitted_here, print_parts, process
from scipy.spatial.distance import cdist
from scipy.special import ndtr

import deepspat_cli
from deepspat_cli.predictive import paired

SDMTMB = [936, 1832, 1757, 452, 723, 1358, 1423, 1487, 750]
"""Its index of cod in tonnes, from 2003."""
SURVEYS, HAULS, SIDE = 20, 300, 36


def index(folder: Path):
    run, fit = fitted(STUDIES / "cod.yaml", folder / "run")
    asked = ["--at", DATA / "cod_grid.csv", "--total", "--weight", 4, "--out", folder / "index.csv"]
    cost = process(*DEEPSPAT, "predict", run.path, *asked)
    tonnes = pd.read_csv(folder / "index.csv").set_index("year").filter(like="total") / 1000
    yield from tonnes.assign(ratio=tonnes["total"] / SDMTMB).reset_index().to_dict("records")
    print(*(finding.text for finding in run.verdict()), run.record["selection"], sep="\n")
    print(f"fit: {fit.seconds:.0f} s; index: {cost.seconds:.0f} s and {cost.gib:.1f} GiB")


def speed(folder: Path):
    fit = [*DEEPSPAT, "fit", STUDIES / "cod.yaml", "--out", folder / "run", "--force"]
    ours, released = process(*fit), process("env", "-C", os.environ["DEEPSPAT_RELEASED"], *fit)
    yield {"seconds": ours.seconds, "ratio": ours.seconds / released.seconds}


def held_out(folder: Path):
    """The predicted total of held-out rows over the observed one."""
    density = {"path": DATA / "arena/cod_density_train.csv", "coords": ["x", "y"], "response": "z"}
    test = {"test": DATA / "arena/cod_density_test.csv"}
    specs = {
        "cod_density": deepspat_cli.Spec(data=density, model={"family": "tweedie"}, validation=test)
    }
    for name in ("rongelap", "loaloa"):
        study = deepspat_cli.load_spec(STUDIES / f"{name}.yaml")
        model = {"family": study.model.family}
        specs[name] = deepspat_cli.Spec(data=study.data, model=model, validation={"folds": 3})
    for name, spec in specs.items():
        run = deepspat_cli.fit(spec, folder / "run", force=True)
        rows = run.table("predictions")
        groups = paired.neighbourhoods(rows[spec.data.coords].to_numpy(float))
        change = paired.change(*rows[["mean", "observed"]].to_numpy(float).T, groups)
        figures = {"ratio": 1 + change.value, "its error": change.std_error}
        figures["RMSPE"] = np.sqrt(np.mean((rows["mean"] - rows["observed"]) ** 2))
        yield {"data": name, "link": run.record["selection"].get("link"), **figures}


def lognormal_counts(rng: np.random.Generator, field: np.ndarray, other: np.ndarray):
    mean = np.exp(1 + 1.3 * field)
    return "negative_binomial", mean, rng.poisson(rng.gamma(2, mean / 2))


def patchy_counts(rng: np.random.Generator, field: np.ndarray, other: np.ndarray):
    mean = 20 * (field - 0.1).clip(0) ** 1.3
    return "negative_binomial", mean, rng.poisson(rng.gamma(0.8, mean / 0.8))


def hurdle_catches(rng: np.random.Generator, field: np.ndarray, other: np.ndarray):
    chance, amount = ndtr(1.5 * field - 0.2), np.exp(3.5 + 0.5 * field + 0.4 * other)
    catches = rng.binomial(1, chance) * amount * rng.lognormal(-0.5, 1, len(field))
    return "tweedie", chance * amount, catches


def simulated(folder: Path):
    """Only the first truth is of the family that is fitted."""
    cells = pd.DataFrame(np.indices((SIDE, SIDE)).reshape(2, -1).T / SIDE, columns=["x", "y"])
    cells.to_csv(folder / "cells.csv", index=False)
    distances = cdist(cells, cells) / 0.06
    root = np.linalg.cholesky((1 + distances) * np.exp(-distances))
    for truth in (lognormal_counts, patchy_counts, hurdle_catches):
        rows = []
        for rng in map(np.random.default_rng, range(100, 100 + SURVEYS)):
            family, mean, values = truth(rng, *rng.standard_normal((2, len(cells))) @ root.T)
            hauls = cells.assign(z=values).sample(HAULS, random_state=rng)
            run = fitted_here(folder, hauls, model={"family": family})
            total = deepspat_cli.predict(run, at=folder / "cells.csv", total=True).iloc[0]
            rows.append(
                {
                    "total over the truth": total["total"] / mean.sum(),
                    "the sample mean's": hauls["z"].mean() / mean.mean(),
                    "covered": total["total_lower"] <= mean.sum() <= total["total_upper"],
                    "softplus": run.record["selection"]["link"] == "softplus",
                }
            )
        yield {"truth": truth.__name__, **pd.DataFrame(rows).mean()}


if __name__ == "__main__":
    print_parts(index, speed, held_out, simulated)

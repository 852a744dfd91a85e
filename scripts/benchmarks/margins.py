"""Return levels and conditional draws, against a known truth and on real data. Usage: [PART]...

The parts `swiss`, `conditional` and `colorado` need DEEPSPAT_DATA.
"""

import logging
import sys

import numpy as np
import pandas as pd
from measuring import DATA, DEEPSPAT, ROOT, fitted, print_parts, process, spec_file
from scipy import stats
from scipy.spatial.distance import cdist

sys.path.insert(0, str(ROOT))

import deepspat_cli
from deepspat_cli.backend import Compute, computing
from deepspat_cli.models.extremes.dependence import simulation
from tests.cases import FLAT, fit, replicated, rows

SWISS = {
    "path": str(DATA / "swiss_rain_maxima.csv"),
    "coords": ["x_km", "y_km"],
    "response": "rain_mm",
    "replicate": "year",
}
US_MAXIMA = {
    "path": str(DATA / "us_summer_maxima.csv"),
    "coords": ["lon", "lat"],
    "response": "tmax",
    "replicate": "year",
    "geographic": True,
}
SPATIAL = {"type": "max_stable", "margins": "spatial_gev"}
DATA_SETS = 50
DEPENDENCE = [0.02, 0.1, 0.3]
"""Ranges, in sides of the domain. With the last, most storms cover the network."""


def true_law(points, shape):
    bump = np.sin(3 * points[:, 0]) * np.cos(2.5 * points[:, 1])
    return stats.genextreme(-shape, 40 + 12 * bump, 10 * np.exp(0.25 * bump))


def maxima(sites, years, dependence_range, law, rng):
    """Rounded to whole numbers. The smoothness is one."""
    frechet = simulation.max_stable(cdist(sites, sites) / dependence_range, years, rng)
    return law.ppf(np.exp(-1 / frechet)).round()


def simulated_case(dependence_range, rng):
    sites, places, shape = rng.random((60, 2)), rng.random((40, 2)), rng.uniform(-0.1, 0.25)
    data = replicated(sites, maxima(sites, 15, dependence_range, true_law(sites, shape), rng))
    model = fit(data, anisotropy=False, **SPATIAL)
    predicted, truth = model.predict(rows(places)), true_law(places, shape).isf(0.01)[:, None]
    lower, upper = (predicted[f"return_level_100_{end}"] for end in ("lower", "upper"))
    known = pd.Series({"range": dependence_range, "smoothness": 1.0})
    estimates = model.parameters().set_index("name").loc[known.index]
    return {
        "relative error": np.mean((predicted["return_level_100"] / truth - 1) ** 2),
        "level": np.mean((lower < truth) & (truth < upper)),
        **((estimates["estimate"] - known).abs() < 1.96 * estimates["std_error"]),
    }


def coverage(folder):
    """60 sites and 15 years: the 100-year level at new sites, and the dependence's parameters."""
    rng = np.random.default_rng(20)
    for dependence_range in DEPENDENCE:
        mean = pd.DataFrame(simulated_case(dependence_range, rng) for _ in range(DATA_SETS)).mean()
        mean["relative error"] **= 0.5
        yield {"true range": dependence_range, **mean}


def swiss(folder):
    """The CRPS of each maximum at held-out sites, in five folds."""
    plane = SWISS["coords"]
    for name, covariates, formulas in (
        ("linear surfaces", plane, {"location": plane, "scale": plane, "shape": []}),
        ("fields", [], {}),
        ("fields, with altitude", ["alt_m"], {}),
    ):
        spec = deepspat_cli.Spec(
            data=SWISS | {"covariates": covariates},
            validation={"folds": 5, "by": "sites"},
            warp=FLAT,
            model=SPATIAL | formulas | {"method": "wls"},
        )
        scores = deepspat_cli.fit(spec, folder / name).scores()
        yield {"margins": name, "CRPS": scores["margin_score"].iloc[0]}


def crps(draws, observed):
    """For `draws` [count, N]."""
    count = len(draws)
    spread = np.abs(draws[:, None] - draws).sum(axis=(0, 1)) / (count * (count - 1))
    return np.mean(np.abs(draws - observed).mean(axis=0) - spread / 2)


def conditional(folder):
    """A fifth of the sites, in every Swiss year and every tenth American one, given the others."""
    count = 39
    for name, data, step in (("Swiss rain", SWISS, 1), ("US maxima", US_MAXIMA, 10)):
        table, response = pd.read_csv(data["path"]), data["response"]
        is_new = table.groupby(data["coords"], sort=False).ngroup() % 5 == 4
        table[~is_new].to_csv(train := folder / "train.csv", index=False)
        held_out = table[is_new & (table["year"] % step == 0)].dropna(subset=response)
        spec = deepspat_cli.Spec(data=data | {"path": train}, warp=FLAT, model=SPATIAL)
        run, observed = deepspat_cli.fit(spec, folder / name), held_out[response].to_numpy()
        for given in (True, False):
            held_out[[*data["coords"], *["year"] * given]].to_csv(
                at := folder / "at.csv", index=False
            )
            simulated = deepspat_cli.simulate(run, at=at, n=count, conditional=given)
            draws = simulated[response].to_numpy().reshape(count, -1)
            from_the_middle = np.abs((draws < observed).sum(axis=0) - count / 2)
            yield {
                "data": name,
                "given the stations": given,
                "CRPS": crps(draws, observed),
                "50% coverage": np.mean(from_the_middle < 10),
                "90% coverage": np.mean(from_the_middle < 18),
            }


def colorado(folder):
    """Events of daily rain: the share of dry values, and the dependence of the farthest pairs."""
    data = {"path": DATA / "colorado_daily_rain.csv.gz", "coords": ["lon", "lat"], "time": "date"}
    spec = deepspat_cli.Spec(
        data=data | {"response": "prcp", "geographic": True},
        model={"type": "r_pareto", "margins": "gpd"},
    )
    run = deepspat_cli.fit(spec, folder / "run")
    with run.restored() as model:
        observed = model.sample.panel.values[model.sample.events.replicates]
    yield {
        "events": run.record["events"],
        "run length": run.record.get("run_length"),
        "dry, observed": np.mean(observed[np.isfinite(observed)] == 0),
        "dry, simulated": np.mean(deepspat_cli.simulate(run, n=2000)["prcp"] == 0),
        **run.table("bands").iloc[-1],
    }


def cost(folder):
    """As whole processes."""
    rng = np.random.default_rng(0)
    sites = rng.random((1419, 2))
    values = maxima(sites, 192, 0.1, true_law(sites, 0.1), rng)
    table = pd.DataFrame(np.tile(sites, (len(values), 1)), columns=["x", "y"])
    table.assign(z=values.ravel(), year=table.index // len(sites)).to_parquet(folder / "z.parquet")
    large = {"path": "z.parquet", "coords": ["x", "y"], "response": "z", "replicate": "year"}
    draws = ["--grid", "50,50", "--n", 100, "--conditional", "--replicate", 2005]
    for name, data, (command, *options) in (
        ("1,419 sites x 192 maxima", large, ["predict", "--grid", "200,200"]),
        ("Swiss rain", SWISS, ["simulate", *draws]),
    ):
        spec = spec_file(folder, data=data, model=SPATIAL)
        run, fitting = fitted(spec, folder / "run")
        using = process(*DEEPSPAT, command, run.path, *options, "--out", folder / "out.nc")
        for step, taken in (("fit", fitting), (command, using)):
            yield {"data": name, "step": step, "seconds": taken.seconds, "GiB": taken.gib}


if __name__ == "__main__":
    logging.getLogger("deepspat").setLevel(logging.ERROR)
    with computing(Compute()):
        print_parts(coverage, swiss, conditional, colorado, cost)

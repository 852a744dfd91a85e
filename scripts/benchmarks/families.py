"""The figures for families in the manual. Usage: [PART]...

`peers` and `cloud` need DEEPSPAT_DATA and the `benchmark` extra. The
simulations are plain NumPy and SciPy.
"""

import itertools
import logging
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import (
    DATA,
    KRIGING,
    STUDIES,
    XYZ,
    chosen,
    fitted,
    fitted_here,
    peer,
    print_table,
    spec_file,
)
from scipy.spatial.distance import cdist
from scipy.special import expit

import deepspat_cli

FOLDER = Path(tempfile.mkdtemp())


def tweedie(rng, mean, dispersion, power):
    rate, shape = mean ** (2 - power) / (dispersion * (2 - power)), (2 - power) / (power - 1)
    return rng.gamma(shape * rng.poisson(rate), mean / (rate * shape))


LAWS = {
    "poisson": ({}, lambda rng, f: rng.poisson(np.exp(f))),
    "negative_binomial": (
        {"dispersion": 0.4},
        lambda rng, f: rng.negative_binomial(2.5, 1 / (1 + 0.4 * np.exp(f))),
    ),
    "binomial": ({}, lambda rng, f: rng.binomial(1, expit(f))),
    "gamma": ({"dispersion": 0.3}, lambda rng, f: rng.gamma(1 / 0.3, 0.3 * np.exp(f))),
    "tweedie": ({"dispersion": 2.0, "power": 1.4}, lambda rng, f: tweedie(rng, np.exp(f), 2, 1.4)),
    "student_t": (
        {"scale": 0.4, "degrees_of_freedom": 4.0},
        lambda rng, f: f + 0.4 * rng.standard_t(4, len(f)),
    ),
}


def field(rng, points, scale, smooth=False):
    """Of variance one: exponential, or Matern with smoothness 3/2."""
    h = cdist(points, points) / scale
    matrix = np.exp(-h) * (1 + smooth * h) + 1e-8 * np.eye(len(h))
    return np.linalg.cholesky(matrix) @ rng.standard_normal(len(h))


def run_of(train, family, test=None, warp=None, model=None, **data):
    model = {"family": family, **(model or {})}
    return fitted_here(FOLDER, train, test, data, model=model, warp=warp or {})


def estimates(run):
    return run.table("parameters").set_index("name")["estimate"]


def peers():
    """The greatest log-likelihoods of textbook models, and ours at a peer's estimates."""
    import gpboost

    held = "model.fixed={nugget: 0, variance: 0.29638, range: 103.265}"
    rows = []
    for study, keys, theirs in (
        ("rongelap", [held], -1317.989),
        ("rongelap", [], -1317.989),
        ("rongelap", ["model.solver=nngp", "model.neighbors=156"], -1317.989),
        ("rongelap", ["model.solver=nngp"], -1317.989),
        ("loaloa", [], -645.661),
    ):
        run = deepspat_cli.fit(
            STUDIES / f"{study}.yaml", FOLDER / "run", overrides=keys, force=True
        )
        figures = estimates(run)[["beta.intercept", "variance", "range"]].map("{:.5f}".format)
        ours = {"log-likelihood": f"{-run.record['objective']:.4f}", "peer": str(theirs)}
        rows.append({"study": study, "keys": " ".join(keys), **ours, **figures})
    print_table(rows)

    cod, rows = pd.read_csv(DATA / "cod.csv").query("year >= 2013"), []
    cod = cod.rename(columns={"X": "x", "Y": "y"}).assign(z=cod["density"])
    model = KRIGING["model"] | {"covariance": "exponential", "approximation": "laplace"}
    keys = {"model": model, "covariates": ["depth_scaled"]}
    for family, table in (
        ("tweedie", cod),
        ("gamma", cod[cod["z"] > 0]),
        ("negative_binomial", cod.assign(z=(cod["z"] / 10).round())),
    ):
        run = run_of(table, family, warp=KRIGING["warp"], **keys)
        theirs = gpboost.GPModel(
            gp_coords=table[["x", "y"]], cov_function="exponential", likelihood=family
        )
        theirs.fit(y=table["z"], X=np.c_[np.ones(len(table)), table["depth_scaled"]])
        rows.append(
            {
                "cod from 2013": family,
                "log-likelihood": f"{-run.record['objective']:.3f}",
                "GPBoost's": f"{-theirs.get_current_neg_log_likelihood():.3f}",
                "power": estimates(run).get("power"),
                "GPBoost's power": theirs.get_aux_pars().iloc[0, -1]
                if family == "tweedie"
                else None,
            }
        )
    print_table(rows)


def recovery(repeats=5, count=1200):
    """The mean and sd of the estimates, and how often two standard errors reach the truth."""
    rows = []
    for family, (parameters, draw) in LAWS.items():
        truth = pd.Series(
            {"variance": 1.0, "range": 0.1, "beta.intercept": 0.5, "beta.u": 0.5} | parameters
        )
        tables = []
        for seed in range(repeats):
            rng = np.random.default_rng(seed)
            table = pd.DataFrame(rng.random((count, 2)), columns=["x", "y"])
            latent = 0.5 + field(rng, table, 0.1) + 0.5 * (u := rng.standard_normal(count))
            model = KRIGING["model"] | {"covariance": "exponential"}
            table = table.assign(u=u, z=draw(rng, latent))
            run = run_of(table, family, None, KRIGING["warp"], model, covariates=["u"])
            tables.append(run.table("parameters").set_index("name").loc[truth.index])
        figures = pd.concat([table["estimate"] for table in tables], axis=1)
        within = sum((fit["estimate"] - truth).abs() < 2 * fit["std_error"] for fit in tables)
        cells = [
            f"{name} {figures.loc[name].mean():.3g} ± {figures.loc[name].std():.2g} ({value:g})"
            for name, value in truth.items()
        ]
        covered = f"{within.sum()} of {repeats * len(truth)}"
        rows.append({"family": family, "estimates (truth)": ", ".join(cells), "covered": covered})
    print_table(rows)


def rare(repeats=5, count=500):
    """Few rows above zero: the predicted over the observed total, of twice as many held out."""
    rows = []
    for family, approximation in itertools.product(("binomial", "poisson"), ("laplace", "auto")):
        model = KRIGING["model"] | {"covariance": "exponential", "approximation": approximation}
        ratios, log_scores = [], []
        for seed in range(repeats):
            rng = np.random.default_rng(seed)
            table = pd.DataFrame(rng.random((3 * count, 2)), columns=["x", "y"])
            table["z"] = LAWS[family][1](rng, field(rng, table, 0.1) - 3.5)
            run = run_of(table[:count], family, table[count:], KRIGING["warp"], model)
            ratios.append(run.table("predictions")["mean"].sum() / table["z"][count:].sum())
            log_scores.append(run.scores().iloc[0]["log_score"])
        figures = {"least": min(ratios), "greatest": max(ratios), "log score": np.mean(log_scores)}
        rows.append({"family": family, "approximation": approximation, **figures})
    print_table(rows)


def swirl(points):
    """Stretches a band of x tenfold against the rest, and swells a patch."""
    x, y = points.T
    offset = points - [0.7, 0.3]
    swelling = 1.5 * offset * np.exp(-np.sum(offset**2, axis=1, keepdims=True) / 0.03)
    return np.c_[0.5 * x + expit((x - 0.35) / 0.05), 0.7 * y] + swelling


def counts(name, warp, repeats=5, count=1500):
    """Held-out log scores of the default and of the stationary Matern."""
    rows = []
    for seed in range(repeats):
        rng = np.random.default_rng(seed)
        points = rng.random((2 * count, 2))
        table = pd.DataFrame(points, columns=["x", "y"])
        table["z"] = rng.poisson(np.exp(1.5 + field(rng, warp(points), 0.06, smooth=True)))
        default, flat = (
            run_of(table[:count], "poisson", table[count:], **keys).scores().iloc[0]
            for keys in ({}, KRIGING)
        )
        scores = {"default": default["log_score"], "stationary": flat["log_score"]}
        rows.append({"counts": name, **scores, "ratio": default["log_score"] / flat["log_score"]})
    print_table(rows)


def cloud():
    """One whole process after the other. Each fits, and predicts the test file."""
    rows = []
    stationary = ["warp.space=[]", "model.variance=constant", "model.scales=auto"]
    for name, keys in (("default", []), ("stationary", stationary)):
        run, cost = fitted(STUDIES / "cloud.yaml", FOLDER / "run", *keys)
        ours = run.scores().iloc[0][["brier", "auc"]].map("{:.4f}".format)
        rows.append({"cloud": name, **ours, "seconds": cost.seconds})
    theirs, other = peer("gpboost_cloud.py")
    rows.append({"cloud": "GPBoost", **theirs, "seconds": other.seconds})
    print_table([row | {"time ratio": row["seconds"] / other.seconds} for row in rows])


def scale():
    """Presence on a warped field, which is a sum of waves. The default model, as a process."""
    rng, rows = np.random.default_rng(0), []
    waves = rng.standard_normal((2, 500)) / np.sqrt(rng.chisquare(2, 500)) / 0.06
    phases = rng.uniform(0, 2 * np.pi, 500)
    spec = spec_file(FOLDER, data={"path": "binary.parquet", **XYZ}, model={"family": "binomial"})
    for count in (10_000, 100_000):
        table = pd.DataFrame(points := rng.random((count, 2)), columns=["x", "y"])
        latent = 2 * np.cos(swirl(points) @ waves + phases).sum(axis=1) / np.sqrt(250)
        table.assign(z=rng.binomial(1, expit(latent))).to_parquet(FOLDER / "binary.parquet")
        run, cost = fitted(spec, FOLDER / "run")
        history = run.table("history")
        last = history[history["stage"] == "fit"]["seconds"].diff().median()
        figures = {"seconds": cost.seconds, "GiB": cost.gib, "a step of the last stage, s": last}
        rows.append({"rows": count, **figures, "converged": run.record["converged"]})
    print_table(rows)


PARTS = {
    "peers": peers,
    "recovery": recovery,
    "rare": rare,
    "warped": lambda: counts("warped", swirl),
    "stationary": lambda: counts("stationary", lambda points: points),
    "cloud": cloud,
    "scale": scale,
}

if __name__ == "__main__":
    logging.getLogger("deepspat").setLevel(logging.ERROR)
    for part in chosen(PARTS, sys.argv[1:]):
        PARTS[part]()

"""Write tests/fixtures/peers/: small simulated inputs, and what other packages make of them.

It needs the `benchmark` extra, and Rscript with gstat, nlme, SpatialExtremes, evd and jsonlite.
Nothing here uses deepspat. warp.json, from R deepspat, is not remade.
"""

import json
import subprocess
from pathlib import Path

import gpboost
import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import expit

HERE = Path(__file__).parent
FOLDER = HERE.parent / "tests" / "fixtures" / "peers"
GPBOOST = f"GPBoost {gpboost.__version__}"
NEIGHBOURS = 10


def vecchia(train: dict, variance: float, range_: float, nugget: float) -> dict:
    """The full log-likelihood with the trend profiled, and the rows in their given order."""
    sites = np.c_[train["lon"], train["lat"]]
    model = gpboost.GPModel(
        gp_coords=sites,
        cov_function="exponential",
        gp_approx="vecchia",
        num_neighbors=NEIGHBOURS,
        vecchia_ordering="none",
    )
    design, y = np.c_[np.ones(len(sites)), train["elev"]], np.array(train["temp"])

    def loss(beta: np.ndarray) -> float:
        return model.neg_log_likelihood(np.array([nugget, variance, range_]), y - design @ beta)

    # The loss is quadratic in beta, so differences of any size give its derivatives exactly.
    steps = np.eye(2)
    gradient = [(loss(a) - loss(-a)) / 2 for a in steps]
    hessian = [[loss(a + b) - loss(a) - loss(b) + loss(0 * a) for b in steps] for a in steps]
    beta = -np.linalg.solve(hessian, gradient)
    nearest = [np.argsort(row[:i])[:NEIGHBOURS] for i, row in enumerate(cdist(sites, sites))]
    return {
        "source": GPBOOST,
        "neighbours_zero_based": [earlier.tolist() for earlier in nearest],
        "log_likelihood": -loss(beta),
        "beta": beta.tolist(),
    }


def families(count: int = 150) -> dict:
    """Laplace's maximum likelihood, with an exponential covariance and no nugget."""
    rng = np.random.default_rng(1)
    sites, hours = rng.random((count, 2)).round(4), rng.uniform(2, 20, count).round(1)
    latent = np.linalg.cholesky(np.exp(-cdist(sites, sites) / 0.15)) @ rng.standard_normal(count)
    tested = rng.integers(10, 60, count)
    counts, positive = rng.poisson(hours * np.exp(1 + latent)), rng.binomial(tested, expit(latent))

    def estimates(likelihood: str, y: np.ndarray, weights=None, offset=None) -> dict:
        model = gpboost.GPModel(
            likelihood=likelihood, gp_coords=sites, cov_function="exponential", weights=weights
        )
        model.fit(y, np.ones(count), offset=offset, params={"delta_rel_conv": 1e-12})
        values = np.r_[np.ravel(model.get_coef()), np.ravel(model.get_cov_pars())]
        return {
            "log_likelihood": -model.get_current_neg_log_likelihood(),
            "estimates": dict(zip(["beta.intercept", "variance", "range"], values, strict=True)),
        }

    columns = {"x": sites[:, 0], "y": sites[:, 1], "count": counts, "hours": hours}
    columns |= {"positive": positive, "tested": tested}
    return {
        "source": GPBOOST,
        "rows": {name: column.tolist() for name, column in columns.items()},
        "poisson": estimates("poisson", counts, offset=np.log(hours)),
        "binomial": estimates("binomial_logit", positive / tested, weights=tested.astype(float)),
    }


def groups(count: int = 150, levels: int = 12) -> dict:
    """A random intercept plus an exponential field: the full likelihood of normal data at given
    parameters, and Laplace's maximum likelihood for counts."""
    rng = np.random.default_rng(2)
    sites, vessel = rng.random((count, 2)).round(4), rng.integers(levels, size=count)
    latent = np.linalg.cholesky(np.exp(-cdist(sites, sites) / 0.15)) @ rng.standard_normal(count)
    latent += 1.5 + rng.normal(0, 0.7, levels)[vessel]
    z, counts = rng.normal(latent, 0.4).round(4), rng.poisson(np.exp(latent))
    keys = {"group_data": vessel, "gp_coords": sites, "cov_function": "exponential"}

    given = {"nugget": 0.2, "group_variance.vessel": 0.6, "variance": 0.9, "range": 0.2}
    loss = gpboost.GPModel(**keys).neg_log_likelihood(np.array([*given.values()]), z - 1.5)
    poisson = gpboost.GPModel(likelihood="poisson", **keys)
    poisson.fit(counts, np.ones(count), params={"delta_rel_conv": 1e-12})
    values = np.r_[np.ravel(poisson.get_coef()), np.ravel(poisson.get_cov_pars())]
    names = ["beta.intercept", "group_variance.vessel", "variance", "range"]
    columns = {"x": sites[:, 0], "y": sites[:, 1], "vessel": vessel, "z": z, "count": counts}
    return {
        "source": GPBOOST,
        "rows": {name: column.tolist() for name, column in columns.items()},
        "normal": {"parameters": given, "mean": 1.5, "log_likelihood": -loss},
        "poisson": {
            "log_likelihood": -poisson.get_current_neg_log_likelihood(),
            "estimates": dict(zip(names, values, strict=True)),
        },
    }


if __name__ == "__main__":
    subprocess.run(["Rscript", HERE / "make_peer_values.R", FOLDER], check=True)
    gaussian = json.loads((FOLDER / "gaussian.json").read_text())
    gaussian["vecchia"] = vecchia(gaussian["train"], variance=4, range_=1.5, nugget=0.3)
    for name, values in (("gaussian", gaussian), ("families", families()), ("groups", groups())):
        (FOLDER / f"{name}.json").write_text(json.dumps(values) + "\n")

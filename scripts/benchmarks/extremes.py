"""Statistical checks of the extremes methods, on stationary simulations. Usage: [PART]..."""

import sys

import numpy as np
import pandas as pd
from measuring import ROOT, print_parts
from scipy.spatial.distance import pdist

sys.path.insert(0, str(ROOT))

from deepspat_cli.backend import Compute, computing
from tests.cases import FLAT, fit, known, replicated, rows

TRUTH = {"range": 0.4, "smoothness": 1.0}
SITES = np.random.default_rng(0).random((15, 2))
MAXIMA, EVENTS = {"type": "max_stable"}, {"type": "r_pareto", "threshold": 1}
METHODS = {
    "max-stable, wls": MAXIMA | {"method": "wls"},
    "max-stable, pairwise": MAXIMA | {"method": "pairwise"},
    "max-stable, randomized at 20%": MAXIMA
    | {"method": "randomized_pairwise", "pair_fraction": 0.2},
    "r-Pareto, wls": EVENTS | {"method": "wls"},
    "r-Pareto, score matching": EVENTS | {"method": "score_matching"},
}


def data_sets(keys, count, replicates=100):
    truth = known(rows(SITES), TRUTH, **keys)
    draws = truth.simulate(truth.data, count * replicates, np.random.default_rng(1), False)["z"]
    return truth, [replicated(SITES, part) for part in np.split(draws, count)]


def coverage(folder):
    """Of estimate +- 1.96 standard errors, in 200 data sets with known margins."""
    for name, keys in METHODS.items():
        fits = (fit(d, margins="none", anisotropy=False, **keys) for d in data_sets(keys, 200)[1])
        table = pd.concat([fitted.parameters() for fitted in fits])
        inside = abs(table["estimate"] - table["name"].map(TRUTH)) < 1.96 * table["std_error"]
        yield {"method": name, **inside.groupby(table["name"]).mean()}


def no_harm(folder):
    """The error of the fitted coefficients, by default and with no warp, in 10 data sets."""
    for name, keys in (("max-stable", MAXIMA), ("r-Pareto", EVENTS | {"margins": "none"})):
        truth, sets = data_sets(keys, 10)
        fits = [[fit(data, warp, **keys) for data in sets] for warp in ({}, FLAT)]
        true, *fitted = (
            np.array([model.dependence_curve(pdist(model.warp(SITES))) for model in group])
            for group in ([truth], *fits)
        )
        errors = [np.sqrt(np.mean((curves - true) ** 2)) for curves in fitted]
        warped = sum(bool(model.details["weights"]) for model in fits[0])
        yield {"model": name, "default": errors[0], "stationary": errors[1], "times warped": warped}


if __name__ == "__main__":
    with computing(Compute()):
        print_parts(coverage, no_harm)

"""The objective of every kind of model, on small data, at a random point."""

import functools

import numpy as np

from deepspat_cli import MODELS
from deepspat_cli.backend import constant
from deepspat_cli.models.gaussian.inference.reml import RestrictedLikelihood
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.process.process import Process
from deepspat_cli.models.gaussian.solvers import SOLVERS
from deepspat_cli.warp.options import Warp
from tests.cases import in_a_volume, on_the_globe, replicated, rows

AWU = {"type": "awu", "r": 4, "grad": 8}
STACK = {"space": [AWU, {"type": "rbf"}, {"type": "lft"}]}
GLOBAL = [{"type": "latitude", "r": 3}, {"type": "sphere_rbf"}]
EVERYTHING = {"space": [AWU], "time": [AWU], "align": [{"type": "affine"}]}
GAUSSIAN_CASES = {
    "exact": ({"solver": "exact", "covariance": "exponential"}, STACK, {}),
    "exact, everything": ({"solver": "exact", "space_time": "advected"}, EVERYTHING, {"all": True}),
    "exact, replicates": (
        {"solver": "exact", "scales": 2},
        {"space": [AWU]},
        {"dims": 1, "replicates": 3},
    ),
    "exact, 3-D": ({"solver": "exact"}, {"space": [{"type": "affine"}]}, {"dims": 3}),
    "volume": (
        {"solver": "nngp", "neighbors": 5},
        {"space": [{"type": "rbf_3d"}, AWU | {"dim": 3}]},
        {"dims": 3, "space": "volume"},
    ),
    "sphere, everything": (
        {"solver": "exact", "space_time": "advected", "covariance": "exponential"},
        {"space": GLOBAL, "time": [], "align": [{"type": "sphere_lft"}]},
        {"dims": 3, "all": True, "space": "sphere"},
    ),
    "site effect and noise": (
        {"solver": "nngp", "neighbors": 5, "site_effect": "fitted", "noise": "smooth"},
        {"space": [AWU], "time": [], "align": []},
        {"all": True},
    ),
    "nngp": ({"solver": "nngp", "neighbors": 5, "scales": 2}, EVERYTHING, {"all": True}),
    "frk": ({"solver": "frk", "basis": 25}, STACK, {"replicates": 2}),
}
ALL_COMPONENTS = ["lasting", "common", "seasonal", "field", "local"]
NETWORK_CASES = {
    "network": (
        {"solver": "network", "components": ALL_COMPONENTS, "period": 7.0},
        {"space": [AWU], "time": []},
        {"stations": 6},
    ),
    "network with no maps": (
        {"solver": "network", "components": ["field"], "site_effect": "none"},
        {"space": [], "time": []},
        {"stations": 6},
    ),
}
OF_A_SERIES = {"type": "exceedances", "margins": "rank", "threshold_quantile": 0.5}
EXTREME_CASES = {
    "wls": {"type": "max_stable", "method": "wls"},
    "pairwise": {"type": "max_stable", "method": "pairwise"},
    "randomized": {"type": "max_stable", "method": "randomized_pairwise", "pair_fraction": 0.4},
    "exceedance wls": {"type": "r_pareto", "method": "wls", "threshold_quantile": 0.5},
    "score matching": {
        "type": "r_pareto",
        "method": "score_matching",
        "risk": "max",
        "threshold_quantile": 0.5,
    },
    "log weight": {"type": "r_pareto", "weight": "log", "threshold_quantile": 0.5},
    "censored": OF_A_SERIES | {"dependence": "brown_resnick"},
    "censored, inverted": OF_A_SERIES | {"dependence": "inverted_brown_resnick"},
    "censored, gaussian": OF_A_SERIES | {"dependence": "gaussian"},
}


def gaussian_data(dims=2, replicates=0, all=False, space=None):
    """With a repeated site, so that gradients are tried at zero distance."""
    rng, count, columns = np.random.default_rng(0), 30, {}
    coords, values = rng.random((count, dims)), rng.normal(size=(count, 3 if all else 1))
    coords[1] = coords[0]
    if replicates:
        columns["replicate"] = np.arange(count) * replicates // count
        coords[-count // replicates :] = coords[: count // replicates]
    if all:
        values[::4, 1] = np.nan
        columns |= {
            "time": rng.integers(6, size=count) * 1.0,
            "variance_covariates": rng.random((count, 1)),
        }
    data = rows(coords, values, rng.random(count), **columns)
    if space == "sphere":
        return on_the_globe(data, np.r_[[[0, 90], [50, 90], [180, 10]], coords[3:, :2] * [360, 90]])
    return in_a_volume(data) if space == "volume" else data


def network_data(stations):
    """Long enough for several windows. Some cells are missing, and some have known errors."""
    rng, steps = np.random.default_rng(0), 40
    time, station = np.divmod(np.arange(steps * stations), stations)
    error_sd = np.where(rng.random((len(time), 1)) < 0.15, 0.6, 0.0)
    sites, values = rng.random((stations, 2))[station], rng.normal(size=len(time))
    is_kept = (rng.random(len(time)) > 0.2) & ((station > 0) | (time > 25))
    return rows(sites, values, time=time + 3.0 * (time > 30), error_sd=error_sd).take(is_kept)


def likelihood(name, **changes):
    keys, warp, shape = (GAUSSIAN_CASES | NETWORK_CASES)[name]
    data = network_data(**shape) if name in NETWORK_CASES else gaussian_data(**shape)
    plan = MODELS.build(keys | changes).plan(data, Warp(**warp))
    solver = SOLVERS.classes[plan.model.solver](plan.model, seed=0)
    process = solver.adapted(Process.of(plan.model, plan.warp, data))
    features, observations = (
        FeatureMap(process, plan.model.configured),
        process.observed(data),
    )
    raw, inputs = jiggled(features.parameters), process.inputs(observations)
    factorise = solver.factoriser(observations, features.field(raw, inputs))
    return RestrictedLikelihood(features, observations, factorise), raw


shared_likelihood = functools.cache(likelihood)
"""Traced once for all the tests that evaluate it on the CPU, with nothing patched."""


def problem(name):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(40, 1)) + rng.normal(size=(40, 8))
    values[rng.random(values.shape) < 0.02] = np.nan
    data = replicated(rng.random((8, 2)), values)
    model, warp, *_ = MODELS.build(EXTREME_CASES[name]).plan(data, Warp(space=[AWU]))
    events = model.standardiser(data.encoding).fitted_sample(data).events
    _, found = model.problems(data, warp, model.criterion(events, data.encoding, seed=0))
    return found, constant(jiggled(found.parameters))


def jiggled(parameters):
    return parameters.pack() + np.random.default_rng(1).normal(0, 0.2, parameters.size)

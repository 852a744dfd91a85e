"""A whole small fit and prediction of every model by the GPU's path, with XLA, on the CPU."""

import numpy as np
import pandas as pd
import pytest

from deepspat_cli import MODELS, backend
from deepspat_cli.models.gaussian.solvers import SOLVERS
from tests.cases import FLAT, PLAIN, fit, replicated, rows
from tests.runtime.pretend_gpu import on_a_pretend_gpu

WARPED = {"space": [{"type": "lft"}], "shrinkage": 2.0}
EXPONENTIAL = PLAIN | {"covariance": "exponential"}
CASES = {
    "exact": (EXPONENTIAL | {"solver": "exact"}, WARPED),
    "nngp": (PLAIN | {"solver": "nngp", "neighbors": 5, "covariance": "matern"}, FLAT),
    "frk": (EXPONENTIAL | {"solver": "frk", "basis": 16}, FLAT),
    "network": (
        EXPONENTIAL | {"solver": "network", "components": ["lasting", "field"]},
        FLAT,
    ),
    "laplace": (EXPONENTIAL | {"family": "tweedie"}, WARPED),
    "vecchia-laplace": (
        EXPONENTIAL | {"family": "poisson", "solver": "nngp", "neighbors": 4},
        FLAT,
    ),
    "max_stable": ({"type": "max_stable", "method": "pairwise"}, FLAT),
    "r_pareto": ({"type": "r_pareto", "threshold_quantile": 0.5}, WARPED),
    "exceedances": (
        {
            "type": "exceedances",
            "margins": "rank",
            "threshold_quantile": 0.5,
            "dependence": "gaussian",
        },
        FLAT,
    ),
}


def data_for(keys):
    rng = np.random.default_rng(0)
    if "components" in keys:
        # With even steps, rounding would decide between the neighbours before and after.
        times = np.arange(10.0) + rng.uniform(0, 0.3, 10)
        sites, time = np.tile(rng.random((6, 2)), (10, 1)), np.repeat(times, 6)
        values = np.sin(3 * sites[:, 0] + time) + sites[:, 1] + rng.normal(0, 0.2, 60)
        return rows(sites, values, time=time).take(rng.random(60) > 0.1)
    if "type" not in keys:
        sites = rng.random((30, 2))
        values = np.sin(5 * sites).sum(axis=1) + rng.normal(0, 0.2, 30)
        return rows(sites, rng.poisson(np.exp(1 + values)) if "family" in keys else values)
    sites = rng.random((8, 2))
    return replicated(sites, rng.normal(size=(40, 2)) @ sites.T + rng.normal(0, 0.3, (40, 8)))


def results(keys, warp):
    data = data_for(keys)
    fitted = fit(data, warp, training={"max_steps": 3}, **keys)
    columns = fitted.predict(data.take(slice(5)))
    draws = fitted.simulate(data, 3, np.random.default_rng(0), conditional=False)
    return fitted.parameters(), columns | draws


@pytest.fixture
def compiled(monkeypatch):
    """A list that gains each `tf.function` for XLA as it is called."""
    kind, found = type(backend.tf.function(lambda: None)), []
    call = kind.__call__

    def noted(function, *arguments, **keys):
        if function._jit_compile:
            found.append(function)
        return call(function, *arguments, **keys)

    monkeypatch.setattr(kind, "__call__", noted)
    return found


def test_every_model_has_a_case():
    assert {MODELS.build(keys).type for keys, _ in CASES.values()} == set(MODELS.classes)
    assert set(SOLVERS.classes) <= set(CASES)


@pytest.mark.parametrize("name", CASES)
def test_the_gpus_path_gives_the_cpus_fit_and_prediction(name, compiled, monkeypatch):
    monkeypatch.setattr("deepspat_cli.models.gaussian.solvers.draws.QUICK_UP_TO", 0)
    expected_parameters, expected = results(*CASES[name])
    with on_a_pretend_gpu(), backend.always_fusing():
        parameters, found = results(*CASES[name])
    assert compiled or name == "exceedances"  # each of its resamples has other shapes
    pd.testing.assert_frame_equal(parameters, expected_parameters, rtol=1e-4)
    assert found.keys() == expected.keys()
    for column, values in expected.items():
        np.testing.assert_allclose(found[column], values, rtol=1e-5, atol=1e-7)

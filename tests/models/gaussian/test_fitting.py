"""Whole fits, on simulations whose truth is known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from deepspat_cli import InputError
from deepspat_cli.models.gaussian.fitted import FittedGaussian
from deepspat_cli.models.gaussian.selection import pilot
from deepspat_cli.models.gaussian.selection.blend import Blend
from deepspat_cli.models.gaussian.solvers import nngp
from tests import cases
from tests.cases import BULGE, FLAT, PLAIN, estimates, fit, known, observed, rows

SMOOTH = {"range": 0.08, "smoothness": 1.5, "nugget": 0.01}


def sites(count, dims=2):
    return np.random.default_rng(count).random((count, dims))


def small():
    return observed(known(rows(sites(80), covariates=sites(80, 1)), SMOOTH | {"range": 0.15}))


@pytest.fixture(scope="module")
def plain():
    return fit(small(), **PLAIN)


def test_the_default_finds_a_warp_and_predicts_better_with_honest_intervals():
    truth = known(rows(sites(1400)), SMOOTH, FLAT | {"space": [BULGE]})
    data = observed(truth)
    train, test = data.take(slice(400)), data.take(slice(400, None))
    default, stationary = fit(train, {}), fit(train, **PLAIN)
    ours, theirs = (model.assess(test).scores.iloc[0] for model in (default, stationary))
    assert ours["crps"] < 0.92 * theirs["crps"]
    assert 0.92 < ours["coverage_95"] < 0.975
    assert default.details["selection"]["log_evidence_gain"] > 20
    distances = [pdist(model.warp(train.coords)) for model in (default, truth)]
    assert np.corrcoef(distances)[0, 1] > 0.95


def test_an_extreme_anisotropy_is_not_shrunk_away():
    """A field of stripes. Far along that ridge of the likelihood, its curvature says nothing."""
    rng = np.random.default_rng(0)
    sites = rng.random((60, 2))
    data = rows(sites, np.sin(9 * sites[:, 0]) + rng.normal(0, 0.1, 60))
    fitted = fit(data, {"space": [{"type": "lft"}]}, variance="constant", covariance="matern")
    assert estimates(fitted)["anisotropy.stretch_1"] > 3


def test_the_default_leaves_stationary_data_unwarped():
    data = observed(known(rows(sites(300)), SMOOTH))
    default = fit(data, {})
    assert default.details["weights"] == []
    assert default.details["objective"] == pytest.approx(
        fit(data, **PLAIN).details["objective"], abs=0.01
    )


def test_a_variance_field_is_recovered():
    where, keys = sites(500), {"variance": {"covariates": ["v"]}}
    design = rows(where, variance_covariates=where[:, :1])
    data = observed(known(design, SMOOTH | {"range": 0.04, "log_sd.v": 2.0}, **keys))
    assert estimates(fit(data, anisotropy=False, **keys))["log_sd.v"] == pytest.approx(2.0, abs=0.3)
    blind = rows(where, data.values)
    sd = fit(blind, anisotropy=False).standard_deviation(blind)[:, 0]
    assert np.corrcoef(np.log(sd), where[:, 0])[0, 1] > 0.85


def test_velocity_and_time_warp_are_recovered():
    times = np.repeat(np.linspace(0, 20, 14), 40)
    design = rows(sites(560), time=times)
    layer = {"type": "awu", "r": 4, "grad": 10}
    parameters = SMOOTH | {"range": 0.15, "time_range": 30, "velocity_1": 0.04, "velocity_2": -0.02}
    hurried = FLAT | {"time": [layer | {"weights": [0.3, 0, 0, 1]}]}
    truth = known(design, parameters, hurried, space_time="advected")
    warp = FLAT | {"time": [layer], "shrinkage": 0.5}
    fitted = fit(observed(truth), warp, solver="nngp", space_time="advected", **PLAIN)
    np.testing.assert_allclose(
        estimates(fitted)[["velocity_1", "velocity_2"]], [0.04, -0.02], atol=0.006
    )
    assert np.abs(truth.warp_time(times) - times).max() > 5
    assert np.abs(fitted.warp_time(times) - truth.warp_time(times)).max() < 1


def test_a_large_fit_starts_on_a_subsample_and_ends_where_the_exact_one_does(monkeypatch):
    data = observed(known(rows(sites(700)), SMOOTH))
    exact = fit(data, **PLAIN).parameters()[:4]
    monkeypatch.setattr(pilot, "MOST_ROWS", 250)
    monkeypatch.setattr(nngp, "SAMPLED_ABOVE", 250)
    near = fit(data, solver="nngp", **PLAIN).parameters()[:4]
    assert (abs(near["estimate"] - exact["estimate"]) < 0.5 * exact["std_error"]).all()
    np.testing.assert_allclose(near["std_error"], exact["std_error"], rtol=0.3)


def test_a_pilot_that_sees_one_year_copes_with_a_trend_in_the_year(monkeypatch):
    years = np.repeat([0, 1, 2], 200)
    design = rows(sites(600), covariates=years * 1.0, replicate=years)
    monkeypatch.setattr(pilot, "MOST_ROWS", 150)
    fitted = fit(observed(known(design, SMOOTH | {"beta.elev": 3})), solver="nngp", **PLAIN)
    assert estimates(fitted)["beta.elev"] == pytest.approx(3, abs=0.6)


@pytest.mark.parametrize(("shift", "length", "size"), [(1e6, 1e3, 1e-9), (1e9, 1e5, 1e9)])
def test_units_change_nothing_else(plain, shift, length, size):
    data = small()
    other = replace(data, coords=shift + length * data.coords, values=size * data.values)
    scaled = fit(other, **PLAIN)
    units = [size**2, length, 1, size**2, size, size]
    np.testing.assert_allclose(estimates(scaled) / units, estimates(plain), rtol=1e-4)
    np.testing.assert_allclose(scaled.predict(other)["sd"] / size, plain.predict(data)["sd"], 1e-4)


@pytest.mark.parametrize("solver", ["exact", "nngp"])
def test_sites_1e_8_apart_fit_as_repeated_ones(solver):
    data = small().take(np.r_[:80, :20])
    data.values[80:] += np.random.default_rng(0).normal(0, 0.1, (20, 1))
    apart = replace(data, coords=data.coords + 1e-8 * (np.arange(100) >= 80)[:, None])
    same, close = (fit(d, solver=solver, **PLAIN).predict(data)["mean"] for d in (data, apart))
    np.testing.assert_allclose(close, same, atol=0.01)


@pytest.mark.parametrize("solver", ["exact", "nngp"])
def test_no_nugget_interpolates(solver):
    data = small()
    predicted = fit(data, solver=solver, fixed={"nugget": 0}, **PLAIN).predict(data)
    np.testing.assert_allclose(predicted["mean"], data.values, atol=1e-6)
    assert predicted["sd_obs"].max() < 1e-4


def test_jitter_is_a_last_resort_and_is_recorded(caplog):
    fitted = fit(small().take(np.r_[:80, :3]), fixed={"nugget": 0}, **PLAIN)
    assert 0 < fitted.details["jitter"] <= 1e-8
    assert "singular" in caplog.text


@pytest.mark.parametrize(
    ("change", "keys", "message"),
    [
        (lambda d: d.take(slice(5)), {}, "5 usable rows"),
        (lambda d: replace(d, covariates=np.ones((80, 1))), {}, "'elev' is constant"),
        (lambda d: d, {"fixed": {"rnage": 1}}, "did you mean 'range'"),
        (lambda d: d, {"init": {"range": -1}}, "model.init.range"),
        (lambda d: d, {"space_time": "advected"}, "set data.time"),
        (lambda d: d, {"solver": "frk", "variance": "smooth"}, "use nngp or exact"),
    ],
)
def test_refusals(change, keys, message):
    with pytest.raises(InputError, match=message):
        fit(change(small()), **keys)


@pytest.mark.parametrize("dense_up_to", [6000, 0])
def test_draws_have_the_models_covariance(monkeypatch, dense_up_to):
    monkeypatch.setattr("deepspat_cli.models.gaussian.solvers.draws.DENSE_UP_TO", dense_up_to)
    where = sites(50)
    model = known(rows(where), {"variance": 2.0, "range": 0.3, "nugget": 0.5, "beta.intercept": 7})
    draws = model.simulate(model.data, 20_000, np.random.default_rng(0), conditional=False)
    np.testing.assert_allclose(
        np.cov(draws["z_truth"].T), cases.covariance(where, where, 2, 0.3, 0.8), atol=0.09
    )
    assert np.var(draws["z"] - draws["z_truth"]) == pytest.approx(0.5, rel=0.02)
    assert draws["z"].mean() == pytest.approx(7, abs=0.05)


@pytest.mark.parametrize("solver", ["exact", "nngp", "frk"])
def test_conditional_draws_have_the_kriging_moments(solver):
    fitted, new = (
        fit(small(), solver=solver, basis=36, **PLAIN),
        rows(sites(9), covariates=sites(9, 1)),
    )
    fitted = FittedGaussian(
        fitted.data_model,
        [replace(fitted.leader, inflation=1.5)],
        Blend.of_one(np.array([1.2])),
        {},
    )
    draws = fitted.simulate(new, 10_000, np.random.default_rng(0), conditional=True)["z_truth"]
    predicted = fitted.predict(new)
    standard = (draws - predicted["mean"].T) / predicted["sd"].T
    np.testing.assert_allclose([standard.mean(0), standard.std(0) - 1], 0, atol=0.04)

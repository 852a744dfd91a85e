"""Simulations against theory, and fits against simulations."""

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist, pdist

from deepspat_cli.models.extremes.dependence import simulation
from tests.cases import BULGE, FLAT, fit, known, replicated, rows

TRUTH = {"range": 0.4, "smoothness": 1.2}
EVENTS = {"type": "r_pareto", "threshold": 1}
METHODS = {
    "wls": {"type": "max_stable", "method": "wls"},
    "pairwise": {"type": "max_stable", "method": "pairwise"},
    "randomized": {"type": "max_stable", "method": "randomized_pairwise", "pair_fraction": 0.2},
    "exceedance wls": EVENTS | {"method": "wls", "risk": "max"},
    "score matching": EVENTS | {"method": "score_matching"},
}
MORE = {
    "log weight": EVENTS | {"weight": "log"},
    "site wls": EVENTS | {"method": "wls", "risk": "site"},
    "some pairs": {"type": "max_stable", "method": "pairwise", "pair_fraction": 0.5},
}
SITES = np.random.default_rng(0).random((30, 2))
THETA = 2 * stats.norm.cdf(np.sqrt((cdist(SITES, SITES) / 0.4) ** 1.2 / 2))


def simulated(keys, draws, warp=FLAT, truth=TRUTH):
    model = known(rows(SITES), truth, warp, **keys)
    return model, model.simulate(model.data, draws, np.random.default_rng(1), False)["z"]


def test_max_stable_draws_have_frechet_margins_and_the_right_coefficients():
    _, z = simulated(METHODS["wls"], 20_000)
    assert min(stats.kstest(np.exp(-1 / column), "uniform").pvalue for column in z.T) > 1e-3
    found = 1 / np.minimum(1 / z[:, :, None], 1 / z[:, None]).mean(axis=0)
    np.testing.assert_allclose(found, THETA, rtol=0.03)


@pytest.mark.parametrize("risk", ["max", "sum", "site"])
def test_r_pareto_draws_have_a_pareto_risk_and_the_right_exceedances(risk):
    _, z = simulated(EVENTS | {"risk": risk, "site": 3}, 150_000)
    risks = {"max": z.max(axis=1), "sum": z.sum(axis=1), "site": z[:, 3]}[risk]
    assert stats.kstest(1 / risks, "uniform").pvalue > 1e-3
    np.testing.assert_allclose((z[z[:, 3] > 1] > 1).mean(axis=0), 2 - THETA[3], atol=0.025)


def test_the_smoothest_process_can_be_drawn():
    _, z = simulated(METHODS["wls"], 2000, truth=TRUTH | {"smoothness": 2})
    assert stats.kstest(np.exp(-1 / z[:, 0]), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("name", METHODS | MORE)
def test_each_method_recovers_the_parameters(name):
    keys = (METHODS | MORE)[name]
    _, z = simulated(keys, 600)
    found = fit(replicated(SITES, z), margins="none", anisotropy=False, **keys).parameters()
    assert (abs(found["estimate"] - [*TRUTH.values()]) < 3 * found["std_error"]).all()
    assert (found["std_error"] < 0.12 * found["estimate"]).all()


@pytest.mark.parametrize("name", METHODS)
def test_each_method_recovers_a_warps_dependence(name):
    truth, z = simulated(METHODS[name], 400, FLAT | {"space": [BULGE]})

    def error(warp):
        fitted = fit(replicated(SITES, z), warp, margins="none", **METHODS[name])
        ours, true = (m.dependence_curve(pdist(m.warp(SITES))) for m in (fitted, truth))
        return np.sqrt(np.mean((ours - true) ** 2))

    assert error({"space": [{"type": "rbf"}]}) < min(0.035, 0.6 * error(FLAT))


def test_the_default_leaves_stationary_extremes_unwarped():
    _, z = simulated(METHODS["pairwise"], 100)
    assert fit(replicated(SITES, z), {}, type="max_stable").details["weights"] == []


def test_the_sd_of_a_map_is_the_spread_of_its_parameters():
    _, z = simulated(METHODS["pairwise"], 300)
    keys = {"type": "max_stable", "anisotropy": False, "fixed": {"smoothness": 1.2}}
    fitted = fit(replicated(SITES, z), **keys)
    scale, error = fitted.parameters().iloc[0, 1:]
    ranges = np.random.default_rng(0).normal(scale, error, (20_000, 1))
    maps = 2 * stats.norm.cdf(np.sqrt((cdist(SITES[:1], SITES[1:]) / ranges) ** 1.2 / 2))
    found = fitted.dependence(SITES[0], SITES[1:])
    np.testing.assert_allclose(found["extremal_coefficient_sd"], maps.std(axis=0), rtol=0.05)


def test_draws_return_to_the_scale_of_fitted_margins():
    _, z = simulated(METHODS["pairwise"], 300)
    fitted = fit(replicated(SITES, 50 + 3 * np.log(z)), type="max_stable", margins="gev")
    where = rows(np.vstack([SITES[:5], [0.5, 0.5]]))
    draws = fitted.simulate(where, 3000, np.random.default_rng(0), False)
    assert np.abs(draws["z"] - 50 - 3 * np.log(draws["z_standard"]))[:, :5].mean() < 0.5
    assert np.isnan(draws["z"][:, 5]).all()


def test_the_error_of_a_short_records_range_is_not_understated():
    """Over many such records the log of the range errs by 0.33 in root mean square."""
    rng = np.random.default_rng(5)
    sites, errors = rng.random((40, 2)), []
    for frechet in np.split(simulation.max_stable(cdist(sites, sites) / 0.2, 4 * 15, rng), 4):
        data = replicated(sites, (40 + 10 * np.log(frechet)).round())
        fitted = fit(data, type="max_stable", margins="spatial_gev", anisotropy=False)
        found = fitted.parameters().set_index("name").loc["range"]
        errors.append(found["std_error"] / found["estimate"])
    assert min(errors) > 0.25
    assert np.median(errors) < 0.6

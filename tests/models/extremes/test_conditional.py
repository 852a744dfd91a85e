"""Draws given the stations, against the unconditional law and a closed form."""

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

from deepspat_cli.models.extremes.dependence import simulation
from deepspat_cli.models.extremes.processes import MaxStableProcess
from tests.cases import fit, replicated, rows

POINTS = np.random.default_rng(0).random((9, 2))
GAMMA, GIVEN = (cdist(POINTS, POINTS) / 0.4) ** 1.1, 6
THETA = 2 * stats.norm.cdf(np.sqrt(GAMMA / 2))


@pytest.fixture(autouse=True)
def short_chains(monkeypatch):
    """Enough for a few sites."""
    monkeypatch.setattr(simulation, "BURN_IN", 40)
    monkeypatch.setattr(simulation, "SPACING", 10)


def free(kind, draws, rng):
    if kind == "max_stable":
        return simulation.max_stable(GAMMA, draws, rng)
    return simulation.r_pareto(GAMMA, draws, rng, lambda z: z.sum(axis=1), np.arange(GIVEN))


def test_two_sites_share_a_function_as_often_as_the_density_says():
    x, y, a = 0.7, 2.0, np.sqrt(2 * GAMMA[0, 1])
    u, v = a / 2 + np.log(y / x) / a, a / 2 + np.log(x / y) / a
    together, apart = y * stats.norm.pdf(u) / a, stats.norm.cdf(u) * stats.norm.cdf(v)
    rng = np.random.default_rng(1)
    each = simulation.hitting_functions(GAMMA[:2, :2], np.log([x, y]), 8000, rng)
    share = np.mean([len(functions) == 1 for functions in each])
    assert share == pytest.approx(together / (together + apart), abs=0.02)


def test_averaged_over_what_is_given_max_stable_draws_are_unconditional():
    rng = np.random.default_rng(2)
    given = free("max_stable", 1500, rng)[:, :GIVEN]
    z = np.vstack([simulation.max_stable_given(GAMMA, own, 1, rng) for own in given])
    np.testing.assert_allclose(z[:, :GIVEN], given)
    assert min(stats.kstest(np.exp(-1 / new), "uniform").pvalue for new in z.T[GIVEN:]) > 1e-3
    found = 1 / np.minimum(1 / z[:, :, None], 1 / z[:, None]).mean(axis=0)
    np.testing.assert_allclose(found, THETA, rtol=0.08)


@pytest.mark.parametrize("kind", ["max_stable", "r_pareto"])
def test_held_out_values_are_calibrated_and_better_predicted(kind):
    rng, ranks, errors = np.random.default_rng(3), [], []
    truths, others = np.log(free(kind, 250, rng)), np.log(free(kind, 250, rng))
    for truth in truths:
        draws = np.log(getattr(simulation, f"{kind}_given")(GAMMA, np.exp(truth[:GIVEN]), 9, rng))
        np.testing.assert_allclose(draws[:, :GIVEN] - truth[:GIVEN], 0, atol=1e-6)
        ranks.append((draws < truth).sum(axis=0)[GIVEN:])
        errors.append(np.abs(draws - truth)[:, GIVEN:].mean())
    for site in np.transpose(ranks):
        assert stats.chisquare(np.bincount(site, minlength=10)).pvalue > 1e-3
    assert np.mean(errors) < 0.8 * np.abs(others - truths)[:, GIVEN:].mean()


def test_only_the_nearest_sites_are_heeded_when_there_are_many(monkeypatch, caplog):
    monkeypatch.setattr(MaxStableProcess, "most_given", 3)
    z = free("max_stable", 80, np.random.default_rng(4))
    fitted = fit(replicated(POINTS, z), type="max_stable", margins="none")
    where = rows([POINTS[7] + 1e-5, POINTS[2]], replicate=np.array([5, 5]))
    draws = fitted.simulate(where, 20, np.random.default_rng(0), conditional=True)["z"]
    assert "given the 3 sites nearest" in caplog.text
    assert (draws[:, 1] == z[5, 2]).all()
    np.testing.assert_allclose(draws[:, 0], z[5, 7], rtol=0.1)

"""Each method against a peer's values, plain formulas, and finite differences."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr, ndtr
from scipy.stats import norm, rankdata

from deepspat_cli.backend import constant
from deepspat_cli.covariance.variogram import Semivariogram
from deepspat_cli.models.extremes.criteria import pairwise
from deepspat_cli.models.extremes.criteria.criterion import graph_for, log_gamma_gradients
from deepspat_cli.models.extremes.criteria.least_squares import LeastSquares
from deepspat_cli.models.extremes.dependence import BrownResnick
from deepspat_cli.models.extremes.pairs import Empirical, Pairs
from tests.cases import assert_gradient, estimates, fit, peer_values, replicated
from tests.models.objectives import EXTREME_CASES, problem

MAXIMA = {"type": "max_stable", "anisotropy": False}
EVENTS = {"type": "r_pareto", "anisotropy": False, "margins": "none", "threshold": 1}


@pytest.fixture
def maxima(reference):
    return reference("max_stable")


def test_the_pairwise_fit_matches_spatialextremes(maxima, reference):
    data, expected = replicated(maxima["coords"], maxima["raw"]), maxima["pairwise_fit"]
    theirs = {name: expected[name] for name in ("range", "smoothness")}
    held = fit(data, fixed=theirs, **MAXIMA).details["objective"]
    assert -held == pytest.approx(expected["log_pairwise_likelihood"], rel=1e-8)
    found = fit(data, **MAXIMA).parameters()
    np.testing.assert_allclose(found["estimate"], [*theirs.values()], rtol=0.005)
    # Its standard errors take the margins as known.
    ranks = rankdata(maxima["raw"], axis=0) / (len(maxima["raw"]) + 1)
    standard = replicated(maxima["coords"], -1 / np.log(ranks))
    known = fit(standard, **MAXIMA | {"margins": "none"}).parameters()
    np.testing.assert_allclose(known["std_error"], expected["standard_errors"], rtol=0.15)
    # In the simulation, estimating the margins hardly changes the error of the smoothness.
    larger = found["std_error"] > known["std_error"]
    assert larger[0] if reference is peer_values else larger.all()


def test_the_madogram_matches_spatialextremes(maxima):
    fitted = fit(replicated(maxima["coords"], maxima["raw"]), method="wls", **MAXIMA)
    place = [np.flatnonzero((fitted.sites == site).all(axis=1))[0] for site in maxima["coords"]]
    found = np.array([fitted.empirical_dependence(site)[place] for site in place])
    expected = maxima["madogram"]["extremal_coefficient"]
    np.testing.assert_allclose(found[np.triu_indices(15, 1)], expected, rtol=1e-8)
    pairs = fitted.tables()["pairs"]
    loss = ((pairs["fitted"] - pairs["empirical"]) ** 2 / pairs["empirical"]).sum()
    assert fitted.details["objective"] == pytest.approx(loss)


RISKS = {
    "sum": np.sum,
    "site": lambda z: z[0],
    "max": lambda z: np.sum(z**20) ** (1 / 20),
}


def plain_gradient_score(sites, events, risk, step=1e-20):
    """De Fondeville and Davison's, from the intensity relative to the first site.

    The semivariogram is (h / 3)^0.9. The weights are differentiated by an imaginary step.
    """
    gamma, eye = (cdist(sites, sites) / 3) ** 0.9, np.eye(len(sites))
    precision = np.linalg.inv(gamma[1:, :1] + gamma[:1, 1:] - gamma[1:, 1:])
    contrasts, scores = eye[1:] - eye[0], []

    def weights(z):
        return z * (1 - np.exp(1 - RISKS[risk](z)))

    for z in np.array(events):
        in_logs = -contrasts.T @ precision @ (contrasts @ np.log(z) + gamma[0, 1:]) - 1 - eye[0]
        first, second = (
            in_logs / z,
            (-np.diag(contrasts.T @ precision @ contrasts) - in_logs) / z**2,
        )
        w, slopes = weights(z), np.diag([weights(z + 1j * step * e).imag for e in eye]) / step
        scores.append(np.sum(2 * w * slopes * first + w**2 * (second + first**2 / 2)))
    return np.mean(scores)


@pytest.mark.parametrize("risk", RISKS)
def test_the_gradient_score_is_the_formula_that_mvpot_has(risk):
    rng = np.random.default_rng(0)
    sites, events = np.sort(4 * rng.random((8, 2)), axis=0), rng.lognormal(size=(30, 8))
    events *= (1 + rng.pareto(1, (30, 1))) / [[RISKS[risk](z)] for z in events]
    data = replicated(sites, events)
    fitted = fit(data, risk=risk, site=0, fixed={"range": 3, "smoothness": 0.9}, **EVENTS)
    score = fitted.assess(data).scores["gradient_score"][0]
    assert score == pytest.approx(plain_gradient_score(sites, events, risk), rel=1e-8)


@pytest.mark.parametrize(
    ("case", "risk"), [("sum", "sum"), ("site_0", "site"), ("l20_norm", "max")]
)
def test_the_gradient_score_matches_mvpot(outside_reference, case, risk):
    values = outside_reference("r_pareto")
    plain = plain_gradient_score(values["coords"], values[case]["exceedances_over_threshold"], risk)
    assert plain == pytest.approx(values[case]["mean_score"], rel=1e-8)
    data = replicated(values["coords"], values[case]["exceedances_over_threshold"])
    fitted = fit(data, risk=risk, site=0, fixed={"range": 3, "smoothness": 0.9}, **EVENTS)
    score = fitted.assess(data).scores["gradient_score"][0]
    assert score == pytest.approx(values[case]["mean_score"], rel=1e-8)


@pytest.mark.parametrize("name", EXTREME_CASES)
def test_gradient_matches_finite_differences(name):
    found, raw = problem(name)
    assert_gradient(lambda raw: found.evaluate(constant(raw)), raw.numpy())


def test_the_pair_density_is_stable_from_identical_to_independent():
    log_gamma, ratio = (g.ravel() for g in np.meshgrid(np.linspace(-30, 12, 85), [0, 1e-6, 0.3, 9]))
    x, a = 0.4, np.sqrt(2 * np.exp(log_gamma))
    y, u = x * np.exp(ratio), a / 2 + ratio / a
    density = np.logaddexp(log_ndtr(u) + log_ndtr(a - u), np.log(y / a) + norm.logpdf(u))
    expected = density - 2 * np.log(x * y) - ndtr(u) / x - ndtr(a - u) / y
    for fuse in (False, True):
        losses = graph_for(BrownResnick(), pairwise._losses, fuse)
        loss, slope = losses(constant(log_gamma), {}, *map(constant, np.log([x + 0 * y, y])))
        np.testing.assert_allclose(-loss, expected, rtol=1e-9, atol=1e-9)
        assert np.isfinite(slope).all()


def test_missing_values_drop_only_their_own_terms():
    rng, fixed = np.random.default_rng(0), {"range": 0.5, "smoothness": 1.0}
    sites, values = rng.random((6, 2)), 1 / rng.random((24, 6))
    gappy = np.where((np.arange(24) >= 12)[:, None] & (np.arange(6) == 2), np.nan, values)
    others = np.arange(6) != 2
    for keys in (EVENTS | {"method": "score_matching"}, MAXIMA | {"margins": "none"}):
        whole, first, second = (
            fit(replicated(*part), fixed=fixed, **keys).details["objective"]
            for part in ((sites, gappy), (sites, values[:12]), (sites[others], values[12:, others]))
        )
        assert whole == pytest.approx(first + second, rel=1e-9)


def test_randomized_terms_are_the_same_whether_kept_or_drawn_again(monkeypatch):
    kept, raw = problem("randomized")
    monkeypatch.setattr(pairwise, "KEPT_TERMS", 0)
    assert problem("randomized")[0].evaluate(raw)[0] == kept.evaluate(raw)[0]


def test_exceedances_can_be_counted_at_a_marginal_quantile():
    rng = np.random.default_rng(0)
    sites, values = (
        np.sort(rng.random((4, 2)), axis=0),
        1 / rng.random((200, 1)) / rng.random((200, 4)),
    )
    fitted = fit(replicated(sites, values), method="wls", exceedance_quantile=0.9, **EVENTS)
    first, second = (values[:, index] >= 10 for index in Pairs.among(4))
    counted = (first & second).sum(0) / ((first.sum(0) + second.sum(0)) / 2)
    np.testing.assert_allclose(fitted.tables()["pairs"]["empirical"], counted)
    assert estimates(fitted)["range"] > 0


def test_the_gradients_of_single_pairs_are_those_of_the_chain_rule():
    points, pairs = np.random.default_rng(0).random((5, 2)), Pairs.among(5)
    points[1] = points[0]
    variogram = Semivariogram(tuple(map(constant, points.T)), constant(1.3))
    expected = variogram.pull_back(*pairs.tensors(), constant(np.eye(pairs.size)))
    np.testing.assert_allclose(log_gamma_gradients(variogram, pairs).toarray(), expected)

    coefficients = np.linspace(1.1, 1.9, pairs.size)
    scores = LeastSquares(BrownResnick(), Empirical(pairs, coefficients)).scores(variogram)
    for site, found in enumerate(scores):
        own = (pairs.first == site) | (pairs.second == site)
        alone = LeastSquares(BrownResnick(), Empirical(pairs.take(own), coefficients[own]))
        np.testing.assert_allclose(found, alone.evaluate(variogram).gradient, atol=1e-12)

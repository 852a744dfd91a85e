"""Every registered model of dependence against its own draws, and a model that is plugged in."""

import math
from typing import ClassVar, Literal

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.spatial.distance import cdist, pdist

from deepspat_cli import DEPENDENCE_MODELS, DependenceModel, InputError
from deepspat_cli.backend import always_fusing, constant, tf
from deepspat_cli.covariance.variogram import Semivariogram
from deepspat_cli.models import MaxStable
from deepspat_cli.models.extremes.criteria.least_squares import LeastSquares
from deepspat_cli.models.extremes.criteria.pairwise import Pairwise
from deepspat_cli.models.extremes.dependence import BrownResnick
from deepspat_cli.models.extremes.dependence.laws import frechet_log_density
from deepspat_cli.models.extremes.dependence.model import PairFunction
from deepspat_cli.models.extremes.pairs import Empirical, Pairs
from deepspat_cli.models.extremes.panel import sites_of
from deepspat_cli.training import curvature
from deepspat_cli.training.parameters import Interval, Parameter
from deepspat_cli.training.trainer import Trainer, Training
from deepspat_cli.warp.options import Warp
from tests.cases import FLAT, assert_gradient, estimates, replicated

SITES = np.random.default_rng(0).random((10, 2))
TRUTH = {"range": 0.5, "smoothness": 1.0, "share": 0.7}
GAMMA, VALUES = cdist(SITES, SITES) / TRUTH["range"], {"share": constant(TRUTH["share"])}
BROWN_RESNICK = BrownResnick()


def mixed(values, joint, apart):
    return apart + tf.math.log(1 - values["share"] + values["share"] * tf.exp(joint - apart))


class Diluted(DependenceModel):
    """A `share` of the replicates are Brown-Resnick, and in the rest all sites are independent."""

    type: Literal["diluted"] = "diluted"
    title = "diluted"

    def parameters(self, length):
        return [*super().parameters(length), Parameter("share", 0.5, Interval(0.0, 1.0))]

    def log_density(self, log_gamma, values, low, high):
        joint = BROWN_RESNICK.log_density(log_gamma, {}, low, high)
        return mixed(values, joint, apart=frechet_log_density(low) + frechet_log_density(high))

    def log_censored_density(self, log_gamma, values, limit, high):
        joint = BROWN_RESNICK.log_censored_density(log_gamma, {}, limit, high)
        return mixed(values, joint, apart=frechet_log_density(high) - tf.exp(-limit))

    def chi(self, log_gamma, values, level):
        share = values["share"]
        return share * BROWN_RESNICK.chi(log_gamma, {}, level) + (1 - share) * (1 - level)

    def draw(self, gamma, values, draws, rng):
        apart = 1 / rng.exponential(size=(draws, len(gamma)))
        joint = rng.random((draws, 1)) < float(values["share"])
        return np.where(joint, BROWN_RESNICK.draw(gamma, {}, draws, rng), apart)


class DilutedMaxima(MaxStable):
    dependence_type: ClassVar[str] = "diluted"


@pytest.fixture(autouse=True)
def plugged_in(monkeypatch):
    monkeypatch.setattr(DEPENDENCE_MODELS, "_classes", dict(DEPENDENCE_MODELS.classes))
    DEPENDENCE_MODELS.register(Diluted)


@pytest.fixture(params=[*DEPENDENCE_MODELS.classes, "diluted"])
def model(request):
    return DEPENDENCE_MODELS.build({"type": request.param})


def others(model):
    """Its further parameters, at their starting values."""
    named = {parameter.name: constant(parameter.value) for parameter in model.parameters(1.0)}
    return {name: value for name, value in named.items() if name not in ("range", "smoothness")}


def diluted(replicates, **keys):
    z = Diluted().draw(GAMMA, VALUES, replicates, np.random.default_rng(1))
    z[::7, 3] = np.nan
    data, model = replicated(SITES, z), DilutedMaxima(margins="none", anisotropy=False, **keys)
    return data, model.plan(data, Warp(**FLAT))


@pytest.mark.parametrize("level", [0.5, 0.95])
def test_chi_and_the_margins_are_those_of_the_draws(model, level):
    z = model.draw(GAMMA[:4, :4], others(model), 100_000, np.random.default_rng(0))
    above = z > -1 / math.log(level)
    np.testing.assert_allclose(above.mean(axis=0), 1 - level, rtol=0.05)
    chi = model.chi(constant(np.log(GAMMA[0, 1:4])), others(model), level)
    np.testing.assert_allclose(above[above[:, 0], 1:].mean(axis=0), chi, atol=0.02)


def distribution(name, gamma, x, y):
    """P(Z1 <= x, Z2 <= y), from the textbooks."""
    p, q, a = np.exp(-1 / x), np.exp(-1 / y), np.sqrt(2 * gamma)
    if name == "gaussian":
        x, y, rho = stats.norm.ppf(p), stats.norm.ppf(q), np.exp(-gamma)
        given = stats.norm(scale=np.sqrt(1 - rho**2))
        return p - integrate.quad(lambda t: stats.norm.pdf(t) * given.sf(y - rho * t), -9, x)[0]
    if name == "inverted_brown_resnick":
        return p + q - 1 + distribution("brown_resnick", gamma, *(-1 / np.log1p([-p, -q])))
    u = a / 2 + np.log(y / x) / a
    return np.exp(-stats.norm.cdf(u) / x - stats.norm.cdf(a - u) / y)


@pytest.mark.parametrize("name", ["brown_resnick", "inverted_brown_resnick", "gaussian"])
@pytest.mark.parametrize(
    ("gamma", "x", "y"), [(0.1, 19.5, 25.0), (0.6, 2.0, 60.0), (3.0, 0.7, 1.1)]
)
def test_the_densities_and_chi_follow_from_the_distribution_function(name, gamma, x, y):
    model, h = DEPENDENCE_MODELS.build({"type": name}), 2e-3
    corners = [
        [distribution(name, gamma, x * i, y * j) for j in (1 - h, 1 + h)] for i in (1 - h, 1, 1 + h)
    ]
    below, in_y, above = np.diff(corners)[:, 0] / (2 * h * y)
    log_gamma, low, high = map(constant, np.log([gamma, x, y]))
    censored = model.log_censored_density(log_gamma, {}, low, high)
    assert np.exp(censored) == pytest.approx(in_y, rel=1e-4)
    density = model.log_density(log_gamma, {}, low, high)
    assert np.exp(density) == pytest.approx((above - below) / (2 * h * x), rel=1e-4)
    level = np.exp(-1 / y)
    chi = 2 - (1 - distribution(name, gamma, y, y)) / (1 - level)
    assert float(model.chi(log_gamma, {}, level)) == pytest.approx(chi, rel=1e-6)


def test_a_censored_density_is_the_integral_of_the_density(model):
    edges, log_gamma, high = np.linspace(-3, 0.8, 1001), constant(-0.5), constant(1.5)
    nodes = (edges[1:] + edges[:-1]) / 2
    densities = np.exp(model.log_density(log_gamma, others(model), constant(nodes), high))
    censored = model.log_censored_density(log_gamma, others(model), constant(edges[-1]), high)
    assert np.exp(censored) == pytest.approx(np.exp(nodes) * np.diff(edges) @ densities, rel=1e-4)


@pytest.mark.parametrize("is_censored", [False, True])
def test_the_derivatives_are_those_of_the_density(model, is_censored):
    grid = np.meshgrid(np.linspace(-12, 9, 8), [-1.0, 0.7], [0.0, 0.3, 2.0, 9.0])
    log_gamma, low, gap = (constant(axis.ravel()) for axis in grid)
    values, step = others(model), 1e-6

    def loss(log_gamma, values=values):
        density = model.log_censored_density if is_censored else model.log_density
        return -density(log_gamma, values, low, low + gap)

    losses = model.losses(log_gamma, values, low, low + gap)
    if is_censored:
        losses = PairFunction.of(loss, log_gamma, values, like=low)
    np.testing.assert_allclose(losses.value, loss(log_gamma), rtol=1e-12)
    expected = (loss(log_gamma + step) - loss(log_gamma - step)) / (2 * step)
    np.testing.assert_allclose(losses.derivatives[0], expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", ["brown_resnick", "inverted_brown_resnick", "gaussian"])
def test_draws_given_a_site_are_like_the_free_draws_that_have_its_value(name):
    model, rng, gamma = (
        DEPENDENCE_MODELS.build({"type": name}),
        np.random.default_rng(0),
        GAMMA[:4, :4],
    )
    free = np.log(model.draw(gamma, {}, 200_000, rng))
    pinned = np.log(model.draw_pinned(gamma, {}, np.arange(8000) % 2, np.full(8000, 12.0), rng))
    given = np.log(model.draw_given(gamma, {}, np.array([12.0]), 4000, rng))
    for site, draws in ((0, pinned[::2]), (1, pinned[1::2]), (0, given)):
        np.testing.assert_allclose(draws[:, site], np.log(12))
        alike = free[np.abs(free[:, site] - np.log(12)) < 0.1]
        for statistic in (lambda z: z[:, 2], lambda z: z.mean(axis=1)):
            assert stats.ks_2samp(statistic(draws), statistic(alike)).pvalue > 0.001


@pytest.mark.parametrize("method", ["wls", "pairwise", "randomized_pairwise"])
def test_a_plugged_in_model_is_differentiated_in_all_its_parameters(method):
    data, plan = diluted(40, method=method, pair_fraction=0.8)
    events = plan.model.standardiser(data.encoding).fitted_sample(data).events
    with always_fusing():
        criterion = plan.model.criterion(events, data.encoding, seed=0)
    problem, _ = plan.model.problems(data, plan.warp, criterion)
    assert_gradient(lambda raw: problem.evaluate(constant(raw)), problem.parameters.pack())


def test_the_sensitivity_covers_a_plugged_in_models_parameters():
    data, plan = diluted(40, init=TRUTH)
    pairs, sites = Pairs.among(len(SITES)), sites_of(data)
    theta = Diluted().extremal_coefficient(constant(np.log(pdist(sites) / TRUTH["range"])), VALUES)
    without_error = LeastSquares(Diluted(), Empirical(pairs, theta.numpy()))
    problem, _ = plan.model.problems(data, plan.warp, without_error)
    raw = problem.parameters.pack()
    hessian = curvature.hessian(problem.objective(dispersion=1.0), raw, np.ones(3, bool))
    np.testing.assert_allclose(problem.moments(raw).sensitivity, hessian, rtol=1e-3, atol=1e-4)

    variogram = Semivariogram(tuple(map(constant, sites.T)), constant(1.3), VALUES)
    by_site, gradient = without_error.scores(variogram), without_error.evaluate(variogram).gradient
    np.testing.assert_allclose(by_site.sum(axis=0), 2 * gradient, atol=1e-12)

    z = Diluted().draw(GAMMA, VALUES, 40, np.random.default_rng(0))
    of_one_pair = Pairwise(Diluted(), z, pairs.take(slice(1)), fraction=1.0, seed=0)
    scores = of_one_pair.scores(variogram)
    sensitivity = of_one_pair.sensitivity(variogram, np.eye(scores.shape[1]))
    np.testing.assert_allclose(sensitivity, scores.T @ scores, atol=1e-9)


def test_a_plugged_in_model_is_fitted_mapped_scored_restored_and_drawn():
    data, plan = diluted(1500)
    assert plan.description.startswith("diluted")
    fitted = plan.model.fit(data, plan.warp, Trainer(Training()), seed=1)
    table = fitted.parameters().set_index("name")
    assert (abs(table["estimate"] - table.index.map(TRUTH)) < 3 * table["std_error"]).all()
    assert table.loc["share", "std_error"] < 0.03

    theta = Diluted().extremal_coefficient(constant(np.log(GAMMA[0, 1:])), VALUES)
    mapped = fitted.dependence(SITES[0], SITES[1:])["extremal_coefficient"]
    np.testing.assert_allclose(mapped, theta, atol=0.03)
    assert np.isfinite(fitted.assess(data).scores["pairwise_log_likelihood"][0])
    restored = plan.model.restore(data.encoding, plan.warp, fitted.arrays(), fitted.details)
    assert estimates(restored).equals(estimates(fitted))

    rng, where = np.random.default_rng(0), data.take(np.arange(2))
    assert fitted.simulate(where, 5, rng, conditional=False)["z"].shape == (5, 2)
    with pytest.raises(InputError, match="no conditional draws"):
        fitted.simulate(replicated(SITES[:1] + 0.01, [[1.0]]), 5, rng, conditional=True)

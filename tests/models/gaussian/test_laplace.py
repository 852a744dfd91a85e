"""Laplace's approximation and its pseudo-observations, against NumPy, sampling and truths."""

import math
from dataclasses import replace
from functools import partial
from typing import ClassVar, Literal

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from deepspat_cli import FAMILIES, MODELS, Family
from deepspat_cli.backend import constant, tf
from deepspat_cli.data.dataset import Effort
from deepspat_cli.families.links import Identity
from deepspat_cli.models.gaussian.laplace import dense, sample, sparse
from deepspat_cli.models.gaussian.laplace.kriging import LATENT_SOLVERS
from deepspat_cli.models.gaussian.laplace.likelihood import LaplaceLikelihood, PropagatedLikelihood
from deepspat_cli.models.gaussian.laplace.pilot import LATENT_JITTER
from deepspat_cli.models.gaussian.laplace.process import LatentProcess
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.solvers import conditioning
from deepspat_cli.warp.options import Warp
from tests.cases import FLAT, PLAIN, covariance, estimates, fit, known, observed, rows
from tests.models.objectives import AWU, gaussian_data, jiggled
from tests.models.test_gpu_path import assert_runs_on_a_gpu
from tests.runtime.launches import counting
from tests.runtime.pretend_gpu import on_a_pretend_gpu

EXPONENTIAL = PLAIN | {"covariance": "exponential"}
TRUTHS = {
    "poisson": {"nugget": 0.2},
    "negative_binomial": {"dispersion": 0.4},
    "binomial": {},
    "gamma": {"dispersion": 0.3},
    "beta": {"dispersion": 0.1},
    "lognormal": {"dispersion": 0.3},
    "tweedie": {"dispersion": 2.0, "power": 1.4},
    "student_t": {"scale": 0.4, "degrees_of_freedom": 4.0},
}
FIELD = {"variance": 1.0, "range": 0.15, "beta.intercept": 0.5, "beta.elev": 0.5}


def simulated(name, at, seed=0, **truth):
    """With trials or an exposure, where the family takes one."""
    if key := FAMILIES.classes[name].effort:
        encoding = at.encoding.model_copy(update={"effort": Effort(key=key, column="n")})
        at = replace(at, encoding=encoding, effort=1.0 + np.arange(len(at)) % 4)
    at = replace(at, values=np.full((len(at), 1), np.nan))
    return observed(known(at, FIELD | TRUTHS[name] | truth, family=name, **EXPONENTIAL), seed)


def scattered(count, seed=0):
    rng = np.random.default_rng(seed)
    return rows(rng.random((count, 2)), covariates=rng.standard_normal(count))


def likelihood(data, warp=FLAT, kind=LaplaceLikelihood, **keys):
    plan = MODELS.build(keys).plan(data, Warp(**warp))
    features = FeatureMap(LatentProcess.beneath(plan.model, plan.warp, data), plan.model.configured)
    seen, raw = features.process.observed(data), jiggled(features.parameters)
    prepare = partial(LATENT_SOLVERS[plan.model.solver](plan.model, 0).prior_of, seen)
    return kind(features, seen.jittered(LATENT_JITTER), prepare, raw), raw


def assert_gradient(objective, raw, step=1e-4, rel=1e-4):
    """Each entry of a small model, or random directions. The mode is found only to about 1e-7."""
    rng, gradient = np.random.default_rng(0), objective(raw)[1]
    for move in step * (np.eye(len(raw)) if len(raw) < 8 else rng.standard_normal((4, len(raw)))):
        difference = (objective(raw + move)[0] - objective(raw - move)[0]) / 2
        assert difference == pytest.approx(gradient @ move, rel=rel, abs=2e-8)


def test_every_family_has_a_truth():
    assert set(TRUTHS) == set(FAMILIES.classes)


@pytest.mark.parametrize("name", TRUTHS)
def test_the_gradient_of_each_family(name):
    data = simulated(name, gaussian_data())
    objective, raw = likelihood(data, family=name, solver="nngp", neighbors=3, **EXPONENTIAL)
    assert_gradient(objective, raw, step=1e-3 if name == "beta" else 1e-4)


@pytest.mark.parametrize("kind", [LaplaceLikelihood, PropagatedLikelihood])
def test_the_gradient_of_the_beta_with_values_at_both_ends(kind):
    data = simulated("beta", gaussian_data(), dispersion=1.0)
    data = replace(data, values=data.values.round(1))
    assert {0, 1} < set(data.values[:, 0])
    objective, raw = likelihood(data, kind=kind, family="beta", **EXPONENTIAL)
    objective._settled = 1e-9
    assert_gradient(objective, raw, step=1e-3, rel=1e-3)  # as exact as the quadrature


@pytest.mark.parametrize("solver", ["exact", "nngp"])
def test_the_gradient_with_a_warp_time_and_replicates(solver):
    at = gaussian_data(replicates=2)
    at = rows(at.coords, None, at.covariates, replicate=at.replicate, time=np.arange(30.0) % 3)
    keys = {"solver": solver, "neighbors": 3, "site_effect": "fitted", "variance": "smooth"}
    warp = {"space": [AWU], "time": [AWU]}
    assert_gradient(*likelihood(simulated("poisson", at), warp, family="poisson", **keys))


@pytest.mark.parametrize(
    ("name", "solver"), [("binomial", "exact"), ("binomial", "nngp"), ("tweedie", "nngp")]
)
def test_the_gradient_of_expectation_propagation(name, solver):
    data = simulated(name, gaussian_data())
    data = replace(data, values=data.values.clip(max=1), effort=np.ones(len(data)))
    keys = {"family": name, "solver": solver, "neighbors": 3, **EXPONENTIAL}
    objective, raw = likelihood(data, kind=PropagatedLikelihood, **keys)
    objective._settled = 1e-9
    assert_gradient(objective, raw)


def test_expectation_propagation_finds_the_likelihood_that_laplace_misses():
    """Against sampling from the prior."""
    data = rows(np.random.default_rng(0).random((10, 2)), [0, 0, 1, 0, 1, 0, 0, 1, 1, 0])
    keys = {"family": "binomial", "fixed": {"variance": 9.0, "range": 0.3}, **EXPONENTIAL}
    laplace, raw = likelihood(data, **keys)
    propagated, _ = likelihood(data, kind=PropagatedLikelihood, **keys)
    prior = covariance(data.coords, data.coords, 9.0, 0.3)
    latent = np.random.default_rng(1).multivariate_normal(np.zeros(10), prior, 400_000)
    latent += laplace.process.scales.values.centre + laplace.trend(raw)
    expected = -np.log(expit((2 * data.values[:, 0] - 1) * latent).prod(axis=1).mean())
    assert propagated.loss(raw) == pytest.approx(expected, abs=0.03)
    assert laplace.loss(raw) != pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize("name", ["binomial", "poisson"])
def test_rare_events_are_predicted_at_their_rate(name):
    """Laplace's false peak gives several times the rate, and for counts thousands of times."""
    rng = np.random.default_rng(0)
    data, at = rows(rng.random((200, 2)), np.arange(200) < 6), scattered(200, seed=1)
    at, keys = rows(at.coords), {"family": name, **EXPONENTIAL}
    fitted, by_laplace = fit(data, **keys), fit(data, approximation="laplace", **keys)
    assert fitted.details["approximation"] == "propagation"
    assert fitted.predict(at)["mean"].mean() == pytest.approx(0.03, rel=0.3)
    assert any("is far off" in finding.text for finding in by_laplace.findings())


def test_only_a_large_variance_is_penalised():
    data = simulated("poisson", scattered(20))
    objective, raw = likelihood(data, family="poisson", **EXPONENTIAL)
    parameters = objective.features.parameters
    usual, large = (parameters.assigned(raw, "variance", value) for value in (8.0, 81.0))
    assert objective.process.penalty(parameters, usual)[0] == 0
    assert objective.process.penalty(parameters, large)[0] == pytest.approx(2)
    assert_gradient(objective, large)


def test_a_pattern_that_replicates_share_is_not_fitted_by_a_variance_field():
    """Its bumps, times a field that is one huge constant, would make any map of the mean."""
    rng = np.random.default_rng(0)
    sites, replicate = np.tile(rng.random((60, 2)), (3, 1)), np.repeat(np.arange(3), 60)
    data = rows(sites, rng.normal(np.sin(9 * sites).sum(axis=1), 0.1), replicate=replicate)
    fitted = fit(data, family="student_t", covariance="exponential", anisotropy=False)
    assert fitted.details["weights"] == []
    assert estimates(fitted)["variance"] < 5


def test_the_loss_is_laplaces():
    data = simulated("binomial", scattered(40))
    objective, raw = likelihood(data, family="binomial", **EXPONENTIAL)
    values = {k: float(v) for k, v in objective.features.parameters.constrain(raw).items()}
    length = objective.process.space.length * values["range"]
    prior = covariance(data.coords, data.coords, values["variance"], length)
    prior += (values["nugget"] + LATENT_JITTER) * np.eye(40)
    trend = objective.process.scales.values.centre + objective.observations.design @ raw[-2:]
    y, field = data.values[:, 0], np.zeros(40)
    for _ in range(20):
        chance = expit(trend + field)
        hessian = np.linalg.inv(prior) + np.diag(data.effort * chance * (1 - chance))
        field += np.linalg.solve(hessian, y - data.effort * chance - np.linalg.solve(prior, field))
    joint = stats.binom.logpmf(y, data.effort, chance).sum()
    joint += stats.multivariate_normal(cov=prior).logpdf(field)
    expected = np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2 - joint
    assert objective.loss(raw) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", ["binomial", "student_t"])
def test_with_all_neighbours_the_sparse_form_is_the_exact_one(name):
    data, keys = simulated(name, gaussian_data(replicates=2)), {"family": name, **PLAIN}
    exact, raw = likelihood(data, solver="exact", **keys)
    by_neighbours, _ = likelihood(data, solver="nngp", neighbors=29, **keys)
    for found, expected in zip(by_neighbours(raw), exact(raw), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6)


def test_few_neighbours_predict_as_the_exact_solver_does_where_rows_tell_little():
    """Kriging from the nearest pseudo-observations alone would give an sd half as large again."""
    rng, at = np.random.default_rng(0), scattered(50, seed=1)
    data = scattered(600)
    data = replace(data, values=rng.binomial(1, expit(data.coords[:, :1] * 3 - 3)) * 1.0)
    keys = {
        "family": "binomial",
        "fixed": {"variance": 2, "range": 0.5, "smoothness": 1.5},
        **PLAIN,
    }
    exact, sparse = (fit(data, solver=solver, **keys) for solver in ("exact", "nngp"))
    assert sparse.details["objective"] == pytest.approx(exact.details["objective"], abs=0.3)
    found, expected = sparse.predict(at), exact.predict(at)
    np.testing.assert_allclose(found["latent_mean"], expected["latent_mean"], atol=0.05)
    np.testing.assert_allclose(found["latent_sd"], expected["latent_sd"], rtol=0.06)


def test_a_factor_that_breaks_down_is_made_again_with_fewer_neighbours():
    rng, one = np.random.default_rng(0), np.zeros(800, int)
    truth = {"variance": 50.0, "range": 0.1, "smoothness": 6 - 1e-9, "nugget": 1e-6}
    field = known(rows(rng.random((800, 2))), truth, **PLAIN).leader.posterior.field
    order = conditioning.ordering(field.points(), one, "maxmin", 0)
    blocks, weight = conditioning.training_blocks(field.points(), one, one, order, 12), 1.0 + one
    assert math.isnan(sparse.Pattern(blocks, 12).prior(field)(weight).log_determinant())
    assert sparse.prior_of(blocks, 12, field, weight)(field)(weight).log_determinant() > 0


class KnownNoise(Family):
    """The normal law of variance 0.09, as another package would register it."""

    type: Literal["known_noise"] = "known_noise"
    link: ClassVar = Identity()
    least: ClassVar = -math.inf

    def log_kernel(self, y, latent, effort, values):
        return -tf.square(y - latent) / 0.18

    def log_constant(self, y, effort, values):
        return 0 * y - math.log(0.18 * math.pi) / 2

    def variance(self, mean, effort, values):
        return np.full(mean.shape, 0.09)

    def cdf(self, y, mean, effort, values):
        return stats.norm.cdf(y, mean, 0.3)

    def draw(self, mean, effort, values, rng):
        return rng.normal(mean, 0.3)


@pytest.mark.parametrize("solver", [{"solver": "exact"}, {"solver": "nngp", "neighbors": 59}])
def test_a_normal_law_through_this_path_is_the_gaussian_model(monkeypatch, solver):
    """But for the trend, which the restricted likelihood integrates out."""
    monkeypatch.setitem(FAMILIES.classes, "known_noise", KnownNoise)
    data, at = simulated("student_t", scattered(60)), scattered(10, seed=1)
    held, keys = {"variance": 1.2, "range": 0.2}, {"training": {"tolerance": 1e-9}, **EXPONENTIAL}
    gaussian = fit(data, fixed=held | {"nugget": 0.09}, **keys)
    latent = fit(data, family="known_noise", fixed=held, **solver, **keys)

    design = np.c_[np.ones(60), data.covariates]
    sigma = covariance(data.coords, data.coords, 1.2, 0.2) + 0.09 * np.eye(60)
    ratio = np.linalg.solve(design.T @ design, design.T @ np.linalg.solve(sigma, design))
    restricted = latent.details["objective"] + np.linalg.slogdet(ratio / (2 * np.pi))[1] / 2
    assert restricted == pytest.approx(gaussian.details["objective"], abs=1e-3)
    found = latent.predict(at)
    for column, expected in gaussian.predict(at).items():
        np.testing.assert_allclose(found[column], expected, atol=5e-4, err_msg=column)
    np.testing.assert_allclose(
        *(own.parameters().iloc[-2:, 1:] for own in (latent, gaussian)), 1e-3
    )


@pytest.mark.parametrize("solver", ["exact", "nngp"])
def test_the_pseudo_observations_give_the_mean_of_the_field_and_not_its_mode(solver):
    """Against importance sampling from the prior, with the fitted trend."""
    data = rows(np.random.default_rng(0).random((8, 2)), [0, 0, 1, 0, 3, 0, 0, 1])
    held = {"variance": 2.0, "range": 0.5, "nugget": 0}
    fitted = fit(data, family="poisson", solver=solver, fixed=held, **EXPONENTIAL)
    prior = covariance(data.coords, data.coords, 2.0, 0.5)
    latent = np.random.default_rng(1).multivariate_normal(np.zeros(8), prior, 400_000)
    latent += estimates(fitted)["beta.intercept"]
    weights = np.exp(latent @ data.values[:, 0] - np.exp(latent).sum(axis=1))
    expected = weights @ latent / weights.sum()
    np.testing.assert_allclose(fitted.predict(data)["latent_mean"][:, 0], expected, atol=0.04)


@pytest.mark.parametrize("name", TRUTHS)
def test_each_family_recovers_its_parameters_and_covers_new_rows(name):
    data, keys = simulated(name, scattered(1000)), {"family": name, "solver": "nngp"}
    fitted = fit(data.take(slice(700)), **keys, **EXPONENTIAL)
    table = fitted.parameters().set_index("name")
    for parameter, value in (FIELD | TRUTHS[name]).items():
        estimate, error = table.loc[parameter]
        assert abs(estimate - value) < 3.5 * error, parameter
        assert error < value, parameter
    levels = fitted.assess(data.take(slice(700, None))).predictions["pit"][:, 0]
    assert stats.kstest(levels, "uniform").pvalue > 0.005


def test_a_sharp_edge_between_presence_and_absence_is_mapped_with_a_warning():
    sites = np.random.default_rng(0).random((120, 2))
    fitted = fit(rows(sites, sites[:, 0] > 0.5), family="binomial", **PLAIN)
    west, east = fitted.predict(rows([[0.3, 0.5], [0.7, 0.5]]))["mean"][:, 0]
    assert west < 0.1 < 0.9 < east
    assert estimates(fitted)["variance"] <= 1000
    assert any(finding.doubtful for finding in fitted.findings())


def test_students_law_sees_through_outliers():
    rng = np.random.default_rng(0)
    sites = rng.random((300, 2))
    truth = np.sin(6 * sites).sum(axis=1)
    wild = (rng.random(300) < 0.06) * rng.normal(0, 8, 300)
    data = rows(sites, 1000 + truth + rng.normal(0, 0.1, 300) + wild)
    smooth = {"fixed": {"smoothness": 2.5}, **PLAIN}
    robust, normal = (
        np.std(fit(data, **keys, **smooth).predict(data)["mean"][:, 0] - truth)
        for keys in ({"family": "student_t"}, {})
    )
    assert robust < min(0.1, normal / 4)


@pytest.mark.parametrize("name", TRUTHS)
def test_a_familys_derivatives_stay_on_a_gpu(name):
    objective, raw = likelihood(simulated(name, scattered(20)), family=name, **EXPONENTIAL)
    own, latent = objective.sample(raw), constant(np.zeros(20))
    family, known = own.process.family, own._rows
    with on_a_pretend_gpu():
        assert_runs_on_a_gpu(
            lambda: (
                sample.expansion(family, known, latent, own.values),
                sample._scores(family, known, own.values, latent, latent, latent),
            )
        )


def test_the_matrices_of_the_exact_prior_stay_on_a_gpu():
    objective, raw = likelihood(simulated("poisson", scattered(20)), family="poisson", **PLAIN)
    ones = np.ones(20)

    def evaluate():
        precision = dense.prior_of(np.zeros(20))(objective.features.field(raw, objective._inputs))
        precision = precision(ones)
        solved = dense.solve(precision._covariance.matrix, precision._root, constant(np.eye(20)))
        return solved, precision.gradient(np.ones((1, 2, 20)), np.ones((1, 2, 20)))

    with on_a_pretend_gpu():
        assert_runs_on_a_gpu(evaluate)


@pytest.mark.parametrize("kind", [LaplaceLikelihood, PropagatedLikelihood])
def test_a_gpu_gets_a_few_calls_however_long_the_search_for_the_field(kind):
    data = simulated("negative_binomial", scattered(40))
    keys = {"family": "negative_binomial", "solver": "nngp", "neighbors": 3, **EXPONENTIAL}
    on_the_cpu, raw = likelihood(data, kind=kind, **keys)
    with on_a_pretend_gpu():
        objective, _ = likelihood(data, kind=kind, **keys)
        objective(raw)  # which traces
        with counting() as near:
            objective(raw + 1e-3)
        with counting() as far:
            loss, gradient = objective(raw + 1)
    assert near == far
    assert 0 < far.operations <= 12
    assert far.copies <= 3
    expected_loss, expected = on_the_cpu(raw + 1)
    assert loss == pytest.approx(expected_loss, rel=1e-8)
    np.testing.assert_allclose(gradient, expected, rtol=1e-6, atol=1e-8)

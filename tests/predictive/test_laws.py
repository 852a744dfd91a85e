"""Transforms, transformed laws and mixtures, against closed forms and plain sampling."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from deepspat_cli.predictive import scores
from deepspat_cli.predictive.curves import Line, Power, Spline
from deepspat_cli.predictive.law import Moments
from deepspat_cli.predictive.mixture import Mixture
from deepspat_cli.predictive.scores import Observed
from deepspat_cli.predictive.transform import Span, Transform
from deepspat_cli.predictive.transformed import transformed, widened

LOG = Transform(Power(0.0, 0.0, 1.0), 0.0, 1.0, Span(1e-3, np.inf), Span(low=0.0))
CLIPPED = Transform(Line(), 0.0, 1.0, Span(0.0, 5.0), Span(low=0.0))
BENT = Transform(
    Spline(np.array([0.2, 1, 2, 4.0]), np.array([0.8, 0, 0, -1.0])),
    2.0,
    1.5,
    Span(0.2, 4),
    Span(0, 4),
)


def law_of(transform, mean=0.3, variance=0.5, noise=0.2):
    return transformed(
        Moments(np.array([[mean]]), np.array([[[variance]]]), np.array([[noise]])), [transform]
    )


def mixed():
    return Mixture(
        [law_of(CLIPPED), law_of(LOG, mean=-0.2, variance=0.1)], np.array([[0.7], [0.3]])
    )


def sample(law, count=400_000):
    rng = np.random.default_rng(0)
    return law.draws(rng.standard_normal((count, 1, 1)), rng.random(count), rng)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**31), st.sampled_from(["line", "power", "spline"]))
def test_any_transform_is_smooth_increasing_invertible_and_storable(seed, kind):
    rng = np.random.default_rng(seed)
    nodes = np.cumsum(rng.uniform(0.1, 2, 6))
    curve = {
        "line": Line(),
        "power": Power(rng.uniform(-1, 2), rng.uniform(0, 1), 2.0),
        "spline": Spline(nodes, rng.normal(size=6).round()),
    }[kind]
    bounds = Span(rng.choice([-np.inf, 0.0]), rng.choice([np.inf, 15.0]))
    transform = Transform(curve, rng.normal(), 2.0, Span(nodes[0], nodes[-1]), bounds)
    transform = Transform.from_arrays(transform.arrays())
    y = np.sort(np.r_[rng.uniform(0.01, 14.9, 50), nodes])
    z = transform.forward(y)
    assert (np.diff(z) > 0).all()
    np.testing.assert_allclose(transform.inverse(z), y, rtol=1e-9)
    slope = (transform.forward(y + 1e-7) - transform.forward(y - 1e-7)) / 2e-7
    np.testing.assert_allclose(np.exp(transform.log_derivative(y)), slope, rtol=1e-4)
    far = transform.inverse(np.array([-1e3, 1e3]))
    assert np.isfinite(far).all()
    assert bounds.low <= far[0] < far[1] <= bounds.high


def test_a_log_transform_gives_the_lognormal_law():
    law, expected = law_of(LOG), stats.lognorm(0.7**0.5, scale=np.exp(0.3))
    moments, value = law.moments(), np.array([[2.5]])
    assert moments.mean == pytest.approx(expected.mean(), rel=1e-10)
    assert moments.sd_obs == pytest.approx(expected.std(), rel=1e-10)
    assert law.quantile(0.025) == pytest.approx(expected.ppf(0.025))
    assert law.cdf(value) == pytest.approx(expected.cdf(2.5))
    assert law.log_density(value) == pytest.approx(expected.logpdf(2.5))
    process, found = stats.lognorm(0.5**0.5, scale=np.exp(0.3 + 0.1)), law.noise_free()
    assert moments.sd == pytest.approx(process.std(), rel=1e-10)
    assert found.quantile(0.9) == pytest.approx(process.ppf(0.9))
    assert found.cdf(value) == pytest.approx(process.cdf(2.5), abs=1e-6)
    assert found.log_density(value) == pytest.approx(process.logpdf(2.5), abs=1e-5)


def test_widening_a_skewed_law_keeps_its_mean():
    plain = Moments(np.array([[0.3]]), np.array([[[0.5]]]), np.array([[0.2]]))
    law = widened(plain, plain.scaled(np.array([[2.0]])), [LOG])
    assert law.moments().mean == pytest.approx(np.exp(0.3 + 0.7 / 2), rel=1e-3)
    assert law.quantile(stats.norm.cdf(1)) / law.quantile(0.5) == pytest.approx(np.exp(1.4**0.5))


def test_two_lognormal_responses_have_their_closed_form_covariance():
    covariance = np.array([[0.5, -0.3], [-0.3, 0.4]])
    law = transformed(
        Moments(np.array([[0.1, 1.0]]), covariance[None], np.full((1, 2), 0.1)), [LOG] * 2
    )
    mean = np.exp(np.array([0.1, 1.0]) + (covariance.diagonal() + 0.1) / 2)
    np.testing.assert_allclose(
        law.moments().covariance[0], np.outer(mean, mean) * np.expm1(covariance)
    )


def test_a_bound_that_the_data_reach_has_a_probability_of_its_own():
    law, sd, zero = law_of(CLIPPED), 0.7**0.5, np.zeros((1, 1))
    dry = stats.norm.cdf(-0.3 / sd)
    assert law.cdf(zero) == pytest.approx(dry)
    assert law.log_density(zero) == pytest.approx(np.log(dry))
    assert (law.cdf(zero - 1e-9), law.quantile(dry - 0.01)) == (0, 0)
    tobit = 0.3 * (1 - dry) + sd * stats.norm.pdf(0.3 / sd)
    assert law.moments().mean == pytest.approx(tobit, abs=0.005 * sd)


def test_a_bound_that_the_data_do_not_reach_is_all_but_impossible():
    law, zero = law_of(BENT, mean=-1.0, variance=0.05, noise=0.05), np.zeros((1, 1))
    assert 0 < law.quantile(0.025) < 0.2
    assert 0 < law.cdf(zero) < 1e-3
    assert law.log_density(zero) == pytest.approx(np.log(law.cdf(zero)))
    assert law.log_density(zero - 1) == law_of(LOG).log_density(zero) == -np.inf


@pytest.mark.parametrize(
    "law", [law_of(CLIPPED), law_of(BENT), mixed()], ids=["clipped", "bent", "mixed"]
)
def test_moments_quantiles_and_scores_are_those_of_the_draws(law):
    draws, moments = sample(law), law.moments()
    found = [
        draws.process.mean(),
        draws.observation.mean(),
        draws.process.std(),
        draws.observation.std(),
    ]
    np.testing.assert_allclose(
        found, np.ravel([moments.mean, moments.mean, moments.sd, moments.sd_obs]), 0.012
    )
    y = draws.observation.ravel()
    for level in (0.025, 0.5, 0.975):
        assert law.quantile(level) == pytest.approx(np.quantile(y, level), abs=0.03)
    crps = np.abs(y - 1.3).mean() - np.abs(y - np.roll(y, 1)).mean() / 2
    assert scores.crps(law, Observed.of(np.array([[1.3]]))) == pytest.approx(crps, rel=0.01)


def test_a_mixtures_density_is_the_derivative_of_its_cdf_and_its_quantile_the_inverse():
    law, value = mixed(), np.array([[1.3]])
    slope = (law.cdf(value + 1e-6) - law.cdf(value - 1e-6)) / 2e-6
    assert np.exp(law.log_density(value)) == pytest.approx(slope)
    assert law.quantile(law.cdf(value).item()) == pytest.approx(1.3, rel=1e-6)
    assert law.quantile(0.1) == 0

"""Every registered family, alone and over a normal latent value, against SciPy and brute force."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

from deepspat_cli import FAMILIES
from deepspat_cli.predictive import family_scores, scores
from deepspat_cli.predictive.compound import Compound

VALUES = {"dispersion": 0.6, "power": 1.4, "scale": 0.3, "degrees_of_freedom": 3.5}
LIMITS = (0.02, 0.005)
each_family = pytest.mark.parametrize("name", FAMILIES.classes)


class TweedieSeries:
    """By its definition, with every term that matters."""

    def __init__(self, mean, dispersion=VALUES["dispersion"], power=VALUES["power"], terms=150):
        self.rate = mean ** (2 - power) / (dispersion * (2 - power))
        number = np.arange(1, terms).reshape(-1, *[1] * np.ndim(mean))
        self.log_chances = stats.poisson.logpmf(number, self.rate)
        scale = dispersion * (power - 1) * mean ** (power - 1)
        self.sums = stats.gamma(number * (2 - power) / (power - 1), scale=scale)

    def logpdf(self, y):
        positive = logsumexp(self.log_chances + self.sums.logpdf(np.maximum(y, 1e-300)), axis=0)
        return np.where(y > 0, positive, -self.rate)

    def cdf(self, y):
        return np.exp(-self.rate) + np.sum(np.exp(self.log_chances) * self.sums.cdf(y), axis=0)


class RecordedBeta:
    """Shares within the `limits` of an end are recorded as that end."""

    def __init__(self, latent, dispersion=VALUES["dispersion"], limits=LIMITS):
        self.law = stats.beta(expit(latent) / dispersion, expit(-latent) / dispersion)
        self.low, self.high = limits[0], 1 - limits[1]

    def logpdf(self, y):
        ends = [self.law.logcdf(self.low), self.law.logsf(self.high)]
        return np.select([y == 0, y == 1], ends, self.law.logpdf(y))

    def cdf(self, y):
        return np.where(y < 1, self.law.cdf(np.clip(y, self.low, self.high)), 1.0)


def scipys(name, latent, effort):
    mean, size = effort * np.exp(latent), 1 / VALUES["dispersion"]
    law = {
        "poisson": lambda: stats.poisson(mean),
        "negative_binomial": lambda: stats.nbinom(size, size / (size + mean)),
        "binomial": lambda: stats.binom(effort, expit(latent)),
        "gamma": lambda: stats.gamma(size, scale=mean / size),
        "lognormal": lambda: stats.lognorm(size**-0.5, scale=mean * np.exp(-0.5 / size)),
        "tweedie": lambda: TweedieSeries(mean),
        "beta": lambda: RecordedBeta(latent),
        "student_t": lambda: stats.t(VALUES["degrees_of_freedom"], latent, VALUES["scale"]),
    }[name]()
    return getattr(law, "logpdf", None) or law.logpmf, law.cdf


def compound(name, count=12, seed=0, greatest_sd=1.0):
    """With latent laws from far narrower than the family's to far wider."""
    family, rng = FAMILIES.build({"type": name}), np.random.default_rng(seed)
    family = family.model_copy(update={"limits": LIMITS}) if name == "beta" else family
    effort = rng.choice([1.0, 3.0, 40.0], count) if family.effort else np.ones(count)
    variance = np.geomspace(0.01, greatest_sd, count) ** 2
    mean = rng.normal(0, 1, count) - (name == "tweedie") * np.log(effort)
    return Compound(family, VALUES, mean, variance, 0.2 * variance, effort)


def drawn(law, count, seed=0):
    rng = np.random.default_rng(seed)
    return law.draws(rng.standard_normal((count, len(law.mean), 1)), np.zeros(count), rng)


@each_family
def test_the_density_and_the_cdf_are_means_of_scipys(name):
    law = compound(name)
    y, scores = drawn(law, 1).observation[0], np.linspace(-7, 7, 401)[:, None]
    weights = stats.norm.pdf(scores[:, 0]) / stats.norm.pdf(scores).sum()
    log_density, cdf = scipys(name, law.mean + np.sqrt(1.2 * law.variance) * scores, law.effort)
    expected = np.log(weights @ np.exp(log_density(y[:, 0])))
    np.testing.assert_allclose(law.log_density(y)[:, 0], expected, atol=2e-3)
    np.testing.assert_allclose(law.cdf(y)[:, 0], weights @ cdf(y[:, 0]), atol=3e-4)


@each_family
def test_moments_quantiles_and_the_crps_are_those_of_its_draws(name):
    law = compound(name, greatest_sd=0.6)
    (process, y), moments = drawn(law, 40_000), law.moments()
    assert np.all(np.abs(y.mean(axis=0) - moments.mean) < 0.025 * moments.sd_obs)
    np.testing.assert_allclose(process.std(axis=0), moments.sd, rtol=0.04)
    np.testing.assert_allclose(y.std(axis=0), moments.sd_obs, rtol=0.1)
    np.testing.assert_allclose(
        np.mean(process <= law.columns()["mean_upper"], 0), 0.975, atol=0.005
    )
    expected = np.abs(y - y[0]).mean(axis=0) - np.abs(y[1:] - y[:-1]).mean(axis=0) / 2
    found = scores.crps(law, scores.Observed.of(y[0]))
    assert np.all(np.abs(found - expected) < 0.06 * moments.sd_obs)


@each_family
@pytest.mark.parametrize("level", [0.001, 0.3, 0.975])
def test_a_quantile_is_the_least_value_that_reaches_its_level(name, level):
    law = compound(name, count=200, greatest_sd=4.0)
    found = law.quantile(level)
    lower = found - (1 if law.family.discrete else 1e-2 * np.abs(found) + 1e-300)
    assert np.all(law.cdf(found) >= level - 1e-5)
    assert np.all(law.cdf(lower) < level + 1e-5)
    assert not law.family.discrete or np.all(found % 1 == 0)


@pytest.mark.parametrize("power", [1.1, 1.5, 1.9])
def test_the_tweedies_series_and_table_hold_from_rare_catches_to_thousands_of_terms(power):
    family, values = FAMILIES.build({"type": "tweedie"}), {"dispersion": 2.0, "power": power}
    rate = np.repeat(np.geomspace(0.05, 3000, 12), 3)
    mean, ones = (rate * 2 * (2 - power)) ** (1 / (2 - power)), np.ones(len(rate))
    y = family.draw(mean, ones, values, np.random.default_rng(0))
    series = TweedieSeries(mean, 2.0, power, terms=3600)
    found = family.log_density(y, np.log(mean)[:, None], ones, values)[:, 0]
    np.testing.assert_allclose(found, series.logpdf(y), atol=1e-6)
    np.testing.assert_allclose(family.cdf(y, mean, ones, values), series.cdf(y), atol=1e-3)


@pytest.mark.parametrize("dispersion", [0.004, 0.1, 5.0])
def test_the_betas_ends_are_its_tails_and_no_deviance_is_negative(dispersion):
    family, values = FAMILIES.build({"type": "beta", "limits": LIMITS}), {"dispersion": dispersion}
    y, latent = np.array([0, 0.03, 0.4, 0.99, 1]), np.tile(np.linspace(-5, 5, 41), (5, 1))
    expected = RecordedBeta(latent, dispersion).logpdf(y[:, None])
    found = family.log_density(y, latent, np.ones(5), values)
    np.testing.assert_allclose(found[expected > -500], expected[expected > -500], atol=1e-4)
    rows = family_scores.Outcomes(np.repeat(y, 41), expit(latent).ravel(), np.ones(205))
    assert family_scores.deviances(family, values, rows).min() > -1e-5


def test_a_vague_latent_value_still_gives_the_chance_of_a_success():
    family, sd = FAMILIES.build({"type": "binomial"}), np.array([0.1, 3.0, 30.0])
    law = Compound(family, {}, np.full(3, 2.0), sd**2, np.zeros(3), np.ones(3))
    scores = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000)[:, None]
    np.testing.assert_allclose(law.moments().mean[:, 0], expit(2 + sd * scores).mean(0), atol=2e-5)
    np.testing.assert_array_equal(law.quantile(0.15)[:, 0], [1, 0, 0])


def test_scores_of_trials_are_those_of_each_trial_on_its_own():
    rng = np.random.default_rng(0)
    chance, trials = rng.random(40).round(1) * 0.9 + 0.05, rng.integers(1, 5, 40)
    successes = rng.binomial(trials, chance)
    each = np.repeat(chance, trials)
    won = np.concatenate([np.arange(n) < k for n, k in zip(trials, successes, strict=True)])
    rows = family_scores.Outcomes(1.0 * successes, trials * chance, 1.0 * trials)
    found = family_scores.of(FAMILIES.build({"type": "binomial"}), {}, rows)
    pairs = stats.mannwhitneyu(each[won], each[~won]).statistic / won.sum() / (~won).sum()
    saturated = stats.binom.logpmf(successes, trials, successes / trials)
    deviance = 2 * np.mean(saturated - stats.binom.logpmf(successes, trials, chance))
    expected = {"deviance": deviance, "brier": np.mean((each - won) ** 2), "auc": pairs}
    assert found == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("name", ["gamma", "lognormal", "tweedie"])
def test_the_deviance_is_not_divided_by_the_dispersion(name):
    y, mean = np.array([0.2, 1.0, 7.0]), np.array([1.0, 3.0, 2.0])
    expected = {
        "gamma": 2 * (np.log(mean / y) + y / mean - 1),
        "lognormal": (np.log(y / mean) + 5.0 / 2) ** 2,
        "tweedie": 4 * (np.sqrt(y) - np.sqrt(mean)) ** 2 / np.sqrt(mean),
    }
    family, rows = FAMILIES.build({"type": name}), family_scores.Outcomes(y, mean, np.ones(3))
    found = family_scores.deviances(family, {"dispersion": 5.0, "power": 1.5}, rows)
    np.testing.assert_allclose(found, expected[name])


def test_degrees_of_freedom_are_doubted_only_at_their_ends():
    family = FAMILIES.build({"type": "student_t"})
    said = ["".join(family.doubts({"degrees_of_freedom": value})) for value in (2.101, 4, 6000)]
    assert "at its bound" in said[0]
    assert not said[1]
    assert "no heavy tails" in said[2]


def test_the_closed_form_for_0_and_1_is_the_integral():
    y, mean, sd = np.array([[0, 1, 1, 1, 0], [0.3, -12, -30, 4, 2], [0.1, 2, 20, 1, 8]])
    latent = mean + sd * np.linspace(-9, 9, 20_001)[:, None]
    terms = stats.norm.pdf(latent, mean, sd) * expit((2 * y - 1) * latent) * (latent[1] - latent[0])
    centre = np.average(latent, axis=0, weights=terms)
    variance = np.average((latent - centre) ** 2, axis=0, weights=terms)
    found = FAMILIES.build({"type": "binomial"}).tilted(y, mean, sd, np.ones(5), {})
    expected = [np.log(terms.sum(axis=0)), centre, variance]
    np.testing.assert_allclose(found, expected, rtol=3e-4, atol=1e-4)

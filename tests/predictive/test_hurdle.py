"""A hurdle's law, and that of its mean over an area, against plain Monte Carlo."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from deepspat_cli.families import Binomial, Gamma, Lognormal
from deepspat_cli.predictive import averages, scores
from deepspat_cli.predictive.averages import SampledRows
from deepspat_cli.predictive.compound import Compound
from deepspat_cli.predictive.hurdle import Hurdle
from deepspat_cli.predictive.hurdle_averages import Factor, OfAHurdle

DRAWS, DISPERSION = 200_000, 0.5
# From rare to all but certain, and with either field far better known than the other.
LOGITS, LOGIT_SDS = np.array([-4.5, -1, 0, 2, 6]), np.array([0.5, 2.5, 0.01, 1, 1.5])
LOGS, LOG_SDS = np.array([0.0, 1, -2, 3, 0.5]), np.array([0.5, 0.02, 0.7, 0.4, 0.3])
HOURS = np.array([1.0, 3, 0.5, 1, 2])


def law_of(family, logits, logit_sds, logs, log_sds, hours):
    zeros = np.zeros(len(hours))
    return Hurdle(
        Compound(Binomial(), {}, logits, logit_sds**2, zeros, zeros + 1),
        Compound(family, {"dispersion": DISPERSION}, logs, log_sds**2, zeros, hours),
    )


@pytest.fixture(scope="module", params=[Gamma(), Lognormal()], ids=lambda family: family.type)
def drawn(request):
    """The law, and draws of its chance, its process and its observation."""
    rng, shape = np.random.default_rng(0), (DRAWS, len(HOURS))
    chance = expit(rng.normal(LOGITS, LOGIT_SDS, shape))
    amount = HOURS * rng.lognormal(LOGS, LOG_SDS, shape)
    scatter = {
        "gamma": rng.gamma(1 / DISPERSION, DISPERSION, shape),
        "lognormal": rng.lognormal(-DISPERSION / 2, DISPERSION**0.5, shape),
    }[request.param.type]
    law = law_of(request.param, LOGITS, LOGIT_SDS, LOGS, LOG_SDS, HOURS)
    return law, chance, chance * amount, (rng.random(shape) < chance) * amount * scatter


def test_the_columns_are_those_of_draws(drawn):
    law, chance, process, observed = drawn
    columns = {name: column[:, 0] for name, column in law.columns().items()}
    expected = {"mean": process.mean(0), "sd": process.std(0), "presence": chance.mean(0)}
    for prefix, draws in (("mean_", process), ("presence_", chance), ("", observed)):
        lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
        expected |= {f"{prefix}lower": lower, f"{prefix}upper": upper}
    for name, column in expected.items():
        np.testing.assert_allclose(columns[name], column, rtol=0.03, err_msg=name)
    np.testing.assert_allclose(columns["sd_obs"], observed.std(0), rtol=0.05)
    assert columns["upper"][0] == 0 < columns["lower"][-1]


def test_the_cdfs_and_the_crps_are_those_of_draws(drawn):
    law, _, process, observed = drawn
    values = process.mean(0)[:, None]
    np.testing.assert_allclose(law.cdf(values).T[0], (observed <= values.T).mean(0), atol=4e-3)
    np.testing.assert_allclose(law.exceedance(0).T[0], (observed > 0).mean(0), atol=4e-3)
    assert not law.cdf(-values).any()
    below = (process <= values.T).mean(0)
    np.testing.assert_allclose(law.noise_free().cdf(values).T[0], below, atol=6e-3)
    crps = np.abs(observed - 3 * values.T).mean(0) - np.abs(observed - observed[::-1]).mean(0) / 2
    found = scores.crps(law, scores.Observed.of(3 * values))
    np.testing.assert_allclose(found[:, 0], crps, rtol=0.04)


def test_the_density_is_the_mass_at_zero_and_then_the_slope_of_the_cdf(drawn):
    law, chance, _, _ = drawn
    values = (HOURS * np.exp(LOGS))[:, None]
    slope = (law.cdf(1.01 * values) - law.cdf(0.99 * values)) / (0.02 * values)
    np.testing.assert_allclose(np.exp(law.log_density(values)), slope, rtol=0.01)
    at_zero = np.exp(law.log_density(0 * values))[:, 0]
    np.testing.assert_allclose(at_zero, 1 - chance.mean(0), rtol=0.02)


def test_its_own_draws_have_its_law(drawn):
    law, _, process, observed = drawn
    rng = np.random.default_rng(1)
    own = law.draws(rng.standard_normal((20_000, len(HOURS), 2)), np.zeros(20_000), rng)
    for ours, theirs in zip(own, (process, observed), strict=True):
        assert stats.ks_2samp(ours[..., 0], theirs[:20_000]).statistic.max() < 0.02


@pytest.mark.parametrize(("sampled", "tolerance"), [(200, 0.03), (100, 0.1)])
def test_an_areal_mean_is_that_of_draws_of_two_fields(sampled, tolerance):
    rng, places = np.random.default_rng(0), np.linspace(0, 1, 200)
    apart, weights = np.abs(places[:, None] - places), rng.dirichlet(np.full(200, 5.0))
    correlations = np.exp(-apart / 0.05), np.exp(-apart / 0.3)
    fields = 3 * np.cos(7 * places), 0.5 + 2 * places, places, 0.7 - 0.4 * places
    first, second = (
        rng.standard_normal((40_000, 200)) @ np.linalg.cholesky(each).T for each in correlations
    )
    means = expit(fields[0] + fields[1] * first) * np.exp(fields[2] + fields[3] * second) @ weights

    law = law_of(Gamma(), *fields, np.ones(200))
    sample = SampledRows.of(weights, law.moments().sd, sampled)
    factors = [
        Factor(part.take(sample.rows), each[np.ix_(sample.rows, sample.rows)])
        for part, each in zip((law.presence, law.amount), correlations, strict=True)
    ]
    found = averages.columns([OfAHurdle(sample, *factors)], weights @ law.moments().mean)
    expected = [means.mean(), means.std(), *np.quantile(means, [0.025, 0.975])]
    np.testing.assert_allclose(np.hstack(list(found.values())), expected, rtol=tolerance)

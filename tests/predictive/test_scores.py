import numpy as np
import pytest
from scipy.stats import kstest, norm

from deepspat_cli.predictive import scores
from deepspat_cli.predictive.law import Moments
from deepspat_cli.predictive.normal import Normal
from deepspat_cli.predictive.scores import Observed


def normal(count):
    """Of mean 1 and sd 1.2."""
    return Normal(Moments(np.ones((count, 1)), np.ones((count, 1, 1)), np.full((count, 1), 0.44)))


def scored(values, censoring=None):
    observed = Observed.of(np.array(values, float)[:, None], censoring)
    return scores.table(scores.terms(normal(len(values)), observed), observed.values, ["z"]).iloc[0]


def test_scores_match_their_definitions():
    found = scored([4.0, np.nan])
    x, step = np.linspace(-15, 15, 300_001, retstep=True)
    upper = norm.ppf(0.975, 1, 1.2)
    assert found["crps"] == pytest.approx(
        ((norm.cdf(x, 1, 1.2) - (x >= 4)) ** 2).sum() * step, 1e-4
    )
    assert found["log_score"] == pytest.approx(-norm.logpdf(4, 1, 1.2))
    assert found["interval_score"] == pytest.approx(2 * (upper - 1) + 40 * (4 - upper))
    assert (found["n"], found["rmspe"], found["mae"], found["coverage_95"]) == (1, 3, 3, 0)


@pytest.mark.parametrize(("side", "limit", "error"), [(-1, 0.5, 0.5), (-1, 2.0, 0), (1, 2.0, 1)])
def test_a_censored_value_is_scored_by_what_is_known_of_it(side, limit, error):
    found = scored([limit], np.array([[side]]))
    x, step = np.linspace(0, 15, 150_001, retstep=True)
    wrong_side = norm.cdf(side * (limit - side * x - 1) / 1.2)
    assert found["crps"] == pytest.approx((wrong_side**2).sum() * step, rel=2e-3)
    assert found["log_score"] == pytest.approx(-norm.logcdf(side * (1 - limit) / 1.2))
    assert (found["rmspe"], found["coverage_95"]) == (error, 1)


def test_the_pit_of_censored_values_is_uniform_under_the_right_law():
    rng = np.random.default_rng(0)
    values = rng.normal(1, 1.2, (5000, 1))
    observed = Observed(values.clip(0.5, 2), (values > 2) * 1 - (values < 0.5))
    assert kstest(scores.pit(normal(5000), observed, rng)[:, 0], "uniform").pvalue > 0.01

import numpy as np
import pytest
from scipy.stats import norm

from deepspat_cli.predictive.law import Moments
from deepspat_cli.predictive.normal import Normal
from deepspat_cli.predictive.scores import scores


def test_scores_match_their_definitions():
    law = Normal(Moments(np.array([[1.0], [0]]), np.full((2, 1, 1), 1.0), np.full((2, 1), 0.44)))
    found = scores(law, np.array([[4.0], [np.nan]]), ["z"]).iloc[0]
    x, step = np.linspace(-15, 15, 300_001, retstep=True)
    upper = norm.ppf(0.975, 1, 1.2)
    assert found["crps"] == pytest.approx(
        ((norm.cdf(x, 1, 1.2) - (x >= 4)) ** 2).sum() * step, 1e-4
    )
    assert found["log_score"] == pytest.approx(-norm.logpdf(4, 1, 1.2))
    assert found["interval_score"] == pytest.approx(2 * (upper - 1) + 40 * (4 - upper))
    assert (found["n"], found["rmspe"], found["mae"], found["coverage_95"]) == (1, 3, 3, 0)

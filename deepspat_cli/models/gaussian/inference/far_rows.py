"""Rows whose covariates lie so far beyond the fitted ones that an exponential would run away.

Under a logarithm the mean is exp(m + v / 2), and both m and v grow without end along a covariate.
Once v is large the mean lies above the law's own upper limit, and later it overflows. So the trend
is followed only as far as the data can vouch for it, and is held there. Such rows are flagged.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.models.gaussian.inference.reml import Trend
from deepspat_cli.models.gaussian.observations import Observations

GREATEST_LOG_SD = 2.0
"""Of the trend's change beyond the data. Its 95% interval then spans a factor of 2,500."""
GREATEST_LOG_CHANGE = 50.0
VARIANCE_REACH = 2.0
"""How many of its ranges beyond the data a covariate of the log variance is followed."""


def with_variance_held(rows: Dataset, fitted: Dataset, terms: int) -> Dataset:
    """terms: how many of the first columns are those of the log variance."""
    low, high = fitted.variance_covariates.min(axis=0), fitted.variance_covariates.max(axis=0)
    reach = np.where(np.arange(len(low)) < terms, VARIANCE_REACH * (high - low), np.inf)
    held = rows.variance_covariates.clip(low - reach, high + reach)
    return replace(rows, variance_covariates=held)


def with_trend_held(new: Observations, extent: Array, trend: Trend, rates: Array) -> Observations:
    """extent: [2, Q], the least and greatest of each column of the fitted design.
    rates: [P], as `Process.log_rates`.
    """
    excess = new.design - new.design.clip(*extent)
    log_sd = rates[new.response] * np.sqrt(np.sum(excess @ trend.covariance * excess, axis=1))
    log_change = rates[new.response] * np.abs(excess @ trend.beta)
    overshoot = np.maximum(log_sd / GREATEST_LOG_SD, log_change / GREATEST_LOG_CHANGE).clip(1)
    return replace(new, design=new.design - excess * (1 - 1 / overshoot[:, None]))

"""`model.bounds: auto`: whether a response is an amount, which cannot be negative.

Temperatures of 3 to 15 degrees are positive too, and a bound at zero would forbid frost. So it
takes more than the lack of negative values: the data must show that zero holds them back.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.predictive.transform import UNBOUNDED, Span

LEAST_ZEROS, PILE = 5, 2.0
"""Zeros may be rounded values. If there are so many, and so many times as many as of the next
value, they are a pile, which only a bound explains."""


def of_response(data: Dataset, response: int) -> Span:
    is_seen = np.isfinite(data.values[:, response])
    values = data.values[is_seen, response]
    if values.min() < 0:
        return UNBOUNDED
    if np.isin(values, [0, 1]).all():
        return Span(0.0, 1.0)
    has_detection_limit = data.censoring is not None and (data.censoring[:, response] < 0).any()
    is_amount = (
        values.min() == 0
        or has_detection_limit
        or _negatives_expected(values, data.covariates[is_seen]) >= 1
    )
    return Span(0.0, math.inf) if is_amount else UNBOUNDED


def doubts(name: str, values: Array, bounds: Span, mean: Array, lower: Array) -> Iterator[str]:
    """Where the choice of `bounds` for the fitted `values` decides a `mean` or a `lower` limit."""
    values = values[np.isfinite(values)]
    if values.min() < 0 or values.max() == 0:
        return
    least, zeros = values[values > 0].min(), np.count_nonzero(values == 0)
    if zeros >= max(LEAST_ZEROS, PILE * np.count_nonzero(values == least)) or bounds.high == 1:
        return
    if bounds.low == 0 and (count := np.count_nonzero(mean < least / 2)):
        yield (
            f"{count:,} means of '{name}' lie well below its least positive value, {least:.4g}, "
            "and are held up by the bound at zero that the data suggested. If it can be negative, "
            "fit again with `model.bounds: none`; if not, `model.bounds: [0, null]` says so."
        )
    if bounds.low < 0 and (count := np.count_nonzero(lower < 0)):
        yield (
            f"{count:,} lower limits of '{name}' are negative, though none of its values is. If "
            "it cannot be negative, fit again with `model.bounds: [0, null]`; if it can, "
            "`model.bounds: none` says so."
        )


def _negatives_expected(values: Array, covariates: Array) -> float:
    """How many of `values` [N] a normal law about their linear trend would make negative."""
    centred = covariates - covariates.mean(axis=0)
    trend = values.mean() + centred @ np.linalg.lstsq(centred, values - values.mean())[0]
    sd = np.std(values - trend)
    return float(ndtr(-trend / sd).sum()) if sd > 0 else 0.0

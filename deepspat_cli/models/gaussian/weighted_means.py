"""A weighted mean over many rows, as for an area or a total.

The mean is exact. Its error comes from a sample of the rows, for which a covariance matrix is made.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np
from scipy.special import ndtri

from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.models.base import Breakdown, Columns
from deepspat_cli.models.gaussian.matched_totals import MatchedTotals
from deepspat_cli.models.gaussian.row_laws import in_compact_parts
from deepspat_cli.predictive import averages
from deepspat_cli.predictive.averages import Average, SampledRows
from deepspat_cli.predictive.law import INTERVAL, Law


class Averaged(Protocol):
    """What is needed of a fitted model."""

    matched: MatchedTotals

    def law(self, rows: Dataset) -> Law: ...

    def outside(self, rows: Dataset) -> Array: ...

    def sampled_averages(self, rows: Dataset, sample: SampledRows) -> Sequence[Average]:
        """Of each response. The `rows` are those of the `sample`."""


def breakdown(
    model: Averaged, rows: Dataset, weights: Array, places: Array | None, sampled: int
) -> Breakdown:
    """As `Fitted.breakdown`, from so many `sampled` values. With no `places` it has no centre."""

    def moments_at(part: Dataset) -> Columns:
        moments = model.law(part).moments()
        return {"mean": moments.mean, "sd": moments.sd}

    rows, responses = replace(rows, effort=None).sorted(), rows.values.shape[1]
    weights, back = weights[rows.positions], np.argsort(rows.positions)
    moments, outside = in_compact_parts(rows, moments_at), model.outside(rows)
    sample = SampledRows.of(weights, moments["sd"], sampled // responses)
    each = model.sampled_averages(rows.take(sample.rows), sample)
    columns = averages.columns(each, weights @ moments["mean"])
    if error := model.matched.error_of_mean(rows, weights):
        columns = _widened(columns, error)
    columns["share_extrapolated"] = np.full(responses, weights @ outside)
    centre_errors = None
    if places is not None:
        of_sample = places[rows.positions[sample.rows]]
        centre_errors = np.array([average.centre_errors(of_sample) for average in each])
    parts = weights[:, None] * moments["mean"]
    return Breakdown(columns, parts[back], outside[back], centre_errors)


def _widened(columns: Columns, error: float) -> Columns:
    """For an independent error in the logarithm of a positive mean, whose sd is `error`."""
    mean, least = columns["mean"], np.finfo(float).tiny
    wider = {"sd": np.hypot(columns["sd"], error * mean)}
    for name, score in zip(("lower", "upper"), ndtri(INTERVAL), strict=True):
        reach = np.log(columns[name].clip(least)) - np.log(mean.clip(least))
        wider[name] = mean * np.exp(np.sign(score) * np.hypot(reach, score * error))
    return columns | wider

"""Means over time at stations that are left out of a network, beside their observed means.

Intervals can hold for single readings and fail for a year's mean, whose error is mostly what lasts.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

from deepspat_cli.data import calendars
from deepspat_cli.data.columns import make_room
from deepspat_cli.data.dataset import Array, Dataset, distinct
from deepspat_cli.geometry.projection import table_columns
from deepspat_cli.models.base import Fitted
from deepspat_cli.models.gaussian.candidate import Candidate
from deepspat_cli.models.gaussian.selection.blend import Blend
from deepspat_cli.models.gaussian.selection.trial import Trial
from deepspat_cli.models.questions import OverTime

DRAWS = 100
FOLDS = 5
MOST_ROWS, LEAST_TIMES = 8000, 40
"""A longer record is thinned to every second time, or third, so that a mean still spans it."""
ROWS_IN_ALL = 12_000
"""Rows times turns, as each turn conditions every candidate on nearly all of the rows."""
LONGEST_YEAR, LEAST_IN_A_YEAR = 366, 10
WHOLE_RECORD = "all"
LEAST_SHARE = 0.25
"""Of the usual number of readings in a mean. One with fewer is hardly a mean over its period."""


def left_out(
    mixed: Callable[[Sequence[Candidate], Blend], Fitted],
    candidates: Sequence[Candidate],
    blend: Blend,
    trial: Trial,
) -> pd.DataFrame | None:
    """left_out_means.parquet, for the folds and the rows of a `trial` that leaves out sites.

    mixed: makes a model of some candidates.
    """
    sample, holdout = trial.observations, trial.holdout
    assert holdout.fold is not None
    weights, factors = blend.at(np.array([holdout.reach[1]]))
    at_new_places = Blend(np.zeros(1), weights.T, factors)
    times, time = np.unique(sample.level, return_inverse=True)
    step = max(1, min(math.ceil(sample.size / MOST_ROWS), len(times) // LEAST_TIMES))
    is_used = time % step == 0
    rows, fold = sample.row[is_used], holdout.fold[is_used] % FOLDS
    tables: list[pd.DataFrame] = []
    by_year = _has_years(sample.data, sample.data.times[rows])
    for folds in _turns(len(rows)):
        is_left = np.isin(fold, folds)
        model = mixed([each.knowing_only(rows[~is_left]) for each in candidates], at_new_places)
        tables += _beside_observed(model, sample.data.take(rows[is_left]), by_year)
    return pd.concat(tables, ignore_index=True) if tables else None


def _turns(rows: int) -> list[list[int]]:
    """The folds to leave out in each. If few turns can be afforded, each takes two."""
    affordable = max(1, ROWS_IN_ALL // rows)
    if affordable > FOLDS // 2:
        return [[fold] for fold in range(min(affordable, FOLDS))]
    return [[2 * turn, 2 * turn + 1] for turn in range(affordable)]


def _has_years(data: Dataset, times: Array) -> bool:
    """Whether the `times` that are used span years, and are enough for a mean of each."""
    if not (data.encoding.time and data.encoding.time.origin and np.ptp(times) >= LONGEST_YEAR):
        return False
    _, counts = np.unique(_years(data, np.unique(times)), return_counts=True)
    return bool(np.median(counts) >= LEAST_IN_A_YEAR)


def _beside_observed(model: Fitted, rows: Dataset, by_year: bool) -> Iterator[pd.DataFrame]:
    """The table for `rows` that the `model` has not seen, unless none of their means is known."""
    if not len(rows):
        return
    year = _years(rows, rows.times) if by_year else np.zeros(len(rows), dtype=int)
    _, group = distinct(np.c_[rows.coords, year])
    counts = np.bincount(group)
    is_known = counts >= max(2, LEAST_SHARE * np.median(counts))
    if rows.censoring is not None:
        is_known[group[rows.censoring[:, 0] != 0]] = False
    if not is_known.any():
        return
    rows, year = rows.take(is_known[group]), year[is_known[group]]
    _, first, group = np.unique(group[is_known[group]], return_index=True, return_inverse=True)
    means = model.means_over_time(rows, group, np.ones(len(rows)), OverTime(draws=DRAWS))
    results = pd.DataFrame(
        {
            "response": rows.encoding.responses[0],
            "period": [f"{each:04}" for each in year[first]] if by_year else WHOLE_RECORD,
            "n": counts[is_known],
            "observed": np.bincount(group, rows.values[:, 0]) / counts[is_known],
            **{name: means[name][:, 0] for name in ("mean", "lower", "upper")},
        }
    )
    places = table_columns(rows.coords[first], rows.encoding)
    yield pd.concat([places.rename(columns=make_room(places, results)), results], axis=1)


def _years(data: Dataset, times: Array) -> Array:
    assert data.encoding.time
    times, time = np.unique(times, return_inverse=True)
    return calendars.months(calendars.from_days(times, data.encoding.time))[time] // 12

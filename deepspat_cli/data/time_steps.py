"""The step at which a record was made, and the times that it would have had without gaps or ends.

Times are numbers, as in `Dataset.time`: for dates, the days since the axis's origin.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from deepspat_cli.data import calendars
from deepspat_cli.data.dataset import Array, TimeAxis

TOLERANCE = 0.05
"""The part of a step by which a time may be off, as it is once rounded."""
MOST = 0.8
"""The share of a record that must keep to a step. The rest may be stray readings."""
COMMON = 0.1
"""The share of a record's intervals that must be one step long."""
MOST_DECIMALS, FINE = 8, 0.15
"""The last decimal counts as rounding if it is below this part of a step."""
SHORTEST_MONTH = 28
MEAN_MONTH = 365.25 / 12

Landmark = Literal["start", "end", "middle"]
"""The part of its month by which a monthly time is placed."""


@dataclass(frozen=True)
class TimeStep(ABC):
    record: Array
    """The distinct times of the data, in order."""

    @property
    @abstractmethod
    def length(self) -> float:
        """Of one step, on average."""

    @abstractmethod
    def _around(self, first: float, last: float) -> Array:
        """The regular times from before `first` to after `last`."""

    def between(self, first: float, last: float) -> Array:
        """The times from `first` to `last` inclusive. Those of the record are as it has them."""
        regular = self._around(first, last)
        midpoints = (self.record[:-1] + self.record[1:]) / 2
        nearest = self.record[np.searchsorted(midpoints, regular)]
        times = np.where(np.abs(nearest - regular) <= TOLERANCE * self.length, nearest, regular)
        rounding = 1e-9 * self.length
        return times[(first - rounding <= times) & (times <= last + rounding)]


@dataclass(frozen=True)
class EvenStep(TimeStep):
    """Such as an hour, a day, or a plain number."""

    size: float
    anchor: float
    """Any one of the regular times."""
    decimals: int | None = None
    """To which the record is rounded, as months are in decimal years."""

    @property
    def length(self) -> float:
        return self.size

    def _around(self, first: float, last: float) -> Array:
        before = math.floor((first - self.anchor) / self.size)
        after = math.ceil((last - self.anchor) / self.size)
        times = self.anchor + self.size * np.arange(before, after + 1)
        return times if self.decimals is None else times.round(self.decimals)


@dataclass(frozen=True)
class MonthlyStep(TimeStep):
    """A whole number of calendar months, such as 1 or 12."""

    axis: TimeAxis
    months: EvenStep
    """Over the numbers of the months, as `calendars.months` has them."""
    landmark: Landmark
    offset: float
    """The days from the landmark of its month to each time."""

    @property
    def length(self) -> float:
        return self.months.size * MEAN_MONTH

    def _around(self, first: float, last: float) -> Array:
        ends = calendars.months(calendars.from_days(np.array([first, last]), self.axis))
        months = self.months.between(*ends).round().astype(int)
        times = _landmarks(months, self.landmark, self.axis) + self.offset
        last_days = calendars.month_starts(months + 1, self.axis) - 1
        overshoot = np.floor(times - last_days).clip(0)  # as the 30th does in February
        return times - overshoot


def step_of(times: Array, axis: TimeAxis) -> TimeStep | None:
    """The step of a record with these `times`. None if they are scattered, or all the same."""
    record = np.unique(times).astype(float)
    if len(record) < 2:
        return None
    if axis.origin is None:
        return _even_step(record, _decimals(record))
    return _monthly_step(record, axis) or _even_step(record) or _daily_step(record, axis)


def _decimals(record: Array) -> int | None:
    """To which plain numbers seem rounded, if that is much finer than their step."""
    for decimals in range(1, MOST_DECIMALS + 1):
        if np.array_equal(record, record.round(decimals)):
            return decimals if 10.0**-decimals < FINE * np.median(np.diff(record)) else None
    return None


def _even_step(record: Array, decimals: int | None = None) -> EvenStep | None:
    """The shortest common interval, if most of the others are multiples of it."""
    intervals = np.diff(record)
    if not len(intervals):
        return None
    rough = np.quantile(intervals, COMMON, method="inverted_cdf")
    tolerance = TOLERANCE + (0.0 if decimals is None else min(10.0**-decimals / rough, FINE))
    is_single = np.abs(intervals / rough - 1) <= tolerance
    ratios = intervals / intervals[is_single].mean()
    steps = ratios.round()
    is_regular = (steps > 0) & (np.abs(ratios - steps) <= tolerance)
    if is_regular.mean() < MOST:
        return None
    size = intervals[is_regular].sum() / steps[is_regular].sum()
    starts = record[:-1][is_single]
    anchor = starts[len(starts) // 2]
    if decimals is not None and len(starts) > 2:  # together they say more than any rounded one
        size, anchor = np.polyfit(np.round((starts - anchor) / size), starts, 1)
    return EvenStep(record, float(size), float(anchor), decimals)


def _monthly_step(record: Array, axis: TimeAxis) -> MonthlyStep | None:
    """If each time has a month to itself, and about the same place in it."""
    if np.median(np.diff(record)) < SHORTEST_MONTH:
        return None
    months = calendars.months(calendars.from_days(record, axis))
    if (of_months := _even_step(np.unique(months).astype(float))) is None:
        return None
    offsets = {mark: record - _landmarks(months, mark, axis) for mark in get_args(Landmark)}
    usual = {mark: np.quantile(days, 0.5, method="lower") for mark, days in offsets.items()}
    misses = {mark: np.abs(days - usual[mark]) for mark, days in offsets.items()}
    landmark = min(misses, key=lambda mark: misses[mark].mean())
    if np.mean(misses[landmark] <= TOLERANCE * MEAN_MONTH) < MOST:
        return None
    return MonthlyStep(record, axis, of_months, landmark, float(usual[landmark]))


def _daily_step(record: Array, axis: TimeAxis) -> EvenStep | None:
    """For readings whose time of day varies: whole days, at the usual time of day."""
    midnight = calendars.start_of_first_day(axis)
    days, time_of_day = np.divmod(record - midnight, 1)
    usual = np.quantile(time_of_day, 0.5, method="lower")
    return _even_step(midnight + np.unique(days) + usual)


def _landmarks(months: Array, landmark: Landmark, axis: TimeAxis) -> Array:
    start, end = calendars.month_starts(months, axis), calendars.month_starts(months + 1, axis)
    return {"start": start, "end": end, "middle": (start + end) / 2}[landmark]

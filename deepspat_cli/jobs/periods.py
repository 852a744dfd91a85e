"""--over: the years, seasons or months that times fall in, and whether the times fill them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from deepspat_cli.data import calendars
from deepspat_cli.data.cells import MOST_NAMED
from deepspat_cli.data.dataset import Array, Dataset, TimeAxis, distinct
from deepspat_cli.data.time_steps import TimeStep, step_of
from deepspat_cli.errors import InputError, log
from deepspat_cli.io.contents import check_size
from deepspat_cli.models.base import Fitted

COLUMN = "period"
ALL = "all"
SEASONS = ("DJF", "MAM", "JJA", "SON")
BYTES_PER_VALUE = 600
"""For one response at one place and time: its row, and each candidate's moments there."""


class Division(NamedTuple):
    """A way to cut the calendar into periods, which are numbered from the start of year 0."""

    months: int
    """In a period."""
    lead: int = 0
    """The months by which a year's first period begins before the year does."""

    def numbers(self, months: Array) -> Array:
        return (months + self.lead) // self.months

    def first_months(self, numbers: Array) -> Array:
        return numbers * self.months - self.lead


DIVISIONS = {"year": Division(12), "season": Division(3, lead=1), "month": Division(1)}


def check_over(over: str) -> None:
    if over not in (*DIVISIONS, ALL):
        raise InputError(f"--over {over}: choose {', '.join(DIVISIONS)} or {ALL}")


def check_run(over: str, fitted: Fitted) -> None:
    """Refuse a run whose times cannot be cut into such periods."""
    if not fitted.predicts:
        raise InputError("--over is for Gaussian models, and this run is of extremes; leave it out")
    if (axis := fitted.encoding.time) is None:
        raise InputError(
            "--over gives means over time, and the run has no data.time; leave it out, or set "
            "data.time and fit again"
        )
    if over != ALL and axis.origin is None:
        raise InputError(
            f"--over {over} needs dates, and the run's times in '{axis.column}' are plain "
            f"numbers; use --over {ALL} with a range for each period, or fit again with dates"
        )


def check_memory(rows: Dataset) -> None:
    check_size(
        rows.values.size,
        "--over, with every target, time and response,",
        "that is too large for memory, so ask for fewer times or fewer targets",
        BYTES_PER_VALUE,
    )


class Periods(NamedTuple):
    labels: list[str]
    """Of those that have rows, in order of time."""
    of_row: Array
    """[N]: indexes into `labels`."""
    full_counts: Array
    """For each, the times that it has at the data's step. Zero where that is not known."""

    @classmethod
    def of(cls, over: str, rows: Dataset, fitted: Fitted) -> Periods:
        if over == ALL:
            return cls([ALL], np.zeros(len(rows), dtype=int), np.zeros(1, dtype=int))
        axis, division = fitted.encoding.time, DIVISIONS[over]
        assert axis and rows.months is not None and rows.time is not None
        assert fitted.times is not None
        numbers, of_row = np.unique(division.numbers(rows.months), return_inverse=True)
        step = step_of(fitted.times, axis) or step_of(rows.time, axis)
        counts = [_times_in(division, number, step, axis) if step else 0 for number in numbers]
        return cls([_label(over, number) for number in numbers], of_row, np.array(counts))

    def warn_if_partial(self, period: Array, counts: Array) -> None:
        """For means of these periods [G], which are over so many times [G]."""
        is_short = counts < self.full_counts[period]
        named = []
        for short in np.unique(period[is_short]):
            its_counts = counts[period == short]
            some = "as few as " * bool(np.ptp(its_counts))
            named.append(
                f"{self.labels[short]} ({some}{its_counts.min():,} of its "
                f"{self.full_counts[short]:,} times)"
            )
        if named:
            more = f" and {len(named) - MOST_NAMED:,} more" if len(named) > MOST_NAMED else ""
            log.warning(
                f"--over: the times cover only part of {', '.join(named[:MOST_NAMED])}{more}. "
                "The means and counts are of that part; for whole periods, give all their times"
            )


def count_times(groups: Array, rows: Dataset) -> Array:
    """[G]: the distinct times of the `rows` in each of the `groups` [N]."""
    assert rows.time is not None
    pairs, _ = distinct(np.column_stack([groups, rows.time]))
    return np.bincount(pairs[:, 0].astype(int))


def _label(over: str, number: int) -> str:
    year, within = divmod(int(number), 12 // DIVISIONS[over].months)
    if over == "season":
        return f"{year:04}-{SEASONS[within]}"
    return f"{year:04}-{within + 1:02}" if over == "month" else f"{year:04}"


def _times_in(division: Division, number: int, step: TimeStep, axis: TimeAxis) -> int:
    months = division.first_months(np.array([number, number + 1]))
    start, following = calendars.month_starts(months, axis)
    return len(step.between(start, following - calendars.INSTANT))

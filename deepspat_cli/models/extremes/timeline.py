"""How the replicates lie in time: their unit, how many make a year, and which are independent."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.models.extremes.series import Block

STEPS_IN_DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 30.4, "year": 365.25}
STEP_TOLERANCE = 0.03
"""Months, and the years of the models' calendars, differ in length by less."""
LEAST_YEARS = 10
"""With fewer, their spread says too little, and a series is cut into equal parts instead."""
PARTS = 20


class Timeline(NamedTuple):
    unit: str
    """What one replicate stands for, such as `day`."""
    blocks: Array
    """[T]: runs of replicates that are taken to be independent of each other, numbered from 0."""
    per_year: float | None = None
    """The replicates in a year, where they are dated."""
    steps: Array | None = None
    """[T]: the time in steps, for a series whose replicates are its single times."""

    @classmethod
    def of(cls, data: Dataset, block: Block | None = None) -> Timeline:
        assert data.replicate is not None
        _, first_rows = np.unique(data.replicate, return_index=True)
        each_alone = np.arange(len(first_rows))
        if block == "year":
            return cls("year", each_alone, per_year=1.0)
        name = (data.encoding.replicate or "").lower()
        unit = block or (name if name in STEPS_IN_DAYS else "replicate")
        if data.time is None:
            return cls(unit, each_alone)

        times = data.time[first_rows]
        # The members of an ensemble follow each other, and time starts again with each.
        member = np.cumsum(np.diff(times, prepend=times[0]) < 0)
        step = float(np.median(np.abs(np.diff(times)))) if len(times) > 1 else 1.0
        steps = (
            None if block else np.round((times - times.min() + 2 * member * np.ptp(times)) / step)
        )
        parts = each_alone * min(PARTS, len(times)) // len(times)
        if data.months is None:
            return cls(unit, parts, steps=steps)
        months = data.months[first_rows]
        years = np.unique(np.c_[member, months // 12], axis=0, return_inverse=True)[1]
        blocks = years if years.max() + 1 >= LEAST_YEARS else parts
        unit = block or _step_name(step)
        return cls(unit, blocks, 1.0 if unit == "year" else _per_year(member, months), steps)

    def groups(self, most: int) -> list[Array]:
        """Masks [T] of whole blocks: one for each, or neighbours joined to give `most`."""
        count = self.blocks.max() + 1
        group = self.blocks * min(most, count) // count
        return [group == number for number in range(group.max() + 1)]


def _step_name(days: float) -> str:
    for name, length in STEPS_IN_DAYS.items():
        if abs(days / length - 1) < STEP_TOLERANCE:
            return name
    return f"{days * 24:.3g}-hour step" if days < 1 else f"{days:.3g}-day step"


def _per_year(member: Array, months: Array) -> float:
    """The usual count in each calendar month, summed: so April to October has 214 days."""
    seen, counts = np.unique(np.c_[member, months], axis=0, return_counts=True)
    calendar_month = seen[:, 1] % 12
    return float(sum(np.median(counts[calendar_month == m]) for m in np.unique(calendar_month)))

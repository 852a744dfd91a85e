"""`model.period`: which cycles a record shows, and whether it is long enough for a stated one.

A cycle is tested in the mean series of all sites. Each mean is regressed on a line in time and on
the mean before it, which stand for drift and memory, and the cycle must add to those.
"""

from __future__ import annotations

import numpy as np

from deepspat_cli.data.dataset import Array, Dataset, distinct
from deepspat_cli.errors import InputError
from deepspat_cli.models.gaussian.cycle import Cycle
from deepspat_cli.models.gaussian.observations import usual_step

DAYS_IN_A_YEAR = {"360_day": 360.0, "noleap": 365.0, "365_day": 365.0}
DAYS_IN_A_YEAR |= {"all_leap": 366.0, "366_day": 366.0}
YEAR, WEEK, DAY = 365.25, 7.0, 1.0
USUAL_STEPS = (365.25, 168.0, 365.25 / 7, 24.0, 12.0, 7.0, 4.0)
"""To a cycle, where times are plain numbers, which may count hours, days, weeks or months."""
LEAST_STEPS = 2.5
"""To a cycle. With two, its phase cannot be seen."""
LEAST_CYCLES = 1.5
"""In a record, for `auto` to try one of a usual period. An unusual one needs twice as many."""
MOST_PERIODS = 3
MOST_TIMES = 50_000


def automatic(data: Dataset) -> list[float]:
    """A year of dates is always tried, as the two hemispheres' cycles can cancel in a mean."""
    step, length, axis = usual_step(data), _length(data), data.encoding.time
    assert axis
    if not np.isfinite(data.values[:, 0]).any():  # as when a spec is simulated from
        return []

    def can_show(period: float) -> bool:
        return LEAST_STEPS * step <= period <= length / LEAST_CYCLES

    series = _MeanSeries(data, step)
    if axis.origin is not None:
        year = DAYS_IN_A_YEAR.get(axis.calendar, YEAR)
        periods, usual = [year] if can_show(year) else [], [WEEK, DAY]
    else:
        periods, usual = [], [1.0, *(step * np.array(USUAL_STEPS)).tolist()]
    for period in filter(can_show, usual):
        if series.gain(period, periods) > np.log(series.size) + 2:
            periods.append(period)
    if axis.origin is None and not periods and (peak := series.strongest()):
        is_clear = series.gain(peak, []) > 2 * np.log(series.size) + 4
        periods += [peak] if is_clear and can_show(peak) and can_show(2 * peak) else []
    return [float(f"{period:.8g}") for period in periods[:MOST_PERIODS]]


def check(periods: list[float], data: Dataset) -> None:
    """Refuse stated ones that the record cannot show."""
    step, length, axis = usual_step(data), _length(data), data.encoding.time

    def told(span: float) -> str:
        return f"{span:g}" + (f" day{'s' * (span != 1)}" if axis and axis.origin else "")

    for period in periods:
        if period > length + step:
            raise InputError(
                f"model.period is {told(period)}, but the record is only {told(length)} long, "
                "and must hold a whole cycle to show it; add data, or remove that period"
            )
        if period < LEAST_STEPS * step:
            raise InputError(
                f"model.period is {told(period)}, but the times are {told(step)} apart, which "
                "is too far to show that cycle; give the period in the time's unit, which for "
                "dates is the day, or remove it"
            )


def _length(data: Dataset) -> float:
    return float(np.ptp(data.times)) + usual_step(data)


class _MeanSeries:
    """Of the first response's ranks, about each site's own mean where sites are visited again."""

    def __init__(self, data: Dataset, step: float) -> None:
        data = data.take(np.isfinite(data.values[:, 0]))
        values = data.values[:, 0] / data.efforts
        ranks = np.searchsorted(np.sort(values), values) / len(values)
        _, site = distinct(data.coords)
        if len(site) > 4 * (site.max() + 1):
            ranks -= (np.bincount(site, ranks) / np.bincount(site))[site]
        self._step = max(step, float(np.ptp(data.times)) / MOST_TIMES)
        places = np.round((data.times - data.times.min()) / self._step).astype(int)
        self._places, time = np.unique(places, return_inverse=True)
        self._times = np.bincount(time, data.times) / np.bincount(time)
        self._means = np.bincount(time, ranks) / np.bincount(time)
        self.size = len(self._times)

    def gain(self, period: float, known: list[float]) -> float:
        """In log-likelihood, from a wave of this `period`, beside the cycles that are `known`."""
        cycles = [Cycle.seen_at(each, self._step, most=4) for each in known]
        without, with_it = (
            self._residuals(each) for each in (cycles, [*cycles, Cycle(period, harmonics=1)])
        )
        ratio = (without @ without + 1e-12) / (with_it @ with_it + 1e-12)
        spare = self.size - 2 * sum(cycle.harmonics for cycle in cycles) - 8
        return max(spare, 0) / 2 * float(np.log(ratio))

    def strongest(self) -> float | None:
        """The period at the peak of the periodogram."""
        padded = np.zeros(16 * (self._places[-1] + 1))
        padded[self._places[1:]] = self._residuals([])
        peak = int(np.abs(np.fft.rfft(padded)).argmax())
        return self._step * len(padded) / peak if peak else None

    def _residuals(self, cycles: list[Cycle]) -> Array:
        line = np.c_[np.ones(self.size), self._places / max(self._places[-1], 1)]
        design = np.hstack([line, *(cycle.waves(self._times) for cycle in cycles)])
        design = np.c_[design[1:], self._means[:-1]]
        return self._means[1:] - design @ np.linalg.lstsq(design, self._means[1:])[0]

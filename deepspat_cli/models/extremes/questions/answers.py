"""The questions that a fit can answer, as columns with their limits, and those that it cannot."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from deepspat_cli.backend import chunks
from deepspat_cli.data.cells import counted
from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.errors import log
from deepspat_cli.models.base import Columns
from deepspat_cli.models.extremes.dependence import DependenceModel
from deepspat_cli.models.extremes.inference.estimate import DependenceEstimate
from deepspat_cli.models.extremes.margins.table import Levels
from deepspat_cli.models.extremes.panel import Timeline
from deepspat_cli.models.extremes.questions import areas, joint, refusals, tails
from deepspat_cli.models.extremes.questions.tails import PointTails, Tails
from deepspat_cli.models.questions import Risks, Wanted
from deepspat_cli.predictive.law import INTERVAL

LIMITS = ("", "_lower", "_upper")


@dataclass(frozen=True)
class Answers(Risks):
    data: Dataset
    timeline: Timeline
    model: DependenceModel
    estimate: DependenceEstimate
    levels: Levels | None
    """None where no margins were fitted."""
    seed: int

    @property
    def is_known_everywhere(self) -> bool:
        return bool(self.levels and self.levels.margins.everywhere)

    def check(self, wanted: Wanted, of_areas: bool) -> None:
        refusals.check(self.levels and self.levels.margins, self.data, wanted, of_areas)
        if of_areas:
            refusals.check_errors(self.estimate)

    def at(self, rows: Dataset, wanted: Wanted) -> Columns:
        assert self.levels
        margins = self.levels.margins
        parts = [
            self._asked(lambda some: PointTails.at(margins, some), rows.take(part), wanted)
            for part in chunks(len(rows), tails.VERSIONS)
        ]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def of_area(self, rows: Dataset, shares: Array, wanted: Wanted) -> Columns:
        assert self.levels
        margins, sign, periods = self.levels.margins, self.levels.sign, self.levels.named_periods()
        known = refusals.known_rows(margins.at(rows))
        rows, shares = areas.thinned(rows.take(known), shares[known] / shares[known].sum())
        longest, rng = max(periods.values()), np.random.default_rng(self.seed)
        sample = areas.AreaSample.of(margins, self.model, self.estimate, rows, shares, longest, rng)
        area, points = sample.tails(rows), sample.points(rows)
        columns: Columns = {}
        for ending, period in periods.items():
            level, at_points = area.level(period), points.level(period) @ shares[:, None]
            columns |= _with_limits(f"return_level_{ending}", sign * level)
            columns |= _with_limits(f"reduction_factor_{ending}", _ratio(level, at_points))
        columns["return_period_unit"] = np.array([self.timeline.unit], object)
        return columns | self._asked(sample.tails, rows, wanted, area)

    def joint(self, points: Array, periods: Sequence[float]) -> pd.DataFrame:
        refusals.check_joint(points, periods, self.timeline)
        refusals.check_errors(self.estimate)
        per_year, unit = self.timeline.per_year, self.timeline.unit
        tables, rng = [], np.random.default_rng(self.seed)
        for period in periods:
            chance = 1 / (period * (per_year or 1))
            probability = joint.probabilities(self.model, self.estimate, points, chance, rng)
            between = _ratio(1 / (per_year or 1), probability[[0, 2, 1]])
            columns = {"period": period, "k": np.arange(1, len(points) + 1)}
            for name, values in (("probability", probability), ("return_period", between)):
                columns |= {name + end: each for end, each in zip(LIMITS, values, strict=True)}
            tables.append(pd.DataFrame(columns))
            if (is_unknown := np.isnan(probability[0])).any():
                log.warning(
                    f"for the period {period:g}, the table has only limits where k is "
                    f"{is_unknown.argmax() + 1} or more, as such events are too rare to simulate"
                )
        table = pd.concat(tables, ignore_index=True)
        return table.assign(return_period_unit="year" if per_year else unit)

    def doubts_about(self, results: Columns) -> Iterator[str]:
        for name, column in results.items():
            kind, _, value = name.rpartition("_")
            if kind == "return_period" and value != "unit" and (count := np.isinf(column).sum()):
                yield (
                    f"{value} is beyond the end point of the fitted distribution at "
                    f"{counted(count, 'target')}, or for an area beyond all that was simulated, so "
                    f"`{name}` is infinite there. That end is uncertain: report `{name}_lower`."
                )
            if kind == "risk_ratio" and (count := np.isinf(column).sum()):
                yield (
                    f"`{name}` is infinite at {counted(count, 'target')}, where {value} was beyond "
                    "the end point at the first value of the contrast. That end is uncertain: "
                    f"report `{name}_lower`."
                )

    def _asked(
        self,
        tails_at: Callable[[Dataset], Tails],
        rows: Dataset,
        wanted: Wanted,
        known: Tails | None = None,
    ) -> Columns:
        """[N] each, for `--exceed` and `--contrast`.

        rows: with the second value of any contrast. `known` are their tails.
        """
        assert self.levels
        sign, after, before = self.levels.sign, known or tails_at(rows), None
        columns: Columns = {}
        if wanted.contrast:
            before = tails_at(wanted.contrast.first(rows))
            for ending, period in self.levels.named_periods().items():
                change = sign * (after.level(period) - before.level(period))
                columns |= _with_limits(f"change_{ending}", change)
        for value in wanted.exceed:
            chance, name = after.exceedance(sign * value), f"{value:.15g}"
            at_most = chance.clip(after.resolution)
            columns |= _with_limits(f"p_{'above' if sign > 0 else 'below'}_{name}", chance, at_most)
            periods = _ratio(1, np.array([chance, at_most]))
            columns |= _with_limits(f"return_period_{name}", *periods)
            if per_year := self.timeline.per_year:
                columns |= _with_limits(f"return_period_{name}_years", *periods / per_year)
            if before:
                earlier = before.exceedance(sign * value)
                least = _ratio(chance, earlier.clip(before.resolution))
                ratio, greatest = _ratio(chance, earlier), _ratio(at_most, earlier)
                columns |= _with_limits(f"risk_ratio_{name}", ratio, least, greatest)
        return columns


def _ratio(above: Array | float, below: Array) -> Array:
    """Infinite where only what is `below` is zero, and NaN where both are."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return above / below


def _with_limits(name: str, versions: Array, *bounds: Array) -> Columns:
    """[N] each, from `versions` [V, N]. The limits hold those of any `bounds` on them too."""
    estimate = versions[0]
    ends = np.vstack([estimate, *(_interval(each[1:]) for each in (versions, *bounds))])
    is_unknown = np.isnan(ends[1:]).all(axis=0)
    values = estimate, *np.where(is_unknown, np.nan, [np.fmin.reduce(ends), np.fmax.reduce(ends)])
    return {name + end: each for end, each in zip(LIMITS, values, strict=True)}


def _interval(versions: Array) -> Array:
    """[2, N]. Some `versions` may be infinite, and NaN are passed over."""
    ordered, counts = np.sort(versions, axis=0), np.sum(~np.isnan(versions), axis=0)
    return np.take_along_axis(ordered, np.outer(INTERVAL, counts).astype(int), axis=0)

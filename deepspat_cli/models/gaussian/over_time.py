"""Means over time of groups of new rows, whose errors are drawn jointly given the observations.

This file chooses what to draw at once, and how often. `predictive/time_means.py` has the laws.
Only the rows of one group need be drawn together, so a map is drawn a few hundred places at a time.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from deepspat_cli.data.dataset import Array, Dataset, distinct
from deepspat_cli.errors import log
from deepspat_cli.models.base import Columns
from deepspat_cli.models.gaussian.inference.posterior import Posterior
from deepspat_cli.models.gaussian.matched_totals import MatchedTotals
from deepspat_cli.models.gaussian.row_laws import compact_order, slices
from deepspat_cli.models.questions import OverTime
from deepspat_cli.predictive import time_means
from deepspat_cli.predictive.averages import SampledRows
from deepspat_cli.predictive.law import Law
from deepspat_cli.predictive.time_means import AreaSample, TimeMeans
from deepspat_cli.runtime import progress

LEAST_DRAWS, MOST_DRAWS = 200, 2000
SCORES_IN_ALL = 50_000_000
"""Draws times values, new and observed, by which the draws fall from the most to the least."""
VALUES_AT_ONCE = 80_000
"""Rows times responses, whose errors are drawn in one call."""
SCORES_AT_ONCE = 21_000_000
"""In one call, with those at the observations. More are drawn in batches."""
SCORES_IN_A_PLACE = 5_000_000
"""A very long series has fewer draws, as its law takes all of its scores at once."""
SCORES_IN_A_BLOCK = 2**19
"""That go through the rows' laws together."""
LEAST_CELLS, MOST_CELLS = 100, 1500
"""Of an area, whose errors are drawn: fewer where there are many areas and times."""


class Laws(Protocol):
    """What is needed of `RowLaws`."""

    @classmethod
    def joined(cls, parts: Sequence[Any]) -> Laws: ...

    def take(self, rows: Array | slice) -> Laws: ...

    def law_at(self, rows: Array | slice) -> Law: ...


def warn_of_a_count_at_the_bound(least: float) -> None:
    log.warning(
        f"an area's mean is above {least:g} whenever any part of it may be, so "
        f"count_above_{least:g} is no count of, say, wet days at a gauge. For that, ask "
        "for points or a grid; for an area, give --exceed a value above the bound."
    )


def means(
    laws_at: Callable[[Dataset], Laws],
    posteriors: Sequence[Posterior],
    matched: MatchedTotals,
    rows: Dataset,
    groups: Array,
    weights: Array,
    asked: OverTime,
) -> Columns:
    """As `Fitted.means_over_time`, with the rows' dependence from the `posteriors`.

    There is one for each of the independent fields whose scores the law takes.
    """
    if asked.of_areas:  # an area can multiply only what is for one unit of effort
        rows = replace(rows, effort=None)
    order = _order_by_place(rows, groups)
    rows, groups = replace(rows.take(order), position=None), groups[order]
    weights = weights[order] / np.bincount(groups, weights[order])[groups]
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    rng = np.random.default_rng(posteriors[0].solver.seed)
    edges = np.r_[starts, len(rows)]
    job = _Job(rows, edges, weights, _laws(laws_at, rows), posteriors, matched, asked, rng)
    each = [asked.columns(part) for part in (job.in_areas() if asked.of_areas else job.at_places())]
    back = np.argsort(groups[starts])
    return {name: np.concatenate([part[name] for part in each])[back] for name in each[0]}


@dataclass(frozen=True)
class _Job:
    rows: Dataset
    """Group after group."""
    edges: Array
    """[G + 1]: where each group's rows begin, and the last one's end."""
    weights: Array
    laws: Laws
    posteriors: Sequence[Posterior]
    matched: MatchedTotals
    asked: OverTime
    rng: np.random.Generator

    def at_places(self) -> Iterator[TimeMeans]:
        sizes, exceed = np.diff(self.edges), self.asked.exceed
        affordable = SCORES_IN_A_PLACE // (sizes.max() * self._responses)
        draws = self._draws(len(self.rows), min(MOST_DRAWS, affordable))
        for chunk in self._chunks(sizes):
            first = self.edges[chunk.start]
            scores = self._scores(np.arange(first, self.edges[chunk.stop]), draws)
            for block in _runs(sizes[chunk], SCORES_IN_A_BLOCK // (draws * self._responses)):
                groups = chunk[block]
                rows = slice(self.edges[groups.start], self.edges[groups.stop])
                yield time_means.at_places(
                    self.laws.law_at(rows),
                    scores[:, rows.start - first : rows.stop - first].astype(float),
                    sizes[groups],
                    self.weights[rows],
                    exceed,
                    self.rng,
                )

    def in_areas(self) -> Iterator[TimeMeans]:
        assert self.rows.time is not None
        each = [self.laws.law_at(part).moments() for part in slices(self.rows)]
        row_means = np.vstack([moments.mean for moments in each])
        row_sds = np.vstack([moments.sd for moments in each])
        groups = [np.arange(start, stop) for start, stop in pairwise(self.edges)]
        times = [np.unique(self.rows.time[rows], return_inverse=True)[1] for rows in groups]
        areal_values = self._responses * sum(time.max() + 1 for time in times)
        cells = int(np.clip(VALUES_AT_ONCE // areal_values, LEAST_CELLS, MOST_CELLS))
        sampled = [
            self._sample(rows, time, row_sds[rows], cells)
            for rows, time in zip(groups, times, strict=True)
        ]
        sizes = np.array([len(rows) for rows, _ in sampled])
        draws = self._draws(sizes.sum(), MOST_DRAWS)
        for chunk in self._chunks(sizes):
            scores = self._scores(np.concatenate([sampled[group][0] for group in chunk]), draws)
            by_group = np.split(scores, np.cumsum(sizes[chunk])[:-1], axis=1)
            for group, its_scores in zip(chunk, by_group, strict=True):
                (drawn, sample), rows, time = sampled[group], groups[group], times[group]
                time_weights = np.bincount(time, self.weights[rows])
                sums = _sums_by(time, self.weights[rows, None] * row_means[rows])
                of_area = time_means.in_an_area(
                    self.laws.take(drawn).law_at,
                    its_scores,
                    sample,
                    sums / time_weights[:, None],
                    time_weights,
                    self.asked.exceed,
                )
                error = self.matched.error_of_mean(self.rows.take(rows), self.weights[rows])
                yield of_area.widened(error, self.rng) if error else of_area

    @property
    def _responses(self) -> int:
        return self.rows.values.shape[1]

    def _draws(self, rows: int, most: int) -> int:
        values = rows * self._responses + self.posteriors[0].observations.size
        affordable = min(most, SCORES_IN_ALL // values)
        return self.asked.draws or int(max(affordable, LEAST_DRAWS))

    def _chunks(self, sizes: Array) -> Iterator[range]:
        """The groups to draw at once, given how many rows of each are drawn."""
        runs = _runs(sizes, VALUES_AT_ONCE // self._responses)
        for done, run in enumerate(runs, 1):
            yield range(run.start, run.stop)
            progress.report("draws over time", done, len(runs), "parts")

    def _sample(self, rows: Array, time: Array, sds: Array, count: int) -> tuple[Array, AreaSample]:
        """Of an area's `rows`, those of at most `count` cells."""
        cell, weights = distinct(self.rows.coords[rows])[1], self.weights[rows]
        cell_sds = _sums_by(cell, sds) / np.bincount(cell)[:, None]
        chosen = SampledRows.of(np.bincount(cell, weights), cell_sds, count)
        number = np.full(len(cell_sds), -1)
        number[chosen.rows] = np.arange(len(chosen.rows))
        is_drawn = number[cell] >= 0
        cell = number[cell[is_drawn]]
        weights = weights[is_drawn] / chosen.chances[cell]
        return rows[is_drawn], AreaSample(cell, time[is_drawn], weights, chosen.chances)

    def _scores(self, rows: Array, draws: int) -> Array:
        """Those of each field, side by side along the last axis."""
        each = [self._scores_of(posterior, rows, draws) for posterior in self.posteriors]
        return each[0] if len(each) == 1 else np.concatenate(each, axis=-1)

    def _scores_of(self, posterior: Posterior, rows: Array, draws: int) -> Array:
        """[draws, n, P]: joint draws of the errors, each with a mean of zero and an sd of one.

        The draws' own mean and sd are used, which takes out noise and needs no kriging variance.
        """
        new = posterior.at(self.rows.take(rows))
        size = new.observations.size + posterior.observations.size
        errors = np.empty((draws, len(rows), self._responses), np.float32)
        for batch in np.array_split(errors, min(draws, -(-draws * size // SCORES_AT_ONCE))):
            batch[:] = posterior.error_draws(new, len(batch), self.rng)
        errors -= errors.mean(axis=0)
        sd = errors.std(axis=0)
        return np.divide(errors, sd, out=errors, where=sd > 0)


def _order_by_place(rows: Dataset, groups: Array) -> Array:
    """[N]: group after group, with those of one place together.

    It depends on the rows alone, and not on their order or on the groups' numbers.
    """
    by_time = rows.sorted().positions
    _, first_rank, group = np.unique(groups[by_time], return_index=True, return_inverse=True)
    first = rows.take(by_time[first_rank])
    replicate = [] if first.replicate is None else [first.replicate]
    group_order = np.lexsort([first_rank, *first.coords.T[::-1], *replicate])
    return by_time[np.argsort(np.argsort(group_order)[group], kind="stable")]


def _laws(laws_at: Callable[[Dataset], Laws], rows: Dataset) -> Laws:
    order, parts, each = compact_order(rows), slices(rows), []
    for done, part in enumerate(parts, 1):
        each.append(laws_at(rows.take(order[part])))
        progress.report("predict", done, len(parts), "parts")
    return each[0].joined(each).take(np.argsort(order))


def _runs(sizes: Array, most: int) -> list[slice]:
    """Runs of whole groups with these `sizes`, each of about the same size and `most` rows."""
    count = -(-sizes.sum() // max(most, 1))
    run = (np.cumsum(sizes) - sizes) * count // sizes.sum()
    edges = [*np.flatnonzero(np.diff(run, prepend=-1)).tolist(), len(sizes)]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def _sums_by(labels: Array, values: Array) -> Array:
    """[labels, P], for `values` [n, P]."""
    return np.column_stack([np.bincount(labels, column) for column in values.T])

"""`model.totals: matched`: factors on the predicted means, with which left-out ones add up.

A likelihood minds the bulk of each law, so under a family or a link that is not quite right the
means can all be too high or too low. The ratio of the observed total to that of the left-out means
measures this whatever the cause. With it, a total is a survey's ratio estimator, which needs only
that the rows are spread as the targets are.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array, Dataset, distinct
from deepspat_cli.predictive.law import Moments

LEAST_POSITIVE = 10
"""Fewer values give no ratio to go by."""
GREATEST_FACTOR = 2.0
"""A model that is further off is past mending, and the verdict says so."""


class Match(NamedTuple):
    factor: float = 1.0
    error: float = 0.0
    """The sd of its logarithm that the model does not know of: from rows that scatter more than
    their family allows."""

    @classmethod
    def of(cls, rows: Dataset, left_out: Moments, share: float) -> Match:
        """share: that these `rows` are of all. The noise of so sampling them is not followed."""
        observed = rows.values[:, 0]
        # One wild mean, as at an outlying covariate, must not lower all the others.
        highest = np.max(observed / rows.efforts) * rows.efforts
        means = np.fmin(left_out.mean[:, 0], highest)
        total, log_ratio = observed.sum(), np.log(observed.sum() / means.sum())
        scatter = np.sum((observed - np.exp(log_ratio) * means) ** 2) / total**2
        expected = np.sum(np.fmin(left_out.sd_obs[:, 0], highest) ** 2) / means.sum() ** 2
        excess = share * max(0.0, scatter - expected)
        is_real = 1 - (1 - share) * scatter / max(log_ratio**2, np.finfo(float).eps)
        factor = np.exp(log_ratio * max(0.0, is_real)).clip(1 / GREATEST_FACTOR, GREATEST_FACTOR)
        return cls(float(factor), float(np.sqrt(excess)))


class MatchedTotals(NamedTuple):
    overall: Match = Match()
    of_times: dict[str, Match] = {}
    """Where the time is a factor of the trend, so that each has a level of its own."""

    @classmethod
    def of(cls, rows: Dataset, left_out: Moments, share: float) -> MatchedTotals:
        def is_enough(chosen: Array | slice) -> bool:
            return bool(np.sum(rows.values[chosen] > 0) >= LEAST_POSITIVE)

        if not is_enough(slice(None)):
            return cls()
        of_times = {
            time: Match.of(rows.take(chosen), left_out.take(chosen), share)
            for time, chosen in _rows_of_times(rows).items()
            if is_enough(chosen)
        }
        return cls(Match.of(rows, left_out, share), of_times)

    @classmethod
    def from_facts(cls, facts: list[Any] | None) -> MatchedTotals:
        """As JSON has stored it."""
        if facts is None:
            return cls()
        overall, of_times = facts
        return cls(Match(*overall), {time: Match(*match) for time, match in of_times.items()})

    def at(self, rows: Dataset) -> tuple[Array, Array]:
        """[N] each: the factors and their errors."""
        matches = np.tile(self.overall, (len(rows), 1))
        for time, chosen in _rows_of_times(rows).items() if self.of_times else ():
            matches[chosen] = self.of_times.get(time, self.overall)
        return matches[:, 0], matches[:, 1]

    def error_of_mean(self, rows: Dataset, weights: Array) -> float:
        """As `Match.error`, for `weights` that sum to one. Each match errs on its own."""
        matches, match = distinct(np.column_stack(self.at(rows)))
        return float(np.linalg.norm(np.bincount(match, weights) * matches[:, 1]))

    def told(self) -> str:
        """The factors, for a table."""
        factors = [match.factor for match in self.of_times.values()]
        of_times = f", and {min(factors):.2f} to {max(factors):.2f} by time" if factors else ""
        return f"{self.overall.factor:.2f}{of_times}"


def _rows_of_times(rows: Dataset) -> dict[str, Array]:
    time = rows.encoding.time_factor
    return rows.rows_of_levels(time) if time else {}

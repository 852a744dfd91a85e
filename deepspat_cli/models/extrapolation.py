"""Covariates far beyond the values, or the combinations, that a model was fitted on."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.models.applicability import Applicability
from deepspat_cli.predictive.transform import Span

REACH = 0.2
"""How far beyond its fitted range a covariate may lie, as a share of that range."""
MOST_TOLD = 3
USUAL_SHARE = 0.02
"""Of targets just like the data, so many may by chance be outside the area of applicability."""


class CovariateRanges:
    def __init__(self, fitted: Dataset, applicability: Applicability | None = None) -> None:
        self.applicability = applicability
        self._unseen = {
            name: [level for level, rows in fitted.rows_of_levels(name).items() if not rows.any()]
            for name in fitted.encoding.levels.keys() & fitted.encoding.all_covariates
        }
        """The levels that no fitted row has, as where validation has held them all out."""
        self._ranges = {
            name: Span(float(values.min()), float(values.max()))
            for name, values in fitted.numeric_covariates().items()
        }

    def outside(self, rows: Dataset) -> Array:
        """[N]: whether any covariate of a row is far beyond its range, or all together are."""
        return self._beyond_a_range(rows) | self._is_unlike(rows)

    def _is_unlike(self, rows: Dataset) -> Array:
        if self.applicability is None or not len(rows):
            return np.zeros(len(rows), dtype=bool)
        return self.applicability.dissimilarity(rows) > 1

    def _beyond_a_range(self, rows: Dataset) -> Array:
        outside = np.zeros(len(rows), dtype=bool)
        for name, values in rows.numeric_covariates().items():
            outside |= self._is_far(name, values)
        for name, levels in self._unseen.items():
            masks = rows.rows_of_levels(name) if levels else {}
            for level in levels:
                outside |= masks[level]
        return outside

    def doubts(self, rows: Dataset, among: int | None = None) -> Iterator[str]:
        """One for each covariate that is far beyond its range at some of `rows`, and one for
        their combinations.

        among: how many targets there are, if those that are known to be inside are left out.
        """
        count = among or len(rows)
        unlike = self._is_unlike(rows.take(~self._beyond_a_range(rows))).sum()
        if unlike > USUAL_SHARE * count:
            yield (
                f"at {unlike:,} of {count:,} targets the covariates combine as they do at no "
                "fitted row, though each is near its fitted range. The trend is a guess there, and "
                "the intervals may be too narrow. `extrapolated` marks them; to mend that, sample "
                "some of those places."
            )
        beyond = {
            name: far
            for name, values in rows.numeric_covariates().items()
            if len(far := values[self._is_far(name, values)])
        }
        names = sorted(beyond, key=lambda name: -len(beyond[name]))
        for name in names[:MOST_TOLD]:
            (low, high), far = self._ranges[name], beyond[name]
            farthest = far[np.abs(far - (low + high) / 2).argmax()]
            yield (
                f"'{name}' was fitted on {low:.6g} to {high:.6g}, and lies far beyond that at "
                f"{len(far):,} of {count:,} targets, as far as {farthest:.6g}. The data say "
                "nothing of its effect there, so do not rely on those results or on any sum of "
                "them. Check its unit, or leave those targets out."
            )
        if others := names[MOST_TOLD:]:
            yield f"fewer targets lie far beyond the fitted range of {', '.join(map(repr, others))}"

    def _is_far(self, name: str, values: Array) -> Array:
        low, high = self._ranges[name]
        margin = REACH * (high - low)
        return (values < low - margin) | (values > high + margin)

"""The area of applicability (Meyer and Pebesma, 2021): covariates like some that were fitted.

Each covariate is standardised, and weighted by how much it matters. A row is outside if it is
farther from every fitted row than those are from each other.
"""

from __future__ import annotations

import numpy as np

from deepspat_cli.backend import chunks
from deepspat_cli.data.dataset import Array, Dataset, distinct

MOST_ROWS = 2000
"""Every target is compared with each, since a search tree is slow in many dimensions."""
SAMPLE = 50_000
"""From which that many distinct ones are taken."""
LEAST_REACH = 0.5
"""In weighted sds. However dense the data are, a trend carries so far."""
SAME = 1e-12
"""A squared distance that is rounding error."""
COVERED = 0.995
"""Of the fitted rows themselves. Their boxplot's whisker alone would leave out one in twenty."""


class Applicability:
    def __init__(self, fitted: Dataset, influence: Array) -> None:
        """influence: of each of the trend's covariates, in any unit."""
        fitted = fitted.take(np.random.default_rng(0).permutation(len(fitted))[:SAMPLE])
        columns, owner = fitted.covariates_by_level()
        spread = np.sqrt(np.bincount(owner, columns.var(axis=0))).clip(1e-150)
        weights = influence / (np.linalg.norm(influence) or 1.0)
        self._centre, self._scales = columns.mean(axis=0), (weights / spread)[owner]
        points, _ = distinct(self._points(fitted))
        self._known = np.random.default_rng(0).permutation(points)[:MOST_ROWS]
        self._reach = LEAST_REACH
        if len(points) > 1:
            apart = self._distances(self._known, left_out=True)
            low, high, most = np.quantile(apart, [0.25, 0.75, COVERED])
            self._reach = max(high + 1.5 * (high - low), most, LEAST_REACH)

    def dissimilarity(self, rows: Dataset, left_out: bool = False) -> Array:
        """[N]: the distance to the nearest fitted row, which is one at the edge of the area.

        left_out: the rows were fitted, and are measured from the others.
        """
        return self._distances(self._points(rows), left_out) / self._reach

    def _points(self, rows: Dataset) -> Array:
        return (rows.covariates_by_level()[0] - self._centre) * self._scales

    def _distances(self, points: Array, left_out: bool) -> Array:
        known = np.vstack([-2 * self._known.T, np.sum(self._known**2, axis=1)])
        nearest = np.empty(len(points))
        for part in chunks(len(points), len(self._known)):
            own = np.sum(points[part] ** 2, axis=1)
            squares = np.c_[points[part], np.ones(len(own))] @ known  # less `own`
            if left_out and len(self._known) > 1:
                squares[squares + own[:, None] < SAME] = np.inf
            nearest[part] = squares.min(axis=1) + own
        return np.sqrt(nearest.clip(0))

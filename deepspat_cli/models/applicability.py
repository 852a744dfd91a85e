"""The area of applicability (Meyer and Pebesma, 2021): covariates like some that were fitted.

Each covariate is standardised, and weighted by how much it matters. A row is outside if it is
farther from every fitted row than those are from each other.
"""

from __future__ import annotations

import numpy as np

from deepspat_cli.data.dataset import Array, Dataset, distinct
from deepspat_cli.geometry.neighbors import Index

MOST_ROWS = 20_000
NEGLIGIBLE = 0.03
"""A weight, as a share of the greatest. Leaving such covariates out speeds the search."""
LEAST_REACH = 0.5
"""In weighted sds. However dense the data are, a trend carries so far."""
COVERED = 0.995
"""Of the fitted rows themselves. Their boxplot's whisker alone would leave out one in twenty."""


class Applicability:
    def __init__(self, fitted: Dataset, influence: Array) -> None:
        """influence: of each of the trend's covariates, in any unit."""
        fitted = fitted.take(np.random.default_rng(0).permutation(len(fitted))[:MOST_ROWS])
        columns, owner = fitted.covariates_by_level()
        spread = np.sqrt(np.bincount(owner, columns.var(axis=0))).clip(1e-150)
        weights = influence / (np.linalg.norm(influence) or 1.0)
        self._used = (weights >= NEGLIGIBLE * weights.max())[owner]
        self._scales = (weights / spread)[owner][self._used]
        points, _ = distinct(self._points(fitted))
        self._index, self._reach = Index(points), LEAST_REACH
        if len(points) > 1:
            apart = self._index.distances(points, rank=2)
            low, high, most = np.quantile(apart, [0.25, 0.75, COVERED])
            self._reach = max(high + 1.5 * (high - low), most, LEAST_REACH)

    def dissimilarity(self, rows: Dataset, left_out: bool = False) -> Array:
        """[N]: the distance to the nearest fitted row, which is one at the edge of the area.

        left_out: the rows were fitted, and are measured from the others.
        """
        return self._index.distances(self._points(rows), 1 + left_out) / self._reach

    def _points(self, rows: Dataset) -> Array:
        return rows.covariates_by_level()[0][:, self._used] * self._scales

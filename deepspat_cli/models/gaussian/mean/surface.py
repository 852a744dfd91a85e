"""A smooth function of all the covariates: the leading eigenfunctions of a Matern over them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from deepspat_cli.backend import chunks
from deepspat_cli.data.dataset import Array, Dataset, distinct
from deepspat_cli.models.gaussian.mean.ranks import Ranks

LANDMARKS = 300
"""The rows from which Nystrom's method finds the eigenfunctions."""
MOST_FUNCTIONS, KEPT_VARIANCE = 48, 0.9999


class Surface(NamedTuple):
    """A `Basis`."""

    ranks: Ranks
    scales: Array
    """[C]: one over the range in each of the columns of `ranks`."""
    landmarks: Array  # [M, C], times the scales
    projection: Array  # [M, k]
    centre: Array  # [k]
    variances: Array
    """[k]: the eigenvalues, where the Matern has a variance of one."""

    @classmethod
    def of(cls, data: Dataset, ranks: Ranks, scales: Array, rng: np.random.Generator) -> Surface:
        """The functions have a mean of zero and a variance of one over the landmarks."""
        points, _ = distinct(ranks(data) * scales)
        landmarks = rng.permutation(points)[:LANDMARKS]
        covariance = matern(cdist(landmarks, landmarks))
        means = covariance.mean(axis=0)
        variances, axes = np.linalg.eigh(covariance - means - means[:, None] + means.mean())
        variances, axes = variances[::-1], axes[:, ::-1]
        needed = 1 + np.searchsorted(np.cumsum(variances), KEPT_VARIANCE * variances.sum())
        kept = slice(min(needed, MOST_FUNCTIONS))
        projection = axes[:, kept] * np.sqrt(len(landmarks)) / variances[kept]
        variances = variances[kept] / len(landmarks)
        return cls(ranks, scales, landmarks, projection, means @ projection, variances)

    @property
    def shares(self) -> Array:
        return self.variances / self.variances.sum()

    @property
    def names(self) -> list[str]:
        return [f"trend:smooth_{number + 1}" for number in range(len(self.shares))]

    def at(self, data: Dataset) -> Array:
        return self._projected(self.ranks(data) * self.scales, self.projection) - self.centre

    def unexplained(self, data: Dataset) -> Array:
        """[N]: the Matern's variance that the functions lack, as a share of theirs.

        The nugget has what they lack at the data. This is the rest, where the data are thin.
        """
        of_rows, usual = map(self._lacking, (self.ranks(data) * self.scales, self.landmarks))
        return (of_rows - usual.mean()).clip(0) / self.variances.sum()

    def _lacking(self, points: Array) -> Array:
        """[N]: that variance, less a constant."""
        average = np.full(len(self.landmarks), 1 / len(self.landmarks))
        projected = self._projected(points, np.c_[average, self.projection])
        return -2 * projected[:, 0] - (projected[:, 1:] - self.centre) ** 2 @ self.variances

    def _projected(self, points: Array, projection: Array) -> Array:
        result = np.empty((len(points), projection.shape[1]))
        for part in chunks(len(points), len(self.landmarks)):
            result[part] = matern(cdist(points[part], self.landmarks)) @ projection
        return result


def matern(distances: Array) -> Array:
    """With a smoothness of 3/2."""
    return (1 + distances) * np.exp(-distances)

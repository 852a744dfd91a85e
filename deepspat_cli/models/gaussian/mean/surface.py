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
MOST_FUNCTIONS, KEPT_VARIANCE = 48, 0.998


class Surface(NamedTuple):
    """A `Basis`."""

    ranks: Ranks
    scales: Array
    """[C]: one over the range in each of the columns of `ranks`."""
    landmarks: Array  # [M, C], times the scales
    projection: Array  # [M, k]
    centre: Array  # [k]
    shares: Array  # [k]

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
        shares = variances[kept] / variances[kept].sum()
        return cls(ranks, scales, landmarks, projection, means @ projection, shares)

    @property
    def names(self) -> list[str]:
        return [f"trend:smooth_{number + 1}" for number in range(len(self.shares))]

    def at(self, data: Dataset) -> Array:
        points, basis = self.ranks(data) * self.scales, np.empty((len(data), len(self.shares)))
        for part in chunks(len(data), len(self.landmarks)):
            basis[part] = matern(cdist(points[part], self.landmarks)) @ self.projection
        return basis - self.centre


def matern(distances: Array) -> Array:
    """With a smoothness of 3/2."""
    return (1 + distances) * np.exp(-distances)

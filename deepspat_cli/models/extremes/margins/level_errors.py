"""The error of a return level, where the errors of its three parameters are jointly normal.

At the reduced variate y of its period, a level is

    location + exp(log scale) (exp(shape y) - 1) / shape.

So the location's error passes to it unchanged, and those of the scale and the shape skew it
upwards, the more so the longer the period. The limits are the least and the greatest level among
the parameters within 1.96 standard errors of the estimates. That is the profile likelihood's
interval for normal errors, and like any one law's levels, its ends rise with the period.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.margins.distributions import SiteParameters

GREATEST_SD = np.array([np.inf, 2.0, 1.0])
"""Of each parameter. With such an error nothing is known, and a greater one would overflow."""
STEPS = 7
"""Of the search for a limit. Each about halves the angle to it, whose square is the shortfall."""


class LevelErrors(NamedTuple):
    """Of the levels of N laws."""

    estimates: Array  # [3, N]
    root: Array
    """[3, 3, N]: takes three standard normal deviates to the errors of the parameters."""
    reduced: Array  # [N]

    @classmethod
    def of(cls, estimates: SiteParameters, covariance: Array, reduced: Array) -> LevelErrors:
        root = _triangular_root(covariance.transpose(1, 2, 0))
        excess = np.linalg.norm(root, axis=1) / GREATEST_SD[:, None]
        return cls(np.array(estimates), root / excess.clip(min=1)[:, None], reduced)

    def limit(self, radius: float) -> Array:
        """[N]: the greatest level with deviates of this length or, if it is negative, the least.

        There the deviates point along the level's gradient. Half steps keep them from swinging.
        """
        direction = np.zeros_like(self.estimates)
        for _ in range(STEPS):
            direction = _of_length_one(direction + self._steepest(radius * direction))
        return self._parameters(radius * direction).unreduced(self.reduced)

    def _parameters(self, deviates: Array) -> SiteParameters:
        return SiteParameters(*(self.estimates + np.sum(self.root * deviates, axis=1)))

    def _steepest(self, deviates: Array) -> Array:
        """[3, N]: the direction in which the level rises fastest."""
        gradient = self._parameters(deviates).unreduced_gradient(self.reduced)
        return _of_length_one(np.sum(self.root * gradient[:, None], axis=0))


def _triangular_root(covariance: Array) -> Array:
    """[3, 3, N]: Cholesky's from the shape backwards, for a `covariance` that may be singular."""
    root = np.zeros_like(covariance)
    for k in reversed(range(3)):
        variance = covariance[k, k]
        root[:, k] = covariance[:, k] / np.sqrt(np.where(variance > 0, variance, np.inf))
        covariance = covariance - root[:, None, k] * root[None, :, k]
    return root


def _of_length_one(vectors: Array) -> Array:
    lengths = np.linalg.norm(vectors, axis=0)
    return vectors / np.where(lengths > 0, lengths, 1)

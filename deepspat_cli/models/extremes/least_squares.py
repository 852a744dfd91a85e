"""Weighted least squares: the sum over pairs of (theta - empirical)^2 / empirical."""

from __future__ import annotations

import numpy as np

from deepspat_cli.backend import Tensor, chunks, compiled, constant, tf
from deepspat_cli.covariance.variogram import Semivariogram, extremal_coefficient
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.criterion import (
    Criterion,
    Residuals,
    sampled,
    summed,
    weighted_log_gamma,
)
from deepspat_cli.models.extremes.pairs import Madogram, Pairs, influence


class LeastSquares(Criterion):
    def __init__(self, pairs: Pairs, empirical: Array, madogram: Madogram | None) -> None:
        """Without the `madogram` that gave them, the `empirical` values have no replicates."""
        known = np.isfinite(empirical)
        self._pairs, self._empirical, self._madogram = pairs.take(known), empirical[known], madogram
        self._chunks = [self._chunk(part) for part in chunks(self._pairs.size, 8)]
        self.replicated = madogram is not None

    def evaluate(self, variogram: Semivariogram) -> tuple[Tensor, Tensor]:
        return summed(_evaluate(variogram, *chunk) for chunk in self._chunks)

    def scores(self, variogram: Semivariogram) -> Array:
        if self._madogram is None:
            return self._site_scores(variogram)
        values, shares = constant(self._madogram.values), self._madogram.shares
        parts = chunks(self._pairs.size, len(values))
        return np.asarray(sum(_scores(variogram, values, shares, *self._chunk(p)) for p in parts))

    def residuals(self, variogram: Semivariogram) -> Residuals:
        sample = sampled(self._pairs.size)
        first, second, empirical = self._chunk(sample)
        _, rate = _coefficient(variogram, first, second)
        curvature = 2 * rate**2 / empirical * (self._pairs.size / len(sample))
        return weighted_log_gamma(first, second, curvature)

    def _site_scores(self, variogram: Semivariogram) -> Array:
        """In place of replicates: pairs that share a site are taken to err together."""
        first, second = self._pairs
        stars = (np.flatnonzero((first == s) | (second == s)) for s in range(len(variogram.points)))
        return np.array([_evaluate(variogram, *self._chunk(star))[1] for star in stars])

    def _chunk(self, index: Array | slice) -> list[Tensor]:
        return [*self._pairs.take(index).tensors(), constant(self._empirical[None, index])]


def _coefficient(variogram: Semivariogram, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """theta, and its derivative in the log semivariogram."""
    log_gamma = variogram.log_gamma(first, second)
    rate = tf.exp(log_gamma / 2 - tf.exp(log_gamma) / 4) / (2 * np.sqrt(np.pi))
    return extremal_coefficient(log_gamma), rate


@compiled
def _evaluate(
    variogram: Semivariogram, first: Tensor, second: Tensor, empirical: Tensor
) -> tuple[Tensor, Tensor]:
    theta, rate = _coefficient(variogram, first, second)
    relative = theta / empirical - 1
    gradient = variogram.pull_back(first, second, 2 * relative * rate)[0]
    return tf.reduce_sum(tf.square(relative) * empirical), gradient


@compiled
def _scores(
    variogram: Semivariogram,
    values: Tensor,
    shares: bool,
    first: Tensor,
    second: Tensor,
    empirical: Tensor,
) -> Tensor:
    theta, rate = _coefficient(variogram, first, second)
    in_empirical = -2 * rate * theta / tf.square(empirical)
    slope = in_empirical * influence(values, shares, first, second)
    return variogram.pull_back(first, second, slope)

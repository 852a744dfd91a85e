"""The Brown-Resnick pairwise likelihood, of all replicates or of a random part of each.

For unit Frechet x <= y let a = sqrt(2 gamma), u = a / 2 + log(y / x) / a and v = a - u. Then

    density = phi(v) (Phi(u) M(v) + x / a) exp(-Phi(u) / x - Phi(v) / y) / (x y)^2,

where M = Phi / phi is Mills' ratio. Only phi(v) can underflow, and its logarithm is explicit.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, chunks, compiled, constant, fused, tf
from deepspat_cli.covariance.variogram import Semivariogram
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.criterion import (
    SAMPLED_TERMS,
    Criterion,
    Residuals,
    summed,
    weighted_log_gamma,
)
from deepspat_cli.models.extremes.pair_sample import PairSample
from deepspat_cli.models.extremes.pairs import Pairs

INDEPENDENT = 50.0
"""The value of a beyond which a pair is independent to rounding error."""
SERIES_BELOW = -25.0
"""Where Mills' ratio changes to its asymptotic series."""
KEPT_TERMS = 2**24
"""Terms beyond this many are gathered again at each evaluation."""
FUSE_ABOVE = 500_000


class Terms(NamedTuple):
    """R replicates by B pairs. The indexes are [1, B] where the replicates share their pairs."""

    first: Tensor
    second: Tensor
    low: Tensor
    """log x, or NaN where a value is missing."""
    high: Tensor


class Pairwise(Criterion):
    def __init__(self, frechet: Array, pairs: Pairs, fraction: float, seed: int) -> None:
        """Each replicate of `frechet` [T, S] draws its own `fraction` of `pairs`."""
        self._logs, self._pairs, self._seed = np.log(frechet), pairs, seed
        self._each = max(1, round(fraction * pairs.size))
        self._sample = PairSample(pairs.size, self._each, len(frechet), seed)
        count = len(frechet) * self._each
        self._fuse = count > FUSE_ABOVE
        self._parts = chunks(self._each, 8 * len(frechet))
        self._terms = functools.cache(self._gather) if count <= KEPT_TERMS else self._gather

    def evaluate(self, variogram: Semivariogram) -> tuple[Tensor, Tensor]:
        shared = self._each == self._pairs.size
        return summed(_evaluate(variogram, terms, self._fuse, shared) for terms in self._chunks())

    def mean_log_likelihood(self, variogram: Semivariogram) -> float:
        count = sum(np.isfinite(terms.low).sum() for terms in self._chunks())
        return -float(self.evaluate(variogram)[0]) / count if count else math.nan

    def scores(self, variogram: Semivariogram) -> Array:
        return np.asarray(sum(_scores(variogram, terms, self._fuse) for terms in self._chunks()))

    def residuals(self, variogram: Semivariogram) -> Residuals:
        """Each term is a true likelihood, so its squared score estimates its curvature."""
        count, rng = len(self._logs) * self._each, np.random.default_rng(self._seed)
        width = max(1, 8 * SAMPLED_TERMS // len(self._logs))
        index = rng.choice(self._pairs.size, min(width, self._pairs.size), replace=False)
        terms = self._at(index[None])
        squares = np.square(_losses(variogram.log_gamma(*terms[:2]), *terms[2:])[1])
        return weighted_log_gamma(*terms[:2], squares.sum(axis=0) * count / squares.size)

    def _chunks(self) -> Iterator[Terms]:
        return (self._terms(part.start, part.stop) for part in self._parts)

    def _gather(self, start: int, stop: int) -> Terms:
        return self._at(self._sample.chosen(start, stop))

    def _at(self, index: Array) -> Terms:
        pairs = self._pairs.take(index)
        a, b = (np.take_along_axis(self._logs, sites, axis=1) for sites in pairs)
        first, second = pairs.tensors()
        return Terms(first, second, constant(np.minimum(a, b)), constant(np.maximum(a, b)))


def _losses(log_gamma: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """The negative log density, and its derivative in `log_gamma`. Both are 0 where missing."""
    a = tf.minimum(math.sqrt(2) * tf.exp(log_gamma / 2), INDEPENDENT)
    x, y = tf.exp(low), tf.exp(high)
    u = a / 2 + (high - low) / a
    v = a - u
    cdf_u, cdf_v = (tf.math.erfc(-z / math.sqrt(2)) / 2 for z in (u, v))
    log_pdf = -(v * v + math.log(2 * math.pi)) / 2
    pdf, s = tf.exp(log_pdf), 1 / (v * v)
    series = (s * (1 - 3 * s * (1 - 5 * s * (1 - 7 * s))) - 1) / v
    bracket = cdf_u * tf.where(v < SERIES_BELOW, series, cdf_v / pdf) + x / a
    loss = cdf_u / x + cdf_v / y + 2 * (low + high) - log_pdf - tf.math.log(bracket)
    slope = a * pdf / y - (v * cdf_v * x / y + u * cdf_u - x * (u * v + 1) / a) / bracket
    missing, zero = tf.math.is_nan(low), constant(0.0)
    return tf.where(missing, zero, loss), tf.where(missing, zero, slope / 2)


_fused_losses = fused(_losses)


def _at(variogram: Semivariogram, terms: Terms, fuse: bool) -> tuple[Tensor, Tensor]:
    losses = _fused_losses if fuse else _losses
    return losses(variogram.log_gamma(terms.first, terms.second), terms.low, terms.high)


@compiled
def _evaluate(
    variogram: Semivariogram, terms: Terms, fuse: bool, shared: bool
) -> tuple[Tensor, Tensor]:
    loss, slope = _at(variogram, terms, fuse)
    if shared:
        slope = tf.reduce_sum(slope, 0, keepdims=True)
    gradient = variogram.pull_back(terms.first, terms.second, slope)
    return tf.reduce_sum(loss), tf.reduce_sum(gradient, 0)


@compiled
def _scores(variogram: Semivariogram, terms: Terms, fuse: bool) -> Tensor:
    return variogram.pull_back(terms.first, terms.second, _at(variogram, terms, fuse)[1])

"""The Brown-Resnick pairwise likelihood, of all replicates or of a random part of each.

For unit Frechet x <= y let a = sqrt(2 gamma), u = a / 2 + log(y / x) / a and v = a - u. Then

    density = phi(v) (Phi(u) M(v) + x / a) exp(-Phi(u) / x - Phi(v) / y) / (x y)^2,

where M = Phi / phi is Mills' ratio. Only phi(v) can underflow, and its logarithm is explicit.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, chunks, compiled, constant, fused, tf, worth_fusing
from deepspat_cli.covariance.variogram import Semivariogram
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.criteria.criterion import (
    ENTRIES_PER_TERM,
    SAMPLED_TERMS,
    Criterion,
    Evaluation,
    pair_sensitivity,
    summed,
)
from deepspat_cli.models.extremes.criteria.pair_sample import PairSample
from deepspat_cli.models.extremes.dependence.pairs import PairIndex, Pairs
from deepspat_cli.runtime.shards import WHOLE, Share

INDEPENDENT = 50.0
"""The value of a beyond which a pair is independent to rounding error."""
SERIES_BELOW = -25.0
"""Where Mills' ratio changes to its asymptotic series, well before phi(v) underflows."""
KEPT_TERMS = 2**24
"""Terms beyond this many are gathered again at each evaluation, to bound the memory."""
FUSE_ABOVE = 500_000
"""With fewer terms, compiling by XLA takes longer than it saves."""
CURVATURE_TERMS = 8 * SAMPLED_TERMS
"""More than for other losses, as the replicates of a pair add up to one residual."""


class Terms(NamedTuple):
    """T replicates by K pairs."""

    pairs: PairIndex
    low: Tensor
    """log x, or NaN where a value is missing."""
    high: Tensor
    """log y."""


class Pairwise(Criterion):
    def __init__(
        self, frechet: Array, pairs: Pairs, fraction: float, seed: int, share: Share = WHOLE
    ) -> None:
        """Each replicate of `frechet` [T, S] draws its own `fraction` of `pairs`.

        share: of the sample's strata.
        """
        self._recipe = functools.partial(Pairwise, frechet, pairs, fraction, seed)
        replicates, strata = len(frechet), max(1, round(fraction * pairs.size))
        self._logs, self._pairs = np.log(frechet), pairs
        self._sample = PairSample(pairs.size, strata, replicates, seed)
        self._strata = range(strata)[share.of(strata)]
        self._count = replicates * len(self._strata)
        self._fuse = worth_fusing(self._count, FUSE_ABOVE)
        self._parts = [
            self._strata[part] for part in chunks(len(self._strata), ENTRIES_PER_TERM * replicates)
        ]
        self._chunk = functools.cache(self._gather) if self._count <= KEPT_TERMS else self._gather

    def evaluate(self, variogram: Semivariogram) -> Evaluation:
        shared = self._sample.complete
        return summed(_evaluate(variogram, terms, self._fuse, shared) for terms in self._chunks())

    def mean_log_likelihood(self, variogram: Semivariogram) -> float:
        observed = sum(np.isfinite(terms.low).sum() for terms in self._chunks())
        return -float(self.evaluate(variogram).loss) / observed if observed else math.nan

    def scores(self, variogram: Semivariogram) -> Array:
        return np.asarray(sum(_scores(variogram, terms, self._fuse) for terms in self._chunks()))

    def sensitivity(self, variogram: Semivariogram, jacobian: Array) -> Array:
        """Each term is a true likelihood, so its squared score estimates its curvature."""
        pairs, terms = self._curvature_sample
        squares = np.square(_term_losses(variogram, terms, fuse=False).gradient)
        curvature = squares.sum(axis=0) * self._count / squares.size
        return pair_sensitivity(variogram, pairs, curvature, jacobian)

    @property
    def pieces(self) -> int:
        return self._sample.strata

    def shard(self, share: Share) -> Callable[[], Criterion]:
        return functools.partial(self._recipe, share)

    @functools.cached_property
    def _curvature_sample(self) -> tuple[Pairs, Terms]:
        wanted = min(max(1, CURVATURE_TERMS // len(self._logs)), self._pairs.size)
        rng = np.random.default_rng(self._sample.seed)
        chosen = rng.choice(self._pairs.size, wanted, replace=False)
        return self._pairs.take(chosen), self._terms(chosen[None])

    def _chunks(self) -> Iterator[Terms]:
        return (self._chunk(part.start, part.stop) for part in self._parts)

    def _gather(self, start: int, stop: int) -> Terms:
        return self._terms(self._sample.chosen(start, stop))

    def _terms(self, index: Array) -> Terms:
        """Of the pairs in `index`, which is [T, K] or [1, K]."""
        pairs = self._pairs.take(index)
        first = np.take_along_axis(self._logs, pairs.first, axis=1)
        second = np.take_along_axis(self._logs, pairs.second, axis=1)
        low, high = np.minimum(first, second), np.maximum(first, second)
        return Terms(pairs.tensors(), constant(low), constant(high))


def _losses(log_gamma: Tensor, low: Tensor, high: Tensor) -> Evaluation:
    """Each negative log density, and its derivative in `log_gamma`. Both are 0 where missing."""
    a = tf.minimum(math.sqrt(2) * tf.exp(log_gamma / 2), INDEPENDENT)
    x, y = tf.exp(low), tf.exp(high)
    u = a / 2 + (high - low) / a
    v = a - u
    cdf_u, cdf_v = _normal_cdf(u), _normal_cdf(v)
    log_pdf_v = -(v * v + math.log(2 * math.pi)) / 2
    pdf_v = tf.exp(log_pdf_v)
    mills_ratio = tf.where(v < SERIES_BELOW, _mills_series(v), cdf_v / pdf_v)
    bracket = cdf_u * mills_ratio + x / a
    loss = cdf_u / x + cdf_v / y + 2 * (low + high) - log_pdf_v - tf.math.log(bracket)
    in_log_a = a * pdf_v / y - (v * cdf_v * x / y + u * cdf_u - x * (u * v + 1) / a) / bracket
    missing, zero = tf.math.is_nan(low), constant(0.0)
    return Evaluation(tf.where(missing, zero, loss), tf.where(missing, zero, in_log_a / 2))


_fused_losses = fused(_losses)


def _normal_cdf(z: Tensor) -> Tensor:
    return tf.math.erfc(-z / math.sqrt(2)) / 2


def _mills_series(v: Tensor) -> Tensor:
    """Phi(v) / phi(v) far below zero: -(1 - 1 / v^2 + 3 / v^4 - 15 / v^6 + 105 / v^8) / v."""
    s = 1 / (v * v)
    return (s * (1 - 3 * s * (1 - 5 * s * (1 - 7 * s))) - 1) / v


def _term_losses(variogram: Semivariogram, terms: Terms, fuse: bool) -> Evaluation:
    losses = _fused_losses if fuse else _losses
    log_gamma = variogram.log_gamma(terms.pairs.first, terms.pairs.second)
    return losses(log_gamma, terms.low, terms.high)


@compiled
def _evaluate(variogram: Semivariogram, terms: Terms, fuse: bool, shared: bool) -> Evaluation:
    """Where the replicates have `shared` pairs, they are summed before the chain rule."""
    each = _term_losses(variogram, terms, fuse)
    in_log_gamma = tf.reduce_sum(each.gradient, 0, keepdims=True) if shared else each.gradient
    gradient = variogram.pull_back(terms.pairs.first, terms.pairs.second, in_log_gamma)
    return Evaluation(tf.reduce_sum(each.loss), tf.reduce_sum(gradient, 0))


@compiled
def _scores(variogram: Semivariogram, terms: Terms, fuse: bool) -> Tensor:
    in_log_gamma = _term_losses(variogram, terms, fuse).gradient
    return variogram.pull_back(terms.pairs.first, terms.pairs.second, in_log_gamma)

"""The pairwise likelihood, of all the pairs of each replicate or of a random part of them."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, chunks, constant, tf, worth_fusing
from deepspat_cli.covariance.variogram import Semivariogram
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.criteria.criterion import (
    ENTRIES_PER_TERM,
    SAMPLED_TERMS,
    Criterion,
    LossGradient,
    graph_for,
    pair_sensitivity,
    summed,
)
from deepspat_cli.models.extremes.dependence.model import DependenceModel, PairFunction
from deepspat_cli.models.extremes.pairs import Pairs
from deepspat_cli.runtime.shards import WHOLE, Share
from deepspat_cli.training.parameters import Values

BLOCK_TERMS = 2**17
"""The most terms that one random stream draws. A block is small enough to draw again at each
evaluation. Its size is part of what a seed means, so it must never follow the device."""
KEPT_TERMS = 2**24
"""Terms beyond this many are gathered again at each evaluation, to bound the memory."""
FUSE_ABOVE = 500_000
"""With fewer terms, compiling by XLA takes longer than it saves."""
CURVATURE_TERMS = 8 * SAMPLED_TERMS
"""More than for other losses, as the replicates of a pair add up to one residual."""


class PairValues(NamedTuple):
    """T replicates by K pairs."""

    pairs: Pairs
    low: Tensor
    """log x, or NaN where a value is missing."""
    high: Tensor
    """log y."""


class Pairwise(Criterion):
    """The list of pairs is cut into strata, and each replicate takes one pair from each."""

    def __init__(
        self,
        model: DependenceModel,
        frechet: Array,
        pairs: Pairs,
        fraction: float,
        seed: int,
        share: Share = WHOLE,
    ) -> None:
        """Each replicate of `frechet` [T, S] draws its own `fraction` of `pairs`.

        share: of the sample's strata.
        """
        self._recipe = functools.partial(Pairwise, model, frechet, pairs, fraction, seed)
        replicates, strata = len(frechet), max(1, round(fraction * pairs.size))
        self._model, self._logs, self._pairs = model, np.log(frechet), pairs
        self._seed, self._takes_all = seed, strata == pairs.size
        self.pieces, self._strata = strata, range(strata)[share.of(strata)]
        self._count = replicates * len(self._strata)
        self._fuse = worth_fusing(self._count, FUSE_ABOVE)
        self._parts = [
            self._strata[part] for part in chunks(len(self._strata), ENTRIES_PER_TERM * replicates)
        ]
        self._chunk = functools.cache(self._gather) if self._count <= KEPT_TERMS else self._gather

    def evaluate(self, variogram: Semivariogram) -> LossGradient:
        evaluate, shared = graph_for(self._model, _evaluate), self._takes_all
        return summed(evaluate(variogram, terms, self._fuse, shared) for terms in self._chunks())

    def mean_log_likelihood(self, variogram: Semivariogram) -> float:
        observed = sum(np.isfinite(terms.low).sum() for terms in self._chunks())
        return -float(self.evaluate(variogram).loss) / observed if observed else math.nan

    def scores(self, variogram: Semivariogram) -> Array:
        scores = graph_for(self._model, _scores)
        return np.asarray(sum(scores(variogram, terms, self._fuse) for terms in self._chunks()))

    def sensitivity(self, variogram: Semivariogram, jacobian: Array) -> Array:
        """Each term is a true likelihood, so its squared score estimates its curvature."""
        pairs, terms = self._curvature_sample
        scores = np.array(_term_losses(self._model, variogram, terms, fuse=False).derivatives)
        curvature = (scores[:, None] * scores).sum(axis=2) * self._count / scores[0].size
        return pair_sensitivity(variogram, pairs, curvature, jacobian)

    def shard(self, share: Share) -> Callable[[], Criterion]:
        return functools.partial(self._recipe, share)

    @functools.cached_property
    def _curvature_sample(self) -> tuple[Pairs, PairValues]:
        wanted = min(max(1, CURVATURE_TERMS // len(self._logs)), self._pairs.size)
        rng = np.random.default_rng(self._seed)
        chosen = rng.choice(self._pairs.size, wanted, replace=False)
        return self._pairs.take(chosen), self._terms(chosen[None])

    def _chunks(self) -> Iterator[PairValues]:
        return (self._chunk(part.start, part.stop) for part in self._parts)

    def _gather(self, start: int, stop: int) -> PairValues:
        """Of these strata. They are drawn in even blocks with a random stream each, so any run of
        them can be had without the rest, and is the same however it is asked for."""
        if self._takes_all:
            return self._terms(np.arange(start, stop)[None])
        strata, replicates, blocks = self.pieces, len(self._logs), []
        width = math.ceil(strata / math.ceil(strata / max(1, BLOCK_TERMS // replicates)))
        first = start - start % width
        for begin in range(first, stop, width):
            edges = np.arange(begin, min(begin + width, strata) + 1) * self._pairs.size // strata
            rng = np.random.default_rng([self._seed, begin])
            blocks.append(rng.integers(edges[:-1], edges[1:], (replicates, len(edges) - 1)))
        return self._terms(np.hstack(blocks)[:, start - first : stop - first])

    def _terms(self, index: Array) -> PairValues:
        """Of the pairs in `index`, which is [T, K] or [1, K]."""
        pairs = self._pairs.take(index)
        first = np.take_along_axis(self._logs, pairs.first, axis=1)
        second = np.take_along_axis(self._logs, pairs.second, axis=1)
        low, high = np.minimum(first, second), np.maximum(first, second)
        return PairValues(pairs.tensors(), constant(low), constant(high))


def _losses(
    model: DependenceModel, log_gamma: Tensor, values: Values, low: Tensor, high: Tensor
) -> PairFunction:
    """Each negative log density, and its derivatives. All are 0 where a value is missing."""
    losses, missing = model.losses(log_gamma, values, low, high), tf.math.is_nan(low)
    return tf.nest.map_structure(lambda terms: tf.where(missing, constant(0.0), terms), losses)


def _term_losses(
    model: DependenceModel, variogram: Semivariogram, terms: PairValues, fuse: bool
) -> PairFunction:
    losses = graph_for(model, _losses, fuse) if fuse else functools.partial(_losses, model)
    return losses(variogram.log_gamma(*terms.pairs), variogram.others, terms.low, terms.high)


def _evaluate(
    model: DependenceModel, variogram: Semivariogram, terms: PairValues, fuse: bool, shared: bool
) -> LossGradient:
    """Where the replicates have `shared` pairs, they are summed before the chain rule."""
    losses = _term_losses(model, variogram, terms, fuse)
    derivatives = [tf.reduce_sum(d, 0, keepdims=True) if shared else d for d in losses.derivatives]
    gradient = variogram.pull_back(*terms.pairs, *derivatives)
    return LossGradient(tf.reduce_sum(losses.value), tf.reduce_sum(gradient, 0))


def _scores(
    model: DependenceModel, variogram: Semivariogram, terms: PairValues, fuse: bool
) -> Tensor:
    losses = _term_losses(model, variogram, terms, fuse)
    return variogram.pull_back(*terms.pairs, *losses.derivatives)

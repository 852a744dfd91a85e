"""The pairwise likelihood of every time step, with the values below a high quantile censored.

A pair at one step has both its values above that limit, or one, or neither. Steps of the last kind
all have the same probability, 1 - (1 - u)(2 - chi(u)) at the limit's level u, and are only counted.
So the work grows with the number of exceedances. B counts blocks of time, and M terms.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, chunks, constant, indexes, tf
from deepspat_cli.covariance.variogram import Semivariogram
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.criteria.criterion import (
    ENTRIES_PER_TERM,
    Criterion,
    LossGradient,
    graph_for,
    pair_sensitivity,
    summed,
)
from deepspat_cli.models.extremes.dependence.model import DependenceModel, PairFunction
from deepspat_cli.models.extremes.pairs import Pairs
from deepspat_cli.models.extremes.processes import SeriesProcess
from deepspat_cli.runtime.shards import Share
from deepspat_cli.training.parameters import Values

CURVATURE_PAIRS = 3000
"""How many stand for all, in the estimate of the curvature."""


class Terms(NamedTuple):
    """M times at which one of a pair's values is above the limit."""

    pair: Tensor  # [M]
    cell: Tensor
    """[M]: the block times K, plus the pair."""
    low: Tensor
    """[M]: the logarithm of the lower value or, where that is censored, the one limit."""
    high: Tensor  # [M]


class Chunk(NamedTuple):
    """All that K pairs observed."""

    pairs: Pairs
    both: Terms
    one: Terms
    neither: Tensor  # [B, K], counts


class Censored(Criterion):
    """Its scores are those of whole blocks, so they allow for dependence in time."""

    def __init__(self, process: SeriesProcess, frechet: Array, blocks: Array, pairs: Pairs) -> None:
        """frechet: [T, S]. blocks: [T], runs of steps that are numbered from 0."""
        self._recipe = functools.partial(Censored, process, frechet, blocks)
        self._process, self._frechet, self._blocks, self._pairs = process, frechet, blocks, pairs
        self.pieces = pairs.size

    def evaluate(self, variogram: Semivariogram) -> LossGradient:
        losses, scores = self.by_block(variogram)
        return LossGradient(tf.reduce_sum(losses), tf.reduce_sum(scores, 0))

    def by_block(self, variogram: Semivariogram) -> LossGradient:
        """The losses [B], and their gradients [B, F]."""
        return summed(self._each(_by_block, variogram))

    def mean_log_likelihood(self, variogram: Semivariogram) -> float:
        """Of a pair at one step."""
        count = sum(len(c.both.high) + len(c.one.high) + np.sum(c.neither) for c in self._chunks)
        return -float(self.evaluate(variogram).loss) / count if count else math.nan

    def scores(self, variogram: Semivariogram) -> Array:
        return np.asarray(self.by_block(variogram).gradient)

    def sensitivity(self, variogram: Semivariogram, jacobian: Array) -> Array:
        """Each term is a true likelihood, so its squared score estimates its curvature."""
        some = self._curvature_sample
        curvature = np.concatenate(some._each(_curvature, variogram), axis=2)
        curvature *= self.pieces / some.pieces
        return pair_sensitivity(variogram, some._pairs, curvature, jacobian)

    def shard(self, share: Share) -> Callable[[], Criterion]:
        return functools.partial(self._recipe, self._pairs.take(share.of(self.pieces)))

    def _each(self, function: Callable, variogram: Semivariogram) -> list:
        graph, level = graph_for(self._process.dependence, function), self._process.level
        return [graph(level, variogram, chunk) for chunk in self._chunks]

    @functools.cached_property
    def _curvature_sample(self) -> Censored:
        if self.pieces <= CURVATURE_PAIRS:
            return self
        return self._recipe(self._pairs.random_share(CURVATURE_PAIRS / self.pieces, seed=0))

    @functools.cached_property
    def _chunks(self) -> list[Chunk]:
        logs, above = np.log(self._frechet.T).copy(), self._process.exceeds(self._frechet.T).copy()
        terms_of_a_pair = math.ceil(2 * above.sum() / len(above))
        parts = chunks(self.pieces, max(ENTRIES_PER_TERM * terms_of_a_pair, len(self._blocks) // 8))
        return [self._chunk(logs, above, self._pairs.take(part)) for part in parts]

    def _chunk(self, logs: Array, above: Array, pairs: Pairs) -> Chunk:
        """logs, above: [S, T]."""
        first, second, seen = pairs.first, pairs.second, np.isfinite(logs)
        common, any_above = seen[first] & seen[second], above[first] | above[second]
        starts = np.flatnonzero(np.diff(self._blocks, prepend=-1))
        neither = np.add.reduceat(common & ~any_above, starts, axis=1, dtype=np.int32)

        pair, step = np.nonzero(common & any_above)
        ends = (first[pair], step), (second[pair], step)
        low, high = (extreme(logs[ends[0]], logs[ends[1]]) for extreme in (np.minimum, np.maximum))
        cell, are_both = self._blocks[step] * pairs.size + pair, above[ends[0]] & above[ends[1]]

        def terms(chosen: Array, low: Array | float) -> Terms:
            where = indexes(pair[chosen]), indexes(cell[chosen])
            return Terms(*where, constant(low), constant(high[chosen]))

        both, one = terms(are_both, low[are_both]), terms(~are_both, math.log(self._process.limit))
        return Chunk(pairs.tensors(), both, one, constant(neither.T.astype(float)))


def _losses(
    model: DependenceModel, level: float, variogram: Semivariogram, chunk: Chunk
) -> tuple[PairFunction, PairFunction, PairFunction]:
    """Of each term with `both` values above the limit or `one`, and of each pair with neither."""
    log_gamma, both, one = variogram.log_gamma(*chunk.pairs)[0], chunk.both, chunk.one

    def of_one(log_gamma: Tensor, values: Values) -> Tensor:
        return -model.log_censored_density(log_gamma, values, one.low, one.high)

    def of_neither(log_gamma: Tensor, values: Values) -> Tensor:
        return -tf.math.log1p((level - 1) * model.extremal_coefficient(log_gamma, values, level))

    return (
        model.losses(tf.gather(log_gamma, both.pair), variogram.others, both.low, both.high),
        PairFunction.of(of_one, tf.gather(log_gamma, one.pair), variogram.others, like=one.high),
        PairFunction.of(of_neither, log_gamma, variogram.others, like=log_gamma),
    )


def _in_cells(chunk: Chunk, both: Tensor, one: Tensor, neither: Tensor) -> Tensor:
    """[B, K]: the sums of some function of the three kinds of term."""
    cells, total = tf.size(chunk.neither), tf.math.unsorted_segment_sum
    above = total(both, chunk.both.cell, cells) + total(one, chunk.one.cell, cells)
    return tf.reshape(above, tf.shape(chunk.neither)) + chunk.neither * neither


def _by_block(
    model: DependenceModel, level: float, variogram: Semivariogram, chunk: Chunk
) -> LossGradient:
    losses = _losses(model, level, variogram, chunk)
    sums = tf.nest.map_structure(functools.partial(_in_cells, chunk), *losses)
    gradients = variogram.pull_back(*chunk.pairs, *sums.derivatives)
    return LossGradient(tf.reduce_sum(sums.value, 1), gradients)


def _curvature(
    model: DependenceModel, level: float, variogram: Semivariogram, chunk: Chunk
) -> Tensor:
    """[1 + E, 1 + E, K]: the sums of the products of each pair's scores."""
    scores = [losses.derivatives for losses in _losses(model, level, variogram, chunk)]

    def summed_products(j: int, k: int) -> Tensor:
        return tf.reduce_sum(_in_cells(chunk, *(each[j] * each[k] for each in scores)), 0)

    entries = range(len(scores[0]))
    return tf.stack([[summed_products(j, k) for k in entries] for j in entries])

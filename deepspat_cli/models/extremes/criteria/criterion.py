"""What a method of fitting extremes is: a loss in the semivariogram, summed over replicates.

F counts the numbers in `Semivariogram.flat`, of which the last E are a model's other parameters.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from deepspat_cli.backend import Tensor, compiled, constant, fused, tf
from deepspat_cli.covariance.variogram import Semivariogram
from deepspat_cli.data.dataset import Array
from deepspat_cli.geometry.distance import squared_distance
from deepspat_cli.models.extremes.dependence import DependenceModel
from deepspat_cli.models.extremes.pairs import Pairs
from deepspat_cli.runtime.shards import Shards, Share, Workers

SAMPLED_TERMS = 30_000
"""How many terms of a loss stand for all, in the estimate of its curvature."""
STEP = 1e-6
"""Of forward differences in the raw parameters, which leaves about six digits."""
ENTRIES_PER_TERM = 8
"""About how many arrays a pair's term has alive at once, by which chunks are sized."""


class LossGradient(NamedTuple):
    loss: Tensor
    gradient: Tensor


class Criterion(ABC):
    pieces: int
    """The most shards that it can be cut into."""
    replicated: bool = True
    """Whether the rows of `scores` are independent, as standard errors need."""
    additive: bool = True
    """Whether the loss grows with the number of replicates, as a sum over them does."""

    @abstractmethod
    def evaluate(self, variogram: Semivariogram) -> LossGradient:
        """The loss, and its gradient [F]."""

    @abstractmethod
    def scores(self, variogram: Semivariogram) -> Array:
        """[T, F]: what each replicate, or batch of them, adds to the gradient's error."""

    @abstractmethod
    def sensitivity(self, variogram: Semivariogram, jacobian: Array) -> Array:
        """[P, P]: the loss's expected Hessian in P parameters, given the `jacobian` [P, F]
        of the variogram in them."""

    @abstractmethod
    def shard(self, share: Share) -> Callable[[], Criterion]:
        """A recipe, with no tensors, for a criterion whose `evaluate` and `scores` are this
        `share` of the sums."""


def summed(parts: Iterable[LossGradient]) -> LossGradient:
    loss, gradient = 0.0, 0.0
    for part in parts:
        loss, gradient = loss + part.loss, gradient + part.gradient
    return LossGradient(loss, gradient)


@cache
def graph_for(model: DependenceModel, function: Callable, fuse: bool = False) -> Callable:
    """`function`, whose first argument is the `model`, compiled once for all equal models."""
    return (fused if fuse else compiled)(partial(function, model))


def pair_sensitivity(
    variogram: Semivariogram, pairs: Pairs, curvature: Array, jacobian: Array
) -> Array:
    """`Criterion.sensitivity` of a loss with this `curvature` [1 + E, 1 + E, K] in each pair's log
    gamma and the other parameters."""
    gradients, curvature = log_gamma_gradients(variogram, pairs), np.nan_to_num(curvature)
    root = sparse.diags_array(np.sqrt(curvature[0, 0])) @ gradients
    of_variogram, of_others = np.hsplit(jacobian, [gradients.shape[1]])
    cross = of_variogram @ (gradients.T @ curvature[0, 1:].T) @ of_others.T
    within_others = of_others @ curvature[1:, 1:].sum(axis=2) @ of_others.T
    return of_variogram @ ((root.T @ root) @ of_variogram.T) + cross + cross.T + within_others


def log_gamma_gradients(variogram: Semivariogram, pairs: Pairs) -> sparse.csr_array:
    """[K, F - E]: of each pair's log semivariogram, which involves only its own two sites."""
    points, smoothness = np.column_stack(variogram.axes), float(variogram.smoothness)
    offsets = points[pairs.first] - points[pairs.second]
    squared = squared_distance(offsets.T)
    in_first = smoothness * offsets / squared[:, None]
    gradients = np.nan_to_num(np.c_[in_first, -in_first, np.log(squared) / 2])
    places = np.arange(points.size).reshape(points.shape)
    columns = np.c_[places[pairs.first], places[pairs.second], np.full(pairs.size, points.size)]
    starts = gradients.shape[1] * np.arange(pairs.size + 1)
    shape = pairs.size, points.size + 1
    return sparse.csr_array((gradients.ravel(), columns.ravel(), starts), shape)


def spread(criterion: Criterion, workers: Workers | None) -> Criterion:
    """With no workers, `criterion` itself."""
    return SpreadCriterion(criterion, workers) if workers else criterion


class SpreadCriterion(Criterion):
    """One whose sums are taken by a cluster's workers, each over its shard.

    The warp acts on few sites, so it stays in this process, and the warped sites are sent.
    """

    def __init__(self, whole: Criterion, workers: Workers) -> None:
        self._whole, self._shards = whole, Shards(workers, whole.shard, whole.pieces)
        self.pieces, self.replicated, self.additive = whole.pieces, whole.replicated, whole.additive

    def evaluate(self, variogram: Semivariogram) -> LossGradient:
        return _as_tensors(summed(self._shards.each(_shard_loss, _as_arrays(variogram))))

    def scores(self, variogram: Semivariogram) -> Array:
        first, *others = self._shards.each(_shard_scores, _as_arrays(variogram))
        return sum(others, start=first)

    def sensitivity(self, variogram: Semivariogram, jacobian: Array) -> Array:
        """It is estimated from a small sample, here."""
        return self._whole.sensitivity(variogram, jacobian)

    def shard(self, share: Share) -> Callable[[], Criterion]:
        return self._whole.shard(share)


def _as_arrays(tensors: Any) -> Any:
    """Arrays belong to no device, and so can be sent."""
    return tf.nest.map_structure(np.array, tensors)


def _as_tensors(arrays: Any) -> Any:
    return tf.nest.map_structure(constant, arrays)


def _shard_loss(shard: Criterion, variogram: Semivariogram) -> LossGradient:
    return _as_arrays(shard.evaluate(_as_tensors(variogram)))


def _shard_scores(shard: Criterion, variogram: Semivariogram) -> Array:
    return shard.scores(_as_tensors(variogram))

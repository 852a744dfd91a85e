"""A criterion whose sums are taken by a cluster's workers, each over its own shard."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from deepspat_cli.backend import constant, tf
from deepspat_cli.covariance.variogram import Semivariogram
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.criteria.criterion import Criterion, Evaluation, summed
from deepspat_cli.runtime.shards import Shards, Share, Workers


def spread(criterion: Criterion, workers: Workers | None) -> Criterion:
    """With no workers, `criterion` itself."""
    return SpreadCriterion(criterion, workers) if workers else criterion


class SpreadCriterion(Criterion):
    """The warp acts on few sites, so it stays in this process, and the warped sites are sent."""

    def __init__(self, whole: Criterion, workers: Workers) -> None:
        self._whole, self._shards = whole, Shards(workers, whole.shard, whole.pieces)
        self.replicated, self.additive = whole.replicated, whole.additive

    def evaluate(self, variogram: Semivariogram) -> Evaluation:
        return _as_tensors(summed(self._shards.each(_evaluate, _as_arrays(variogram))))

    def scores(self, variogram: Semivariogram) -> Array:
        first, *others = self._shards.each(_scores, _as_arrays(variogram))
        return sum(others, start=first)

    def sensitivity(self, variogram: Semivariogram, jacobian: Array) -> Array:
        """It is estimated from a small sample, here."""
        return self._whole.sensitivity(variogram, jacobian)

    @property
    def pieces(self) -> int:
        return self._whole.pieces

    def shard(self, share: Share) -> Callable[[], Criterion]:
        return self._whole.shard(share)


def _as_arrays(tensors: Any) -> Any:
    """Arrays belong to no device, and so can be sent."""
    return tf.nest.map_structure(np.array, tensors)


def _as_tensors(arrays: Any) -> Any:
    return tf.nest.map_structure(constant, arrays)


def _evaluate(shard: Criterion, variogram: Semivariogram) -> Evaluation:
    return _as_arrays(shard.evaluate(_as_tensors(variogram)))


def _scores(shard: Criterion, variogram: Semivariogram) -> Array:
    return shard.scores(_as_tensors(variogram))

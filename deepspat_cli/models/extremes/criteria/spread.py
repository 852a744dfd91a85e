"""A criterion whose sums are taken by a cluster's workers, each over its own shard."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from deepspat_cli.backend import constant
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
        total = summed(self._shards.each(_evaluate, _Sent.of(variogram)))
        return Evaluation(constant(total.loss), constant(total.gradient))

    def scores(self, variogram: Semivariogram) -> Array:
        first, *others = self._shards.each(_scores, _Sent.of(variogram))
        return sum(others, start=first)

    def sensitivity(self, variogram: Semivariogram, jacobian: Array) -> Array:
        """It is estimated from a small sample, here."""
        return self._whole.sensitivity(variogram, jacobian)

    @property
    def pieces(self) -> int:
        return self._whole.pieces

    def shard(self, share: Share) -> Callable[[], Criterion]:
        return self._whole.shard(share)


class _Sent(NamedTuple):
    """A semivariogram as arrays, which belong to no device."""

    axes: list[Array]
    smoothness: float

    @classmethod
    def of(cls, variogram: Semivariogram) -> _Sent:
        return cls([axis.numpy() for axis in variogram.axes], float(variogram.smoothness))

    def received(self) -> Semivariogram:
        return Semivariogram(tuple(map(constant, self.axes)), constant(self.smoothness))


def _evaluate(shard: Criterion, variogram: _Sent) -> Evaluation:
    found = shard.evaluate(variogram.received())
    return Evaluation(found.loss.numpy(), found.gradient.numpy())


def _scores(shard: Criterion, variogram: _Sent) -> Array:
    return shard.scores(variogram.received())

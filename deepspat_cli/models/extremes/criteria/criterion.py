"""What a method of fitting extremes is: a loss in the semivariogram, summed over replicates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, compiled
from deepspat_cli.covariance.variogram import Semivariogram
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.dependence.pairs import PairIndex
from deepspat_cli.runtime.shards import Share

SAMPLED_TERMS = 30_000
"""How many terms of a loss stand for all, in the estimate of its curvature."""
ENTRIES_PER_TERM = 8
"""About how many arrays a pair's term has alive at once, by which chunks are sized."""

Residuals = Callable[[Semivariogram], Array]


class Evaluation(NamedTuple):
    loss: Tensor
    gradient: Tensor


class Criterion(ABC):
    replicated: bool = True
    """Whether the rows of `scores` are independent, as standard errors need."""
    additive: bool = True
    """Whether the loss grows with the number of replicates, as a sum over them does."""

    @abstractmethod
    def evaluate(self, variogram: Semivariogram) -> Evaluation:
        """The loss, and its gradient [S D + 1]."""

    @abstractmethod
    def scores(self, variogram: Semivariogram) -> Array:
        """[T, S D + 1]: what each replicate, or batch of them, adds to the gradient's error."""

    @abstractmethod
    def residuals(self, variogram: Semivariogram) -> Residuals:
        """A function whose Jacobian J at `variogram` makes J' J the loss's expected Hessian."""

    @property
    @abstractmethod
    def pieces(self) -> int:
        """The most shards that it can be cut into."""

    @abstractmethod
    def shard(self, share: Share) -> Callable[[], Criterion]:
        """A recipe, with no tensors, for a criterion whose `evaluate` and `scores` are this
        `share` of the sums."""


def summed(parts: Iterable[Evaluation]) -> Evaluation:
    loss, gradient = 0.0, 0.0
    for part in parts:
        loss, gradient = loss + part.loss, gradient + part.gradient
    return Evaluation(loss, gradient)


def weighted_log_gamma(pairs: PairIndex, curvature: Array) -> Residuals:
    """The residuals of a loss with this `curvature` in the log semivariogram of `pairs`."""
    weights = np.sqrt(curvature)

    def residuals(variogram: Semivariogram) -> Array:
        return np.ravel(weights * _log_gamma(variogram, pairs).numpy())

    return residuals


@compiled
def _log_gamma(variogram: Semivariogram, pairs: PairIndex) -> Tensor:
    return variogram.log_gamma(pairs.first, pairs.second)

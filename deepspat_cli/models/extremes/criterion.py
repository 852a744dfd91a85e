"""What a method of fitting extremes is: a loss in the variogram, summed over replicates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable

import numpy as np

from deepspat_cli.backend import Tensor, compiled
from deepspat_cli.covariance.variogram import Semivariogram
from deepspat_cli.data.dataset import Array

SAMPLED_TERMS = 30_000
"""How many terms of a loss stand for all, in the estimate of its curvature."""

Residuals = Callable[[Semivariogram], Array]


class Criterion(ABC):
    replicated: bool = True
    """Whether the rows of `scores` are independent, as standard errors need."""

    @abstractmethod
    def evaluate(self, variogram: Semivariogram) -> tuple[Tensor, Tensor]:
        """The loss, and its gradient [S D + 1]."""

    @abstractmethod
    def scores(self, variogram: Semivariogram) -> Array:
        """[T, S D + 1]: what each replicate, or batch of them, adds to the gradient's error."""

    @abstractmethod
    def residuals(self, variogram: Semivariogram) -> Residuals:
        """A function whose Jacobian J at `variogram` makes J' J the loss's expected Hessian."""


def summed(parts: Iterable[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    loss, gradient = 0.0, 0.0
    for own_loss, own_gradient in parts:
        loss, gradient = loss + own_loss, gradient + own_gradient
    return loss, gradient


def sampled(count: int) -> Array:
    """At most SAMPLED_TERMS of `count` terms, the same each time."""
    return np.random.default_rng(0).choice(count, min(count, SAMPLED_TERMS), replace=False)


def weighted_log_gamma(first: Tensor, second: Tensor, curvature: Array) -> Residuals:
    """The residuals of a loss with this `curvature` in the log semivariogram of some pairs."""
    weights = np.sqrt(curvature)
    return lambda variogram: (weights * _log_gamma(variogram, first, second).numpy()).ravel()


@compiled
def _log_gamma(variogram: Semivariogram, first: Tensor, second: Tensor) -> Tensor:
    return variogram.log_gamma(first, second)

"""What Laplace's approximation needs of the covariance K of the rows' latent values.

W is a diagonal matrix of the rows' weights. A `Pair` is [2, N]: a vector x, and K^-1 x. Sums of
pairs are pairs, so K is never inverted, and it may be all but singular.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from deepspat_cli.backend import Tensor
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.process.field import Field

Pair = Array
MOST_ITERATIONS = 200
"""Of conjugate gradients, which take a few."""


class Precision(ABC):
    """K^-1 + W, factorised. If that fails, what it gives is not finite."""

    weight: Array

    @abstractmethod
    def nearly_solve(self, right: Array) -> Pair:
        """(K^-1 + W)^-1 `right`, or something close to it. `right` is [N], or [N, Q]."""

    @abstractmethod
    def log_determinant(self) -> float:
        """log|I + K W|"""

    @abstractmethod
    def variances(self) -> Array:
        """[N]: its derivative in the weights, which is the diagonal of the inverse."""

    @abstractmethod
    def gradient(self, first: Array, second: Array) -> Tensor:
        """That of log|I + K W| / 2 + the sum of x' K^-1 y in the features, with the vectors held.

        `first` and `second` are [J, 2, N]: the pairs of J vectors x, and of as many y.
        """

    def information(self, design: Array) -> Array:
        """[Q, Q]: X' (K + W^-1)^-1 X"""
        information = design.T @ self.kriged(design)[1]
        return (information + information.T) / 2

    def kriged(self, design: Array, tolerance: float = 1e-5) -> Array:
        """[2, N, Q]: the field, were each column of `design` the pseudo-observations."""
        right = self.weight[:, None] * design
        sizes = np.linalg.norm(right, axis=0).clip(np.finfo(float).tiny)
        return self.solve(right / sizes, tolerance) * sizes

    def solve(self, right: Array, tolerance: float, weight: Array | None = None) -> Pair:
        """By conjugate gradients, which allow another `weight` than the one that was factorised.

        If some are negative and the matrix proves indefinite, the result still leads downhill.
        Several columns are taken as one system, and so should be of a like size.
        """
        weight = self.weight if weight is None else weight
        weight = weight if right.ndim == 1 else weight[:, None]
        solution, direction = np.zeros((2, *right.shape)), self.nearly_solve(right)
        size = first_size = np.vdot(right, direction[0])
        for iteration in range(MOST_ITERATIONS):
            image = direction[1] + weight * direction[0]
            if not (curvature := np.vdot(direction[0], image)) > 0:
                return solution if iteration else direction
            solution += size / curvature * direction
            right = right - size / curvature * image
            guess = self.nearly_solve(right)
            last, size = size, np.vdot(right, guess[0])
            if not size > tolerance**2 * first_size:
                break
            direction = guess + size / last * direction
        return solution


Prior = Callable[[Array], Precision]
"""K, as the function from weights [N] to the factorisation."""
PriorOf = Callable[[Field], Prior]

"""A prior with penalised terms, K + Z P^-1 Z', from that of the field alone.

With Sigma = K + W^-1, let A = Sigma^-1 Z, R = W^-1 A and S = P + Z' A. By Woodbury's identity the
coefficients have the mean S^-1 Z' Sigma^-1 y and the covariance S^-1, and each adds its column of R
to the latent values.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from deepspat_cli.backend import Tensor, constant, on_the_host
from deepspat_cli.covariance import linalg
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.laplace.prior import Pair, Precision, Prior

TOLERANCE = 1e-9


def with_terms(prior: Prior, design: Array, penalty: Array) -> Prior:
    """For the columns of `design` [N, Q] whose `penalty` [Q] is not zero."""
    if not penalty.any():
        return prior
    return partial(LowRank, prior, design[:, penalty > 0], penalty[penalty > 0])


class LowRank(Precision):
    def __init__(self, prior: Prior, basis: Array, penalty: Array, weight: Array) -> None:
        self.weight, self._of_field = weight, prior(weight)
        self._basis, self._penalty = basis.T, penalty
        self._kriged = self._of_field.kriged(basis, TOLERANCE)
        """[2, N, k]: K A and A"""
        self._effects = np.stack([basis - self._kriged[0], -self._kriged[1]])
        """[2, N, k]: the pair that each coefficient adds."""
        self._root = _inverse_root(np.diag(penalty) + self._basis @ self._kriged[1])
        """L^-1, where L L' = S."""

    def nearly_solve(self, right: Array) -> Pair:
        of_field = self._of_field.nearly_solve(right)
        coefficients = self._root.T @ (self._root @ (self._basis @ of_field[1]))
        return of_field + self._effects @ coefficients

    def log_determinant(self) -> float:
        of_terms = -2 * np.log(self._root.diagonal()).sum() - np.log(self._penalty).sum()
        return self._of_field.log_determinant() + of_terms

    def variances(self) -> Array:
        return self._of_field.variances() + np.sum((self._effects[0] @ self._root.T) ** 2, axis=1)

    def gradient(self, first: Array, second: Array) -> Tensor:
        white = np.moveaxis(self._kriged @ self._root.T, -1, 0)
        return self._of_field.gradient(
            np.vstack([self._without_terms(first), white]),
            np.vstack([self._without_terms(second), white / 2]),
        )

    def in_penalty(self, first: Pair, second: Pair) -> Array:
        """[k]: as `gradient`, in P."""
        in_determinant = (np.sum(self._root**2, axis=0) - 1 / self._penalty) / 2
        return in_determinant + self._coefficients(first) * self._coefficients(second)

    def _coefficients(self, pairs: Array) -> Array:
        return pairs[..., 1, :] @ self._basis.T / self._penalty

    def _without_terms(self, pairs: Array) -> Array:
        field = pairs[:, 0] - self._coefficients(pairs) @ self._basis
        return np.stack([field, pairs[:, 1]], axis=1)


@on_the_host()
def _inverse_root(matrix: Array) -> Array:
    return np.tril(linalg.inverse_of_root(linalg.cholesky(constant(matrix))))

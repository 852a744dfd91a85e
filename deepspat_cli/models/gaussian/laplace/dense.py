"""The exact prior. All follows from the pseudo-observations' covariance, Sigma = K + W^-1."""

from __future__ import annotations

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, compiled, constant, tf
from deepspat_cli.covariance import linalg
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.laplace.prior import Pair, Precision, Prior, PriorOf
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.models.gaussian.solvers.solver import EVALUATIONS


class _Covariance(NamedTuple):
    field: Field
    matrix: Tensor  # [N, N]
    together: Tensor
    """One where two rows are of the same replicate, and zero elsewhere."""


def prior_of(replicate: Array) -> PriorOf:
    together = constant(1.0 * (replicate[:, None] == replicate) if np.ptp(replicate) else 1.0)

    def prior(field: Field) -> Prior:
        field = field.sized(EVALUATIONS * len(replicate) ** 2)
        matrix = together * field.within(np.arange(len(replicate)))
        return partial(Dense, _Covariance(field, matrix, together))

    return prior


class Dense(Precision):
    def __init__(self, covariance: _Covariance, weight: Array) -> None:
        self._covariance, self.weight = covariance, weight
        self._root = linalg.cholesky(self._sigma())

    def nearly_solve(self, right: Array) -> Pair:
        responses = constant(right.reshape(len(right), -1) / self.weight[:, None])
        return (
            solve(self._covariance.matrix, self._root, responses).numpy().reshape(2, *right.shape)
        )

    def log_determinant(self) -> float:
        return float(linalg.log_determinant(self._root)) + np.log(self.weight).sum()

    def variances(self) -> Array:
        return (1 - tf.linalg.diag_part(self._inverse).numpy() / self.weight) / self.weight

    def gradient(self, first: Array, second: Array) -> Tensor:
        field, _, together = self._covariance
        in_matrix = in_covariance(self._inverse, constant(first[:, 1]), constant(second[:, 1]))
        in_rows = field.pull_back(np.arange(len(self.weight)), together * in_matrix)
        return tf.pad(in_rows, [[0, 1], [0, 0]])

    @cached_property
    def _inverse(self) -> Tensor:
        return linalg.invert(self._sigma())[0]

    def _sigma(self) -> Tensor:
        matrix = self._covariance.matrix
        return tf.linalg.set_diag(matrix, tf.linalg.diag_part(matrix) + 1 / self.weight)


@compiled
def solve(matrix: Tensor, root: Tensor, responses: Tensor) -> Tensor:
    """[2, N, Q]: K Sigma^-1 `responses`, and Sigma^-1 `responses`."""
    pull = tf.linalg.cholesky_solve(root, responses)
    return tf.stack([matrix @ pull, pull])


@compiled
def in_covariance(inverse: Tensor, first: Tensor, second: Tensor) -> Tensor:
    products = tf.matmul(first, second, transpose_a=True)
    return (inverse - products - tf.transpose(products)) / 2

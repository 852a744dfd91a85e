"""The exact prior. All follows from the pseudo-observations' covariance, Sigma = K + W^-1."""

from __future__ import annotations

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, compiled, constant, tf, whole_on_a_gpu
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
        return partial(Dense, _Covariance(field, _matrix(field, together), together))

    return prior


class Dense(Precision):
    """On a GPU its matrices stay there, and each method is one call."""

    def __init__(self, covariance: _Covariance, weight: Array) -> None:
        self._covariance, self.weight = covariance, weight
        self._noise = constant(1 / weight)
        self._root, self._log_determinant = _factorised(covariance.matrix, self._noise)

    def nearly_solve(self, right: Array) -> Pair:
        responses = constant(right.reshape(len(right), -1) / self.weight[:, None])
        return (
            solve(self._covariance.matrix, self._root, responses).numpy().reshape(2, *right.shape)
        )

    def log_determinant(self) -> float:
        return float(self._log_determinant) + np.log(self.weight).sum()

    def variances(self) -> Array:
        _, diagonal = self._inverse
        return (1 - diagonal.numpy() / self.weight) / self.weight

    def gradient(self, first: Array, second: Array) -> Tensor:
        (field, _, together), (inverse, _) = self._covariance, self._inverse
        return _in_features(field, together, inverse, constant(first[:, 1]), constant(second[:, 1]))

    @cached_property
    def _inverse(self) -> tuple[Tensor, Tensor]:
        return _inverted(self._covariance.matrix, self._noise)


@compiled
def solve(matrix: Tensor, root: Tensor, responses: Tensor) -> Tensor:
    """[2, N, Q]: K Sigma^-1 `responses`, and Sigma^-1 `responses`."""
    pull = tf.linalg.cholesky_solve(root, responses)
    return tf.stack([matrix @ pull, pull])


@compiled
def in_covariance(inverse: Tensor, first: Tensor, second: Tensor) -> Tensor:
    products = tf.matmul(first, second, transpose_a=True)
    return (inverse - products - tf.transpose(products)) / 2


@whole_on_a_gpu
def _matrix(field: Field, together: Tensor) -> Tensor:
    return together * field.within(_all_rows(field))


@whole_on_a_gpu
def _factorised(matrix: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factor of Sigma, and its log-determinant."""
    root = linalg.cholesky(_sigma(matrix, noise))
    return root, linalg.log_determinant(root)


@whole_on_a_gpu
def _inverted(matrix: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse of Sigma, and its diagonal."""
    inverse, _ = linalg.invert(_sigma(matrix, noise))
    return inverse, tf.linalg.diag_part(inverse)


@whole_on_a_gpu
def _in_features(
    field: Field, together: Tensor, inverse: Tensor, first: Tensor, second: Tensor
) -> Tensor:
    in_matrix = together * in_covariance(inverse, first, second)
    return tf.pad(field.pull_back(_all_rows(field), in_matrix), [[0, 1], [0, 0]])


def _all_rows(field: Field) -> Tensor:
    return tf.range(tf.shape(field.features, tf.int64)[0] - 1)


def _sigma(matrix: Tensor, noise: Tensor) -> Tensor:
    return tf.linalg.set_diag(matrix, tf.linalg.diag_part(matrix) + noise)

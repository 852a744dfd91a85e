"""The CPU's shortcut for a panel of the exact solver, which works on one triangle throughout.

That is the lower triangle of an array by rows. LAPACK sees the upper one of its transpose, on which
OpenBLAS makes better use of threads.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from deepspat_cli.backend import Tensor, blas_threads, constant, tf, view
from deepspat_cli.covariance import in_place
from deepspat_cli.cpu import kernel
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.process.field import Field


class SolvedTriangle(NamedTuple):
    """As `exact.Solved`."""

    index: Tensor
    log_determinant: Tensor
    gram: Tensor
    inverse: Array
    columns: Array

    @classmethod
    def of(cls, field: Field, index: Tensor, columns: Tensor) -> SolvedTriangle:
        data, features = view(columns), view(tf.gather(field.features, index))
        matrix = kernel.lower_triangle(field.kernel.layout, features, view(field.table))
        with blas_threads(len(matrix)):
            log_determinant, inverse = in_place.invert(matrix), matrix.T
            solved = blas.dsymm(1.0, inverse, data.reshape(len(data), -1))
        solved = solved.reshape(data.shape)
        gram = np.tensordot(data, solved, axes=([0, 1], [0, 1]))
        return cls(index, constant(log_determinant), constant(gram), inverse, solved)

    def gradient(self, field: Field, weights: Tensor) -> Tensor:
        size, replicates, _ = self.columns.shape
        flat, weighted = self.columns.reshape(size, -1), self.columns @ view(weights)
        with blas_threads(size):
            projection = blas.dsyr2k(
                -0.5 / replicates, flat, weighted.reshape(size, -1), 1.0, self.inverse
            )
        arrays = view(tf.gather(field.features, self.index)), view(field.table), projection.T
        return constant(kernel.pull_back(field.kernel.layout, *arrays) * (replicates / 2))

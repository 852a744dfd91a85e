"""Batches of small matrices in NumPy, as TensorFlow's operations take too long to start."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from deepspat_cli.backend import blas_threads
from deepspat_cli.data.dataset import Array


def inverted(matrices: Array) -> tuple[Array, float]:
    """The inverses of `matrices` [B, n, n], and the sum of their log-determinants.

    That is NaN if any is not positive definite.
    """
    halves, diagonals = np.empty(matrices.shape), np.empty(matrices.shape[:2])
    with blas_threads(matrices.shape[-1]):
        for number, matrix in enumerate(matrices if matrices.size else []):
            root, failed = lapack.dpotrf(matrix.T)
            if failed:
                return np.full(matrices.shape, np.nan), np.nan
            diagonals[number] = root.diagonal()
            halves[number] = lapack.dtrtri(root, overwrite_c=True)[0].T
        return halves.mT @ halves, float(2 * np.log(diagonals).sum())


def summed_by(rows: Array, index: Array, count: int) -> Array:
    """[count, ...]: the sums of those `rows` [n, ...] that have each `index` [n]."""
    if rows.ndim == 1:
        return np.bincount(index, rows, count)
    size = len(index)
    adding = sparse.csc_array((np.ones(size), index, np.arange(size + 1)), (count, size))
    return (adding @ rows.reshape(size, -1)).reshape(count, *rows.shape[1:])

"""Batches of small matrices, in NumPy on a CPU and in TensorFlow on a GPU.

Code that is written with `xp`, which has NumPy's names, runs on both. On a CPU each of TensorFlow's
operations takes a hundred times as long to start, and its products three times as long to run.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from deepspat_cli.backend import Tensor, blas_threads, compiled, constant, shortcuts_apply, tf
from deepspat_cli.covariance import linalg
from deepspat_cli.data.dataset import Array


class _OfTheDevice:
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if shortcuts_apply():
            return getattr(np, name)
        return IN_ONE_LAUNCH.get(name) or getattr(tf.experimental.numpy, name)


def _tensordot(
    first: Tensor, second: Tensor, axes: int | tuple[list[int], list[int]] = 2
) -> Tensor:
    left, right = list("abcdef"[: first.ndim]), list("uvwxyz"[: second.ndim])
    for in_first, in_second in zip(
        *((range(-axes, 0), range(axes)) if isinstance(axes, int) else axes), strict=True
    ):
        right[in_second] = left[in_first]
    kept = [axis for axis in left + right if (axis in left) != (axis in right)]
    return tf.einsum("{},{}->{}".format(*map("".join, (left, right, kept))), first, second)


def _take(values: Tensor, index: Array, axis: int = 0) -> Tensor:
    return tf.gather(values, index, axis=axis)


def _swapaxes(values: Tensor, first: int, second: int) -> Tensor:
    order = list(range(values.ndim))
    order[first], order[second] = order[second], order[first]
    return tf.transpose(values, order)


IN_ONE_LAUNCH = {"tensordot": _tensordot, "take": _take, "swapaxes": _swapaxes}
"""TensorFlow's own versions of these take up to twenty, as they work out their shapes anew."""
xp: Any = _OfTheDevice()


def inverted(matrices: Tensor) -> tuple[Tensor, float]:
    """The inverses of `matrices` [B, n, n], and the sum of their log-determinants.

    That is NaN if any is not positive definite.
    """
    if not shortcuts_apply():
        inverses, log_determinant = _inverted(constant(matrices))
        return inverses, float(log_determinant)
    halves, diagonals = np.empty(matrices.shape), np.empty(matrices.shape[:2])
    with blas_threads(matrices.shape[-1]):
        for number, matrix in enumerate(matrices if matrices.size else []):
            root, failed = lapack.dpotrf(matrix.T)
            if failed:
                return np.full(matrices.shape, np.nan), np.nan
            diagonals[number] = root.diagonal()
            halves[number] = lapack.dtrtri(root, overwrite_c=True)[0].T
        return halves.swapaxes(1, 2) @ halves, float(2 * np.log(diagonals).sum())


@compiled
def _inverted(matrices: Tensor) -> tuple[Tensor, Tensor]:
    root = tf.linalg.cholesky(matrices)
    half = tf.linalg.triangular_solve(root, tf.eye(tf.shape(root)[-1], dtype=tf.float64))
    return tf.matmul(half, half, transpose_a=True), tf.reduce_sum(linalg.log_determinant(root))


def summed_by(rows: Tensor, index: Array, count: int) -> Tensor:
    """[count, ...]: the sums of those `rows` [n, ...] that have each `index` [n]."""
    if not shortcuts_apply():
        return tf.math.unsorted_segment_sum(rows, index, count)
    if rows.ndim == 1:
        return np.bincount(index, rows, count)
    size = len(index)
    adding = sparse.csc_array((np.ones(size), index, np.arange(size + 1)), (count, size))
    return (adding @ rows.reshape(size, -1)).reshape(count, *rows.shape[1:])


def transposed(matrices: Tensor) -> Tensor:
    return xp.swapaxes(matrices, -1, -2)

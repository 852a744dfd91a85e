"""Dense factorisations: LAPACK where that is possible, being 3 times faster, else TensorFlow.

A matrix that is not positive definite gives NaN on either path, and raises nothing.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import blas, lapack

from deepspat_cli.backend import (
    Tensor,
    adopt,
    aligned,
    blas_threads,
    compiled,
    constant,
    shortcuts_apply,
    tf,
    view,
)
from deepspat_cli.covariance import in_place
from deepspat_cli.data.dataset import Array
from deepspat_cli.errors import ComputationError

JITTERS = (0.0, 1e-10, 1e-8, 1e-6, 1e-4)
"""Variances to add in turn, as a last resort, to data whose variance is about one."""
TILE = 128


def cholesky(matrix: Tensor) -> Tensor:
    """The lower Cholesky factor of `matrix` [n, n]."""
    if not shortcuts_apply():
        return tf.linalg.cholesky(matrix)
    with blas_threads(len(matrix)):
        upper, failed = lapack.dpotrf(_copy(matrix).T, overwrite_a=True)
    return matrix * np.nan if failed else adopt(upper.T)


def invert(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse and the log-determinant of `matrix` [n, n], or in a graph of a batch."""
    if not shortcuts_apply():
        root = tf.linalg.cholesky(matrix)
        half = inverse_of_root(root)
        return tf.matmul(half, half, transpose_a=True), log_determinant(root)
    with blas_threads(len(matrix)):
        determinant = in_place.invert(lower := _copy(matrix))
    return adopt(_mirrored(lower)), constant(determinant)


def whiten(root: Tensor, columns: Tensor) -> Tensor:
    """root^-1 columns, for a lower triangular `root` [n, n] and `columns` [n, k]."""
    if not shortcuts_apply():
        return tf.linalg.triangular_solve(root, columns)
    upper, rows = view(root).T, _copy(columns).T
    with blas_threads(len(upper)):
        return adopt(blas.dtrsm(1.0, upper, rows, side=1, overwrite_b=True).T)


def inverse_of_root(root: Tensor) -> Tensor:
    """Of a lower triangular `root` [n, n]. To multiply by it is quicker than to solve."""
    if not shortcuts_apply():
        return whiten(root, tf.eye(tf.shape(root)[-1], dtype=tf.float64))
    with blas_threads(len(root)):
        return adopt(lapack.dtrtri(_copy(root).T, overwrite_c=True)[0].T)


def kriged(cross: Tensor, weights: Tensor, whitener: Tensor, group: int) -> tuple[Tensor, Tensor]:
    """`cross` [m, n] times `weights`, and the variance that it explains: [m / group, group, group].

    `whitener` is from `inverse_of_root`.
    """
    shape = (-1, group, cross.shape[1])
    if not shortcuts_apply():
        white = tf.reshape(tf.matmul(cross, whitener, transpose_b=True), shape)
        return cross @ weights, tf.matmul(white, white, transpose_b=True)
    rows = view(cross)
    with blas_threads(len(whitener)):
        means = blas.dgemm(1.0, view(weights).T, rows.T).T
        white = blas.dtrmm(1.0, view(whitener).T, rows.T, trans_a=True).T.reshape(shape)
    return constant(means), constant(np.einsum("gpn,gqn->gpq", white, white))


def quadratic_forms(rows: Tensor, chosen: Array, matrix: Array) -> Array:
    """[n]: x' `matrix` x, for each x among the `chosen` [n] of the `rows`."""
    if not shortcuts_apply():
        return _quadratic_forms(rows, tf.constant(chosen, tf.int64), constant(matrix)).numpy()
    some = view(rows)[chosen]
    with blas_threads(len(matrix)):
        return np.sum(some @ matrix * some, axis=1)


def log_determinant(root: Tensor) -> Tensor:
    return 2 * tf.reduce_sum(tf.math.log(tf.linalg.diag_part(root)), -1)


def jittered_cholesky(matrix: Tensor) -> Tensor:
    """The Cholesky factor of `matrix` [..., n, n], with the least jitter that gives one."""
    factorise: Callable = cholesky if len(matrix.shape) == 2 else tf.linalg.cholesky
    root = factorise(matrix)
    if not tf.executing_eagerly():
        return root
    diagonal = tf.linalg.diag_part(matrix)
    for jitter in JITTERS[1:]:
        failed = ~tf.math.is_finite(log_determinant(root))
        if not tf.reduce_any(failed):
            return root
        jittered = factorise(tf.linalg.set_diag(matrix, diagonal * (1 + jitter)))
        root = tf.where(failed[..., None, None], jittered, root)
    if not np.isfinite(log_determinant(root)).all():
        raise ComputationError("a covariance matrix is singular; fit again with a larger nugget")
    return root


@compiled
def _quadratic_forms(rows: Tensor, chosen: Tensor, matrix: Tensor) -> Tensor:
    some = tf.gather(rows, chosen)
    return tf.reduce_sum(some @ matrix * some, 1)


def _copy(matrix: Tensor) -> Array:
    """For LAPACK to overwrite."""
    copy = aligned(*matrix.shape)
    copy[...] = view(matrix)
    return copy


def _mirrored(lower: Array) -> Array:
    """Copy the lower triangle onto the upper, in place, in strips that fit the cache."""
    for start in range(0, len(lower), TILE):
        strip, below = slice(start, start + TILE), slice(start + TILE, None)
        corner = np.tril(lower[strip, strip])
        lower[strip, strip] = corner + np.tril(corner, -1).T
        lower[strip, below] = lower[below, strip].T
    return lower

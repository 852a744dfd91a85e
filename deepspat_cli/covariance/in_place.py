"""LAPACK's inverse by Cholesky's method, during which other threads can run.

SciPy's own wrappers hold Python's lock, so candidates would wait for each other.
"""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable

import numpy as np

from deepspat_cli.data.dataset import Array


def invert(matrix: Array) -> float:
    """Turn the lower triangle of `matrix` into that of its inverse, and give its log-determinant.

    Both are NaN if it is not positive definite.
    """
    if not _succeeds("dpotrf", matrix):
        matrix[:] = np.nan
        return np.nan
    log_determinant = 2 * np.log(matrix.diagonal()).sum()
    _succeeds("dpotri", matrix)
    return log_determinant


def _succeeds(name: str, matrix: Array) -> bool:
    """Fortran sees the transpose, and so an upper triangle. Wide integers suit any build."""
    assert matrix.flags.carray and matrix.dtype == np.float64
    size, stride, fault = map(ctypes.c_int64, (len(matrix), max(len(matrix), 1), 0))
    pointer = ctypes.byref
    _routine(name)(b"U", pointer(size), matrix.ctypes.data, pointer(stride), pointer(fault))
    return not fault.value


@functools.cache
def _routine(name: str) -> Callable[..., None]:
    from numba.extending import get_cython_function_address  # here, as Numba is slow to load

    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)(address)

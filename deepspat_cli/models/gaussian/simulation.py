"""Draws of the noise-free process at any rows."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from deepspat_cli.backend import Tensor, chunks, constant, tf
from deepspat_cli.covariance.kernel import Kernel
from deepspat_cli.covariance.linalg import firm_cholesky
from deepspat_cli.data.dataset import Array, distinct
from deepspat_cli.models.gaussian import conditioning
from deepspat_cli.models.gaussian.process import Field
from deepspat_cli.models.gaussian.solver import Solver

DENSE_UP_TO = 6000
NEIGHBORS = 30


def draw(
    solver: Solver, field: Field, features: Array, draws: int, rng: np.random.Generator
) -> Array:
    """[n, draws] at `features` [n, F]: exact up to DENSE_UP_TO points, and by neighbours beyond."""
    if (from_basis := solver.basis_draws(field, constant(features), draws, rng)) is not None:
        return from_basis
    kernel = solver.kernel
    columns = kernel.split(constant(features))
    points, index = distinct(columns._replace(noise=0 * columns.noise).pack().numpy())
    white = rng.standard_normal((len(points), draws))
    if len(points) > DENSE_UP_TO:
        count = max(NEIGHBORS, solver.options.neighbors)
        return _sequentially(kernel, field.table, points, white, count, solver.seed)[index]
    covariance = kernel.sized(10 * len(points) ** 2).within(constant(points), field.table)
    return (firm_cholesky(covariance) @ white).numpy()[index]


def _sequentially(
    kernel: Kernel, table: Tensor, features: Array, white: Array, count: int, seed: int
) -> Array:
    """Solve U' x = `white`, where U U' is the nearest-neighbour precision matrix."""
    size, one_replicate = len(features), np.zeros(len(features), dtype=int)
    points = conditioning.points_of(kernel, features)
    response = kernel.split(constant(features)).response.numpy().astype(int)
    order = conditioning.ordering(points, one_replicate, "maxmin", seed)
    blocks = conditioning.training_blocks(points, response, one_replicate, order, count)
    rank = np.append(np.argsort(order), size).astype(np.int32)
    blocks = blocks[np.argsort(rank[blocks[:, -1]])]

    kernel, padded = kernel.sized(blocks.size * count), kernel.padded(constant(features))
    last, weights = np.eye(count + 1)[:, -1:], np.empty(blocks.shape)
    for part in chunks(size, (count + 1) ** 2):
        root = firm_cholesky(kernel.within(tf.gather(padded, blocks[part]), table))
        weights[part] = tf.linalg.triangular_solve(root, constant(last), adjoint=True)[..., 0]

    real = blocks < size
    starts = np.r_[0, real.sum(axis=1).cumsum()].astype(np.int32)
    factor = sparse.csr_array((weights[real], rank[blocks][real], starts), (size, size))
    return spsolve_triangular(factor, white, overwrite_A=True)[rank[:-1]]

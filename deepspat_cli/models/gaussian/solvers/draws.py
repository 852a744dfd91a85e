"""Draws of a noise-free process whose covariance is the kernel's, at any rows."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from deepspat_cli.backend import chunks, constant, tf
from deepspat_cli.covariance.linalg import jittered_cholesky
from deepspat_cli.data.dataset import Array, distinct
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.models.gaussian.solvers import conditioning

DENSE_UP_TO = 6000
"""Points, whose matrix takes 300 MB and a few seconds."""
LEAST_NEIGHBORS = 30


def of_kernel(
    field: Field, features: Array, count: int, rng: np.random.Generator, neighbors: int, seed: int
) -> Array:
    """[n, count] at `features` [n, F]: exact up to DENSE_UP_TO points, and by neighbours beyond."""
    columns = field.kernel.split(constant(features))
    points, index = distinct(columns._replace(noise=0 * columns.noise).pack().numpy())
    field = field._replace(features=field.kernel.padded(constant(points)))
    white = rng.standard_normal((len(points), count))
    if len(points) > DENSE_UP_TO:
        return _sequentially(field, white, max(LEAST_NEIGHBORS, neighbors), seed)[index]
    # Unfused, a matrix of this size would fill a GPU with temporaries: so it counts tenfold.
    covariance = field.sized(10 * len(points) ** 2).within(np.arange(len(points)))
    return (jittered_cholesky(covariance) @ white).numpy()[index]


def _sequentially(field: Field, white: Array, neighbors: int, seed: int) -> Array:
    """Solve U' x = `white`, where U U' is the nearest-neighbour precision matrix."""
    points, size = field.points_across_levels(neighbors), len(white)
    one_replicate = np.zeros(size, dtype=int)
    response = field.kernel.split(field.features[:-1]).response.numpy().astype(int)
    order = conditioning.ordering(points, one_replicate, "maxmin", seed)
    blocks = conditioning.training_blocks(points, response, one_replicate, order, neighbors)
    rank = np.append(np.argsort(order), size).astype(np.int32)
    blocks = blocks[np.argsort(rank[blocks[:, -1]])]

    field = field.sized(blocks.size * neighbors)
    last, weights = np.eye(neighbors + 1)[:, -1:], np.empty(blocks.shape)
    for part in chunks(size, (neighbors + 1) ** 2):
        root = jittered_cholesky(field.within(blocks[part]))
        weights[part] = tf.linalg.triangular_solve(root, constant(last), adjoint=True)[..., 0]

    real = blocks < size
    starts = np.r_[0, real.sum(axis=1).cumsum()].astype(np.int32)
    factor = sparse.csr_array((weights[real], rank[blocks][real], starts), (size, size))
    return spsolve_triangular(factor, white, overwrite_A=True)[rank[:-1]]

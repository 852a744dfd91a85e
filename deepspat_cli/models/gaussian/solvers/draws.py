"""Draws of a noise-free process whose covariance is the kernel's, at any rows."""

from __future__ import annotations

from typing import NamedTuple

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


class Points(NamedTuple):
    """Where to draw."""

    features: Array  # [n, F]
    level: Array  # [n], as `Observations.level`


def of_kernel(
    field: Field, rows: Points, count: int, rng: np.random.Generator, neighbors: int, seed: int
) -> Array:
    """[n, count]: exact up to DENSE_UP_TO points, and by neighbours beyond."""
    columns = field.kernel.split(constant(rows.features))
    points, index = distinct(columns._replace(noise=0 * columns.noise).pack().numpy())
    field = field._replace(features=field.kernel.padded(constant(points)))
    white = rng.standard_normal((len(points), count))
    if len(points) <= DENSE_UP_TO:
        # Unfused, a matrix of this size would fill a GPU with temporaries: so it counts tenfold.
        covariance = field.sized(10 * len(points) ** 2).within(np.arange(len(points)))
        return (jittered_cholesky(covariance) @ white).numpy()[index]

    level = np.empty(len(points), dtype=int)
    level[index] = rows.level
    drawn = _sequentially(
        _without_site_effect(field), level, white, max(LEAST_NEIGHBORS, neighbors), seed
    )
    if field.kernel.site_effect:
        drawn += _site_effects(field, count, rng)
    return drawn[index]


def _without_site_effect(field: Field) -> Field:
    """A few neighbours cannot carry an effect that lasts, so it is drawn apart, and exactly."""
    features = field.kernel.split(field.features)._replace(site=[]).pack()
    return Field(field.kernel._replace(site_effect=False), features, field.table)


def _site_effects(field: Field, count: int, rng: np.random.Generator) -> Array:
    """[n, count]"""
    sd, label = (column.numpy() for column in field.kernel.split(field.features[:-1]).site)
    labels, site = np.unique(label, return_inverse=True)
    return sd[:, None] * rng.standard_normal((len(labels), count))[site]


def _sequentially(field: Field, level: Array, white: Array, neighbors: int, seed: int) -> Array:
    """Solve U' x = `white`, where U U' is the nearest-neighbour precision matrix."""
    points, size = field.points_across_levels(neighbors, level), len(white)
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

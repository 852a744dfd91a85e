"""Draws of a noise-free process whose covariance is the kernel's, at any rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from deepspat_cli.backend import Tensor, chunks, constant, tf
from deepspat_cli.covariance.kernel import NOISE, RADIAL, RESPONSE, Form, Kernel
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
    whole, index = _at_distinct(field.kernel, rows.features, field.table)
    if (size := len(whole.features) - 1) <= DENSE_UP_TO:
        # Unfused, a matrix of this size would fill a GPU with temporaries: so it counts tenfold.
        covariance = whole.sized(10 * size**2).within(np.arange(size))
        return (jittered_cholesky(covariance) @ rng.standard_normal((size, count))).numpy()[index]

    # A few neighbours cannot carry a sum, such as that of a lasting effect and a passing one.
    drawn = np.zeros((len(index), count))
    for number in range(len(field.kernel.products)):
        product, index = _at_distinct(*field.kernel.only(number, rows.features, field.table))
        if not product.kernel.columns(*RADIAL):
            drawn += _of_low_rank(product, count, rng)[index]
            continue
        level = np.zeros(len(product.features) - 1, dtype=int)
        level[index] = rows.level if number == 0 else 0
        white = rng.standard_normal((len(level), count))
        drawn += _sequentially(product, level, white, max(LEAST_NEIGHBORS, neighbors), seed)[index]
    return drawn


def _at_distinct(kernel: Kernel, features: Tensor, table: Tensor) -> tuple[Field, Array]:
    """The noise-free field at the distinct rows, and which of those each row is."""
    noise_free = np.array(features)
    noise_free[:, NOISE] = 0.0
    points, index = distinct(noise_free)
    return Field(kernel, kernel.padded(constant(points)), table), index


def _groups(product: Field) -> Array:
    """[n]: numbers for the sets of rows that are independent of each other."""
    labels = product.features.numpy()[:-1, product.kernel.columns(Form.SAME)[1::2]]
    return distinct(labels)[1] if labels.size else np.zeros(len(labels), dtype=int)


def _of_low_rank(product: Field, count: int, rng: np.random.Generator) -> Array:
    """[n, count]: exactly, for a product that measures no distance."""
    features, group = product.features.numpy()[:-1], _groups(product)
    loadings = np.ones((len(group), 1))
    for factor in product.kernel.layout:
        stop = factor["stop"] - (factor["form"] == Form.SAME)  # a label is no loading
        outer = loadings[:, :, None] * features[:, None, factor["start"] : stop]
        loadings = outer.reshape(len(group), -1)
    white = rng.standard_normal((group.max() + 1, loadings.shape[1], count))
    return np.einsum("nk,nkc->nc", loadings, white[group])


def _sequentially(field: Field, level: Array, white: Array, neighbors: int, seed: int) -> Array:
    """Solve U' x = `white`, where U U' is the nearest-neighbour precision matrix."""
    points, size = field.points_across_levels(neighbors, level), len(white)
    group, response = _groups(field), field.features[:-1, RESPONSE].numpy().astype(int)
    order = conditioning.ordering(points, group, "maxmin", seed)
    blocks = conditioning.training_blocks(points, response, group, order, neighbors)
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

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
QUICK_UP_TO = 1000
"""More points than these are drawn as a table of places by times, if they make one."""
MOST_CELLS = 8
"""Of such a table, for each point."""
LEAST_NEIGHBORS = 30


class Points(NamedTuple):
    """Where to draw."""

    features: Array  # [n, F]
    level: Array  # [n], as `Observations.level`


def of_kernel(
    field: Field, rows: Points, count: int, rng: np.random.Generator, neighbors: int, seed: int
) -> Array:
    """[n, count]: exact up to DENSE_UP_TO points or places, and by neighbours beyond."""
    kernel, sequential = field.kernel, _Sequential(max(LEAST_NEIGHBORS, neighbors), seed)
    whole, index = _at_distinct(kernel, rows.features, field.table)
    size = len(whole.features) - 1
    if size <= DENSE_UP_TO and not (size > QUICK_UP_TO and _places_by_times(whole)):
        return _densely(whole, rng.standard_normal((size, count)))[index]
    # A few neighbours cannot carry a sum, such as that of a lasting effect and a passing one.
    drawn = np.zeros((len(index), count))
    for number in range(len(kernel.products)):
        product, index = _at_distinct(*kernel.only(number, rows.features, field.table))
        level = np.zeros(len(product.features) - 1, dtype=int)
        level[index] = rows.level if number == 0 else 0
        drawn += _of_product(product, level, count, rng, sequential)[index]
    return drawn


class _Sequential(NamedTuple):
    neighbors: int
    seed: int


class _Table(NamedTuple):
    """Rows that fill much of a table of places by times."""

    places: Field
    place: Array  # [n]
    times: Array  # [T, F], the features of a row at each
    time: Array  # [n]


def _of_product(
    product: Field, level: Array, count: int, rng: np.random.Generator, sequential: _Sequential
) -> Array:
    """[n, count]"""
    if table := _places_by_times(product):
        return _through_time(table, count, rng, sequential)
    if not product.kernel.columns(*RADIAL):
        return _of_low_rank(product, count, rng)
    white = rng.standard_normal((len(level), count))
    if len(level) <= DENSE_UP_TO:
        return _densely(product, white)
    return _sequentially(product, level, white, *sequential)


def _places_by_times(field: Field) -> _Table | None:
    kernel, features = field.kernel, field.features.numpy()[:-1]
    products = range(len(kernel.products))
    if not (columns := [c for p in products for c in kernel.time_columns(*Form, product=p)]):
        return None
    _, time = distinct(features[:, columns])
    _, first = np.unique(time, return_index=True)
    places, place = _at_distinct(kernel, kernel.at_one_time(features), field.table)
    is_full = len(first) > 1 and len(first) * (place.max() + 1) <= MOST_CELLS * len(features)
    return _Table(places, place, features[first], time) if is_full else None


def _through_time(
    table: _Table, count: int, rng: np.random.Generator, sequential: _Sequential
) -> Array:
    """[n, count]: for one product. Its memory is an autoregression of independent maps."""
    kernel, size = table.places.kernel, len(table.places.features) - 1
    clock = table.times[:, kernel.time_columns(Form.EXPONENTIAL)].sum(axis=1)
    series = table.times[:, kernel.time_columns(Form.DOT)]
    series = series if series.size else np.ones((len(clock), 1))
    ticks, tick = np.unique(clock, return_inverse=True)
    maps = len(ticks) * series.shape[1] * count
    if kernel.time_columns(*RADIAL) == kernel.columns(*RADIAL):
        drawn = _of_low_rank(table.places, maps, rng)
    else:
        drawn = _of_product(table.places, np.zeros(size, dtype=int), maps, rng, sequential)
    drawn = drawn.reshape(size, len(ticks), series.shape[1], count)
    for now, kept in enumerate(np.exp(-np.diff(ticks)), 1):
        drawn[:, now] *= np.sqrt(1 - kept**2)
        drawn[:, now] += kept * drawn[:, now - 1]
    cells = table.place, tick[table.time]
    return np.einsum("nk,nkc->nc", series[table.time], drawn[cells])


def _densely(field: Field, white: Array) -> Array:
    # Unfused, a large matrix would fill a GPU with temporaries: so it counts tenfold.
    covariance = field.sized(10 * len(white) ** 2).within(np.arange(len(white)))
    return np.asarray(jittered_cholesky(covariance)) @ white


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
        if factor["form"] in RADIAL:  # of time, at one time
            continue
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

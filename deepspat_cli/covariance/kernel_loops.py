"""The CPU's shortcut for `Kernel`: its formula and derivative, for many pairs side by side.

The two sides of n pairs are arrays of features, `a` and `b` [F, n], so that every innermost loop
runs along the pairs and becomes vector instructions. `work` [WORK, n] is scratch space.
"""

from __future__ import annotations

import math

import numpy as np

from deepspat_cli.backend import aligned
from deepspat_cli.covariance.matern import CELLS, FIRST, PLACE_BITS
from deepspat_cli.cpu.native import decay, in_parallel, inner, loop
from deepspat_cli.data.dataset import Array
from deepspat_cli.geometry.distance import TINY

Layout = tuple[int, int, int, int, int]
"""A kernel's dims, timed, responses, shapes and site_effect."""

SQUARED, SCALE, DECAY, VALUE, IN_SQUARED, CELL, PLACE, IN_SHAPE = range(8)
"""The rows of `work`. VALUE is the spatial correlation, and IN_ marks its derivatives."""
WORK = IN_SHAPE + 3
TILE = 128
"""Pairs at a time, so that the scratch space stays in the fastest cache."""


def between(layout: Layout, first: Array, second: Array, table: Array) -> Array:
    """[..., n, m], for `first` [..., n, F] and `second` [..., m, F]."""
    (n, width), m = first.shape[-2:], second.shape[-2]
    batch = np.broadcast_shapes(first.shape[:-2], second.shape[:-2])
    if m < n and batch:
        return between(layout, second, first, table).swapaxes(-1, -2)
    first, second = (
        np.broadcast_to(first, (*batch, n, width)),
        np.broadcast_to(second, (*batch, m, width)),
    )
    result, rows = aligned(*batch, n, m), np.array(first, order="C").reshape(-1, width)
    if result.size:
        others = np.array(second, order="C").reshape(-1, m, width)
        flat = result.reshape(-1, m)
        in_parallel(
            lambda p: _between(layout, rows, others, table, p.start, p.stop, flat), *flat.shape
        )
    return result


def within(layout: Layout, features: Array, table: Array) -> Array:
    matrix = between(layout, features, features, table)
    np.einsum("...ii->...i", matrix)[...] += features[..., sum(layout[:3])]
    return matrix


def lower_triangle(layout: Layout, features: Array, table: Array) -> Array:
    """Of `within` for `features` [n, F]. The rest of the matrix holds anything."""
    count, starts = len(features), np.arange(0, len(features), TILE)
    matrix = np.empty((count, count))
    in_parallel(
        lambda p: _lower_triangle(layout, features, table, starts[p], matrix),
        len(starts),
        TILE * count // 2,
    )
    np.einsum("ii->i", matrix)[...] += features[:, sum(layout[:3])]
    return matrix


def pull_back(layout: Layout, features: Array, table: Array, gradient: Array) -> Array:
    """[n, F], for `features` [n, F] and the lower triangle of a symmetric `gradient` [n, n]."""
    starts = np.arange(0, len(gradient), TILE)
    parts = np.zeros((len(starts), *features.shape))
    in_parallel(
        lambda p: _pull_back(layout, features, table, gradient, starts[p], parts[p]),
        len(starts),
        TILE * len(gradient),
    )
    result = parts.sum(axis=0)
    result[:, sum(layout[:3])] = gradient.diagonal()
    return result


@loop
def of_pairs(layout: Layout, features: Array, table: Array, pairs: Array) -> Array:
    """[U]: the noise-free covariance of the `pairs` [U, 2] of rows of `features`."""
    width, result = features.shape[1], np.empty(len(pairs))
    for start in range(0, len(pairs), TILE):
        size = min(TILE, len(pairs) - start)
        a, b, work = np.empty((width, size)), np.empty((width, size)), np.empty((WORK, size))
        _gather(features, pairs[start : start + size], a, b)
        covariances(layout, a, b, table, work, result[start : start + size])
    return result


@loop
def pull_back_pairs(
    layout: Layout, features: Array, table: Array, pairs: Array, gradient: Array
) -> Array:
    """The gradient in `features`, given the `gradient` [U] in the result of `of_pairs`."""
    width, result = features.shape[1], np.zeros(features.shape)
    for start in range(0, len(pairs), TILE):
        own = pairs[start : start + TILE]
        size = len(own)
        a, b, work = np.empty((width, size)), np.empty((width, size)), np.empty((WORK, size))
        in_a, in_b = np.zeros((width, size)), np.zeros((width, size))
        _gather(features, own, a, b)
        add_gradients(layout, a, b, table, work, gradient[start : start + size], in_a, in_b)
        for k in range(size):
            first, second = own[k, 0], own[k, 1]
            for f in range(width):
                result[first, f] += in_a[f, k]
                result[second, f] += in_b[f, k]
    return result


@loop
def _between(
    layout: Layout, rows: Array, others: Array, table: Array, start: int, stop: int, result: Array
) -> None:
    """Each of `rows` [B n, F] against its own batch of `others` [B, m, F]."""
    (_, count, width), each = others.shape, len(rows) // len(others)
    for left in range(0, count, TILE):
        size = min(TILE, count - left)
        a, b, work = np.empty((width, size)), np.empty((width, size)), np.empty((WORK, size))
        for i in range(start, stop):
            if i == start or i % each == 0:
                _transpose(others[i // each, left : left + size], b)
            _repeat(rows[i], a)
            covariances(layout, a, b, table, work, result[i, left : left + size])


@loop
def _lower_triangle(
    layout: Layout, features: Array, table: Array, starts: Array, result: Array
) -> None:
    count, width = features.shape
    for left in starts:
        size = min(TILE, count - left)
        a, b, work = np.empty((width, size)), np.empty((width, size)), np.empty((WORK, size))
        _transpose(features[left : left + size], b)
        for i in range(left, count):
            _repeat(features[i], a)
            covariances(layout, a, b, table, work, result[i, left : left + size])


@loop
def _pull_back(
    layout: Layout, features: Array, table: Array, gradient: Array, starts: Array, parts: Array
) -> None:
    """One of `parts` for each strip of columns, from its rows on and below the diagonal."""
    count, width = features.shape
    for strip, left in enumerate(starts):
        size = min(TILE, count - left)
        a, b, in_a = np.empty((width, size)), np.empty((width, size)), np.zeros((width, size))
        in_b, row, work = np.zeros((width, size)), np.empty(size), np.empty((WORK, size))
        _transpose(features[left : left + size], b)
        for i in range(left, count):
            _repeat(features[i], a)
            given, diagonal = gradient[i, left : left + size], i - left
            for k in range(size):
                row[k] = 2 * given[k] if k < diagonal else (given[k] if k == diagonal else 0.0)
            add_gradients(layout, a, b, table, work, row, in_a, in_b)
            for f in range(width):
                parts[strip, i, f] += _emptied(in_a[f])
        for k in range(size):
            for f in range(width):
                parts[strip, left + k, f] += in_b[f, k]


@inner
def covariances(layout: Layout, a: Array, b: Array, table: Array, work: Array, out: Array) -> None:
    _parts(layout, a, b, table, work, False)
    for k in range(len(out)):
        out[k] = work[SCALE, k] * work[DECAY, k] * work[VALUE, k]
    dims, timed, responses, _, site_effect = layout
    if site_effect:
        sd = dims + timed + responses + 1
        for k in range(len(out)):
            out[k] += a[sd, k] * b[sd, k] * (a[sd + 1, k] == b[sd + 1, k])


@inner
def add_gradients(
    layout: Layout,
    a: Array,
    b: Array,
    table: Array,
    work: Array,
    gradient: Array,
    in_a: Array,
    in_b: Array,
) -> None:
    """Add the gradient of `gradient` [n] times the covariances to `in_a` and `in_b` [F, n]."""
    dims, timed, responses, shapes, site_effect = layout
    _parts(layout, a, b, table, work, True)
    scale, value, in_squared = work[SCALE], work[VALUE], work[IN_SQUARED]
    for k in range(len(gradient)):
        value[k] *= gradient[k] * work[DECAY, k]
    for k in range(len(gradient)):
        work[DECAY, k] *= gradient[k] * scale[k]
    for f in range(dims):
        for k in range(len(gradient)):
            work[SQUARED, k] = 2 * work[DECAY, k] * in_squared[k] * (a[f, k] - b[f, k])
        _add(work[SQUARED], 1.0, in_a[f], -1.0, in_b[f])
    if timed:
        for k in range(len(gradient)):
            lag = a[dims, k] - b[dims, k]
            work[SQUARED, k] = scale[k] * value[k] * ((lag > 0) - (lag < 0))
        _add(work[SQUARED], -1.0, in_a[dims], 1.0, in_b[dims])
    for f in range(dims + timed, dims + timed + responses):
        for k in range(len(gradient)):
            in_a[f, k] += value[k] * b[f, k]
        for k in range(len(gradient)):
            in_b[f, k] += value[k] * a[f, k]
    if site_effect:
        sd = dims + timed + responses + 1
        for k in range(len(gradient)):
            shared = gradient[k] * (a[sd + 1, k] == b[sd + 1, k])
            in_a[sd, k] += shared * b[sd, k]
            in_b[sd, k] += shared * a[sd, k]
    for number in range(shapes):
        f, in_shape = len(a) - 1 - shapes + number, work[IN_SHAPE + number]
        for k in range(len(gradient)):
            in_shape[k] *= work[DECAY, k]
        _add(in_shape, 0.5, in_a[f], 0.5, in_b[f])


@inner
def _parts(layout: Layout, a: Array, b: Array, table: Array, work: Array, slopes: bool) -> None:
    """Fill `work`."""
    dims, timed, responses, shapes, _ = layout
    squared, scale, in_time, count = work[SQUARED], work[SCALE], work[DECAY], work.shape[1]
    for k in range(count):
        squared[k], scale[k], in_time[k] = TINY, 0.0, 1.0
    for f in range(dims):
        for k in range(count):
            squared[k] += (a[f, k] - b[f, k]) * (a[f, k] - b[f, k])
    for f in range(dims + timed, dims + timed + responses):
        for k in range(count):
            scale[k] += a[f, k] * b[f, k]
    if timed:
        for k in range(count):
            in_time[k] = decay(abs(a[dims, k] - b[dims, k]))
    if shapes:
        _locate(a[len(a) - 1], b[len(a) - 1], responses, work)
        _look_up(table, shapes * slopes, work)
    else:
        value, in_squared = work[VALUE], work[IN_SQUARED]
        for k in range(count):
            distance = math.sqrt(squared[k])
            value[k] = decay(distance)
            in_squared[k] = -0.5 * value[k] / distance


@inner
def _locate(first: Array, second: Array, responses: int, work: Array) -> None:
    """As `matern.look_up`, between the responses `first` and `second` [n]."""
    squares, cells, places, per_cell = work[SQUARED], work[CELL], work[PLACE], work[IN_SQUARED]
    for k in range(len(first)):
        leading = np.float64(squares[k]).view(np.int64) >> PLACE_BITS
        low = np.int64(leading << PLACE_BITS).view(np.float64)
        per_cell[k] = 1 / (np.int64((leading + 1) << PLACE_BITS).view(np.float64) - low)
        places[k] = (squares[k] - low) * per_cell[k]
        cells[k] = min(max(int(leading) - FIRST, 0), CELLS - 1)
    if responses > 1:
        for k in range(len(first)):
            cells[k] += (first[k] * responses + second[k]) * CELLS


@inner
def _look_up(table: Array, shapes: int, work: Array) -> None:
    """With the derivatives in so many `shapes`, if any, and then in the squared distance too."""
    for k in range(work.shape[1]):
        cell, t = np.uint64(np.int64(work[CELL, k])), work[PLACE, k]
        work[VALUE, k] = _cubic(table, cell, 0, t)
        if shapes:
            work[IN_SQUARED, k] *= table[cell, 1] + t * (
                2 * table[cell, 2] + 3 * t * table[cell, 3]
            )
            work[IN_SHAPE, k] = _cubic(table, cell, 4, t)
        if shapes > 1:
            work[IN_SHAPE + 1, k] = _cubic(table, cell, 8, t)
            work[IN_SHAPE + 2, k] = _cubic(table, cell, 12, t)


@inner
def _cubic(table: Array, cell: np.uint64, start: int, t: float) -> float:
    higher = table[cell, start + 2] + t * table[cell, start + 3]
    return table[cell, start] + t * (table[cell, start + 1] + t * higher)


@inner
def _add(values: Array, factor: float, total: Array, other_factor: float, other: Array) -> None:
    for k in range(len(values)):
        total[k] += factor * values[k]
    for k in range(len(values)):
        other[k] += other_factor * values[k]


@inner
def _emptied(lanes: Array) -> float:
    """Their sum, in four runs that need not wait for each other. They are left zero."""
    first = second = third = fourth = 0.0
    whole = len(lanes) - len(lanes) % 4
    for k in range(0, whole, 4):
        first, second = first + lanes[k], second + lanes[k + 1]
        third, fourth = third + lanes[k + 2], fourth + lanes[k + 3]
    for k in range(whole, len(lanes)):
        first += lanes[k]
    for k in range(len(lanes)):
        lanes[k] = 0.0
    return (first + second) + (third + fourth)


@inner
def _gather(features: Array, pairs: Array, a: Array, b: Array) -> None:
    for k in range(len(pairs)):
        first, second = pairs[k, 0], pairs[k, 1]
        for f in range(len(a)):
            a[f, k], b[f, k] = features[first, f], features[second, f]


@inner
def _transpose(rows: Array, lanes: Array) -> None:
    for k in range(len(rows)):
        for f in range(len(lanes)):
            lanes[f, k] = rows[k, f]


@inner
def _repeat(row: Array, lanes: Array) -> None:
    for f in range(len(row)):
        for k in range(lanes.shape[1]):
            lanes[f, k] = row[f]

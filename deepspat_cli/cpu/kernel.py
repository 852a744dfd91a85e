"""The CPU's shortcut for `Kernel`: its formula and derivative, for many pairs side by side.

The two sides of n pairs are arrays of features, `a` and `b` [F, n], so that every innermost loop
runs along the pairs and becomes vector instructions. `work` is from `scratch`.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from deepspat_cli.backend import aligned
from deepspat_cli.cpu.layout import CELLS, FIRST, NOISE, PLACE_BITS, RESPONSE, TINY, Form
from deepspat_cli.cpu.native import decay, in_parallel, inner, loop
from deepspat_cli.data.dataset import Array

Layout = Array
"""A `layout.FACTOR` for each factor of a kernel."""

VALUE, IN_SQUARED, IN_SHAPE = range(3)
"""The rows of a factor's `work`: its value, and its derivatives in the squared distance and in
each parameter of its shape."""
SQUARED, CELL, PLACE = range(3)
"""The rows of the last part of `work`, which any factor may use."""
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
    np.einsum("...ii->...i", matrix)[...] += features[..., NOISE]
    return matrix


def lower_triangle(layout: Layout, features: Array, table: Array) -> Array:
    """Of `within` for `features` [n, F]. The rest of the matrix holds anything."""
    count = len(features)
    matrix, rows = np.empty((count, count)), np.array(features, order="C")

    def fill(strips: slice) -> None:
        for start in range(TILE * strips.start, TILE * strips.stop, TILE):
            stop = min(start + TILE, count)
            _between(layout, rows, rows[None, :stop], table, start, stop, matrix)

    in_parallel(fill, math.ceil(count / TILE), TILE * count // 2)
    np.einsum("ii->i", matrix)[...] += features[:, NOISE]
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
    result[:, NOISE] = gradient.diagonal()
    return result


@loop
def scratch(layout: Layout, pairs: int) -> Array:
    """[factors + 1, rows, pairs]"""
    shapes = 1
    for factor in layout:
        shapes = max(shapes, factor.shapes)
    return np.empty((len(layout) + 1, IN_SHAPE + shapes, pairs))


@loop
def of_pairs(layout: Layout, features: Array, table: Array, pairs: Array) -> Array:
    """[U]: the noise-free covariance of the `pairs` [U, 2] of rows of `features`."""
    width, result = features.shape[1], np.empty(len(pairs))
    for start in range(0, len(pairs), TILE):
        size = min(TILE, len(pairs) - start)
        a, b, work = np.empty((width, size)), np.empty((width, size)), scratch(layout, size)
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
        tile = pairs[start : start + TILE]
        size = len(tile)
        a, b, work = np.empty((width, size)), np.empty((width, size)), scratch(layout, size)
        in_a, in_b = np.zeros((width, size)), np.zeros((width, size))
        _gather(features, tile, a, b)
        add_gradients(layout, a, b, table, work, gradient[start : start + size], in_a, in_b)
        for k in range(size):
            first, second = tile[k, 0], tile[k, 1]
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
        a, b, work = np.empty((width, size)), np.empty((width, size)), scratch(layout, size)
        for i in range(start, stop):
            if i == start or i % each == 0:
                _transpose(others[i // each, left : left + size], b)
            _repeat(rows[i], a)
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
        in_b, row, work = np.zeros((width, size)), np.empty(size), scratch(layout, size)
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
    for k in range(len(out)):
        out[k] = 0.0
    for number in range(len(layout)):
        factor, value = layout[number], work[number, VALUE]
        _evaluate(factor, a, b, table, work[number], work[-1], False)
        if number > factor.first_factor:
            _multiply(value, work[number - 1, VALUE])
        if number == factor.last_factor:
            for k in range(len(out)):
                out[k] += value[k]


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
    for number in range(len(layout)):
        _evaluate(layout[number], a, b, table, work[number], work[-1], True)
    in_factor, spare = work[-1, CELL], work[-1, PLACE]
    for number in range(len(layout)):
        factor = layout[number]
        for k in range(len(gradient)):
            in_factor[k] = gradient[k]
        for other in range(factor.first_factor, factor.last_factor + 1):
            if other != number:
                _multiply(in_factor, work[other, VALUE])
        if factor.form == Form.SAME:
            for k in range(len(gradient)):
                in_factor[k] *= a[factor.start + 1, k] == b[factor.start + 1, k]
            _add_of_dot(factor.start, factor.start + 1, in_factor, a, b, in_a, in_b)
        elif factor.form == Form.DOT:
            _add_of_dot(factor.start, factor.stop, in_factor, a, b, in_a, in_b)
        else:
            in_squared = work[number, IN_SQUARED]
            for f in range(factor.start, factor.stop):
                for k in range(len(gradient)):
                    spare[k] = in_factor[k] * in_squared[k] * (a[f, k] - b[f, k])
                _add(spare, 2.0, in_a[f], -2.0, in_b[f])
            for shape in range(factor.shapes):
                f, in_shape = factor.shape_start + shape, work[number, IN_SHAPE + shape]
                _multiply(in_shape, in_factor)
                _add(in_shape, 0.5, in_a[f], 0.5, in_b[f])


@inner
def _evaluate(
    factor: Any, a: Array, b: Array, table: Array, work: Array, shared: Array, slopes: bool
) -> None:
    """Fill one factor's `work`. Its derivatives are right only with `slopes`."""
    value, start, count = work[VALUE], factor.start, work.shape[1]
    if factor.form == Form.SAME:
        for k in range(count):
            value[k] = a[start, k] * b[start, k] * (a[start + 1, k] == b[start + 1, k])
        return
    if factor.form == Form.DOT:
        for k in range(count):
            value[k] = a[start, k] * b[start, k]
        for f in range(start + 1, factor.stop):
            for k in range(count):
                value[k] += a[f, k] * b[f, k]
        return
    if factor.form == Form.EXPONENTIAL and factor.stop == start + 1 and not slopes:
        for k in range(count):  # along one axis no root is needed
            value[k] = decay(abs(a[start, k] - b[start, k]))
        return

    squared, in_squared = shared[SQUARED], work[IN_SQUARED]
    for k in range(count):
        squared[k] = TINY + (a[start, k] - b[start, k]) * (a[start, k] - b[start, k])
    for f in range(start + 1, factor.stop):
        for k in range(count):
            squared[k] += (a[f, k] - b[f, k]) * (a[f, k] - b[f, k])
    if factor.form == Form.TABULATED:
        _locate(a[RESPONSE], b[RESPONSE], factor.responses, shared, in_squared)
        _look_up(table[factor.first_cell :], shared, work, slopes, factor.shapes)
        return
    for k in range(count):
        distance = math.sqrt(squared[k])
        value[k] = decay(distance)
        in_squared[k] = -0.5 * value[k] / distance


@inner
def _locate(first: Array, second: Array, responses: int, shared: Array, per_cell: Array) -> None:
    """As `tables.look_up`, between the responses `first` and `second` [n]."""
    squares, cells, places = shared[SQUARED], shared[CELL], shared[PLACE]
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
def _look_up(table: Array, shared: Array, work: Array, slopes: bool, shapes: int) -> None:
    for k in range(work.shape[1]):
        cell, t = np.uint64(np.int64(shared[CELL, k])), shared[PLACE, k]
        work[VALUE, k] = _cubic(table, cell, 0, t)
        if slopes:
            work[IN_SQUARED, k] *= table[cell, 1] + t * (
                2 * table[cell, 2] + 3 * t * table[cell, 3]
            )
            if shapes:
                work[IN_SHAPE, k] = _cubic(table, cell, 4, t)
    for shape in range(1, shapes * slopes):
        for k in range(work.shape[1]):
            cell = np.uint64(np.int64(shared[CELL, k]))
            work[IN_SHAPE + shape, k] = _cubic(table, cell, 4 + 4 * shape, shared[PLACE, k])


@inner
def _add_of_dot(
    start: int, stop: int, gradient: Array, a: Array, b: Array, in_a: Array, in_b: Array
) -> None:
    for f in range(start, stop):
        for k in range(len(gradient)):
            in_a[f, k] += gradient[k] * b[f, k]
        for k in range(len(gradient)):
            in_b[f, k] += gradient[k] * a[f, k]


@inner
def _multiply(values: Array, by: Array) -> None:
    for k in range(len(values)):
        values[k] *= by[k]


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

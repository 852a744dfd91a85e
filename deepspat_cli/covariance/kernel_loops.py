"""The CPU's shortcut for `Kernel`: its formula and derivative, for many pairs side by side.

The two sides of n pairs are arrays of features, `a` and `b` [F, n], so that every innermost loop
runs along the pairs and becomes vector instructions. `work` [WORK, n] is scratch space.
"""

from __future__ import annotations

import math

import numpy as np

from deepspat_cli.covariance.distance import TINY
from deepspat_cli.covariance.matern import CELLS, FIRST, PLACE_BITS
from deepspat_cli.dataset import Array
from deepspat_cli.native import in_parallel, inner, loop

Layout = tuple[int, int, int, int]
"""A kernel's dims, timed, responses and matern."""

SQUARED, SCALE, DECAY, VALUE, IN_SQUARED, IN_SMOOTHNESS, WORK = range(7)
"""The rows of `work`. VALUE is the spatial correlation, and the two after it its derivatives."""
TAYLOR = tuple(1 / math.factorial(power) for power in range(12, -1, -1))


def between(layout: Layout, first: Array, second: Array, table: Array) -> Array:
    """[..., n, m], for `first` [..., n, F] and `second` [..., m, F]."""
    (*batch, n, width), m = first.shape, second.shape[-2]
    if m < n and batch:
        return between(layout, second, first, table).swapaxes(-1, -2)
    result, rows = np.empty((*batch, n, m)), first.reshape(-1, width)
    if result.size:
        lanes = np.array(second.reshape(-1, m, width).transpose(0, 2, 1), order="C")
        flat = result.reshape(-1, m)
        in_parallel(
            lambda p: _between(layout, rows, lanes, table, p.start, p.stop, flat), *flat.shape
        )
    return result


def pull_back(layout: Layout, features: Array, table: Array, slope: Array) -> Array:
    """[n, F], for `features` [n, F] and a symmetric `slope` [n, n]."""
    result, lanes = np.empty(features.shape), np.array(features.T, order="C")
    in_parallel(
        lambda part: _pull_back(layout, lanes, table, slope, part.start, part.stop, result),
        len(slope),
        len(slope),
    )
    return result


@loop
def _between(
    layout: Layout, rows: Array, lanes: Array, table: Array, start: int, stop: int, result: Array
) -> None:
    a, work = np.empty(lanes.shape[1:]), np.empty((WORK, lanes.shape[2]))
    for i in range(start, stop):
        _repeat(rows[i], a)
        covariances(layout, a, lanes[i * len(lanes) // len(rows)], table, work, result[i])


@loop
def _pull_back(
    layout: Layout, lanes: Array, table: Array, slope: Array, start: int, stop: int, result: Array
) -> None:
    width, count = lanes.shape
    a, in_a, unused = np.empty(lanes.shape), np.zeros(lanes.shape), np.zeros(lanes.shape)
    row, work = np.empty(count), np.empty((WORK, count))
    for i in range(start, stop):
        for f in range(width):
            for k in range(count):
                a[f, k], in_a[f, k] = lanes[f, i], 0.0
        for k in range(count):
            row[k] = 2 * slope[i, k]
        add_slopes(layout, a, lanes, table, work, row, in_a, unused)
        for f in range(width):
            total = 0.0
            for k in range(count):
                total += in_a[f, k]
            result[i, f] = total
        result[i, width - 3] = slope[i, i]


@inner
def covariances(layout: Layout, a: Array, b: Array, table: Array, work: Array, out: Array) -> None:
    _parts(layout, a, b, table, work)
    for k in range(len(out)):
        out[k] = work[SCALE, k] * work[DECAY, k] * work[VALUE, k]


@inner
def add_slopes(
    layout: Layout,
    a: Array,
    b: Array,
    table: Array,
    work: Array,
    slope: Array,
    in_a: Array,
    in_b: Array,
) -> None:
    """Add the gradient of `slope` [n] times the covariances to `in_a` and `in_b` [F, n]."""
    dims, timed, responses, matern = layout
    _parts(layout, a, b, table, work)
    scale, value, in_squared = work[SCALE], work[VALUE], work[IN_SQUARED]
    for k in range(len(slope)):
        value[k] *= slope[k] * work[DECAY, k]
    for k in range(len(slope)):
        work[DECAY, k] *= slope[k] * scale[k]
    for f in range(dims):
        for k in range(len(slope)):
            work[SQUARED, k] = 2 * work[DECAY, k] * in_squared[k] * (a[f, k] - b[f, k])
        _add(work[SQUARED], 1.0, in_a[f], -1.0, in_b[f])
    if timed:
        for k in range(len(slope)):
            lag = a[dims, k] - b[dims, k]
            work[SQUARED, k] = scale[k] * value[k] * ((lag > 0) - (lag < 0))
        _add(work[SQUARED], -1.0, in_a[dims], 1.0, in_b[dims])
    for f in range(dims + timed, dims + timed + responses):
        for k in range(len(slope)):
            in_a[f, k] += value[k] * b[f, k]
        for k in range(len(slope)):
            in_b[f, k] += value[k] * a[f, k]
    if matern:
        for k in range(len(slope)):
            work[DECAY, k] *= work[IN_SMOOTHNESS, k]
        _add(work[DECAY], 0.5, in_a[len(a) - 2], 0.5, in_b[len(a) - 2])


@inner
def _parts(layout: Layout, a: Array, b: Array, table: Array, work: Array) -> None:
    """Fill `work`."""
    dims, timed, responses, matern = layout
    squared, scale, decay, count = work[SQUARED], work[SCALE], work[DECAY], work.shape[1]
    for k in range(count):
        squared[k], scale[k], decay[k] = TINY, 0.0, 1.0
    for f in range(dims):
        for k in range(count):
            squared[k] += (a[f, k] - b[f, k]) * (a[f, k] - b[f, k])
    for f in range(dims + timed, dims + timed + responses):
        for k in range(count):
            scale[k] += a[f, k] * b[f, k]
    if timed:
        for k in range(count):
            decay[k] = _decay(abs(a[dims, k] - b[dims, k]))
    if matern:
        _look_up(table, a[len(a) - 1], b[len(a) - 1], responses, work)
    else:
        value, in_squared = work[VALUE], work[IN_SQUARED]
        for k in range(count):
            distance = math.sqrt(squared[k])
            value[k] = _decay(distance)
            in_squared[k] = -0.5 * value[k] / distance


@inner
def _look_up(table: Array, first: Array, second: Array, responses: int, work: Array) -> None:
    """As `matern.look_up`, between the responses `first` and `second` [n]."""
    for k in range(len(first)):
        squared = np.float64(work[SQUARED, k])
        leading = squared.view(np.int64) >> PLACE_BITS
        low = np.int64(leading << PLACE_BITS).view(np.float64)
        per_cell = 1 / (np.int64((leading + 1) << PLACE_BITS).view(np.float64) - low)
        run = int(first[k] * responses + second[k])
        c, t = (
            table[min(max(leading - FIRST, 0), CELLS - 1) + run * CELLS],
            (squared - low) * per_cell,
        )
        work[VALUE, k] = c[0] + t * (c[1] + t * (c[2] + t * c[3]))
        work[IN_SQUARED, k] = (c[1] + t * (2 * c[2] + 3 * t * c[3])) * per_cell
        work[IN_SMOOTHNESS, k] = c[4] + t * (c[5] + t * (c[6] + t * c[7]))


@inner
def _decay(x: float) -> float:
    """exp(-x) to within 1e-13 of itself, or 1e-27: unlike the library's, this one vectorises."""
    small, value = (64.0 if x > 64.0 else x) / -256, 0.0
    for coefficient in TAYLOR:
        value = value * small + coefficient
    for _ in range(8):
        value *= value
    return value


@inner
def _add(values: Array, factor: float, total: Array, other_factor: float, other: Array) -> None:
    for k in range(len(values)):
        total[k] += factor * values[k]
    for k in range(len(values)):
        other[k] += other_factor * values[k]


@inner
def _repeat(row: Array, lanes: Array) -> None:
    for f in range(len(row)):
        for k in range(lanes.shape[1]):
            lanes[f, k] = row[f]

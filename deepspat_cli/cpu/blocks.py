"""The CPU's shortcut for `vecchia.solve` and `vecchia.pull_back`.

LANES blocks are worked side by side. Each scalar step of the textbook algorithms is then a loop
across the blocks, which becomes vector instructions however small a block is.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from deepspat_cli.backend import aligned
from deepspat_cli.cpu.kernel import Layout, add_gradients, covariances, scratch
from deepspat_cli.cpu.layout import NOISE
from deepspat_cli.cpu.native import in_parallel, inner, loop
from deepspat_cli.data.dataset import Array

LANES = 64

Results = tuple[Array, Array, Array, Array]
"""L[last, last] [B], u [B, C], b [B, k] and C [B, k, C]."""


def solve(layout: Layout, features: Array, table: Array, data: Array, index: Array) -> Results:
    results = empty_results(len(index), index.shape[1], data.shape[1])
    _in_lanes(lambda p: _solve(layout, features, table, data, index[p], part(results, p)), index)
    return results


def empty_results(count: int, size: int, columns: int) -> Results:
    b, c = aligned(count, size), aligned(count, size, columns)
    return aligned(count), aligned(count, columns), b, c


def part(results: Results, blocks: slice) -> Results:
    sd, u, b, c = results
    return sd[blocks], u[blocks], b[blocks], c[blocks]


def pull_back(
    layout: Layout, features: Array, table: Array, index: Array, left: Array, right: Array
) -> Array:
    result = np.empty((*index.shape, features.shape[1]))
    _in_lanes(
        lambda p: _pull_back(layout, features, table, index[p], left[p], right[p], result[p]), index
    )
    return result


def _in_lanes(work: Callable[[slice], None], index: Array) -> None:
    """As `in_parallel` over the blocks, with slices that leave no lane empty but the last."""
    groups, entries = math.ceil(len(index) / LANES), LANES * index.shape[1] ** 2
    in_parallel(lambda p: work(slice(LANES * p.start, LANES * p.stop)), groups, entries)


@loop
def _solve(
    layout: Layout, features: Array, table: Array, data: Array, index: Array, results: Results
) -> None:
    (count, size), columns = index.shape, data.shape[1]
    rows, work = np.empty((size, features.shape[1], LANES)), scratch(layout, LANES)
    root, solved = np.empty((size + columns, size, LANES)), np.empty((1 + columns, size, LANES))
    for start in range(0, count, LANES):
        _gather(features, index, start, rows)
        for i in range(size):
            for j in range(i + 1):
                covariances(layout, rows[i], rows[j], table, work, root[i, j])
            for k in range(LANES):
                root[i, i, k] += rows[i, NOISE, k]
                for q in range(columns):
                    root[size + q, i, k] = data[index[min(start + k, count - 1), i], q]
        solve_lanes(root, solved, start, results)


@loop
def _pull_back(
    layout: Layout,
    features: Array,
    table: Array,
    index: Array,
    left: Array,
    right: Array,
    result: Array,
) -> None:
    (count, size), width = index.shape, features.shape[1]
    rows, gradients = np.empty((size, width, LANES)), np.empty((size, width, LANES))
    u, v = np.empty((size, LANES)), np.empty((size, LANES))
    gradient, work = np.empty(LANES), scratch(layout, LANES)
    for start in range(0, count, LANES):
        _gather(features, index, start, rows)
        for i in range(size):
            for k in range(LANES):
                block = min(start + k, count - 1)
                u[i, k], v[i, k] = left[block, i], right[block, i]
            for f in range(width):
                for k in range(LANES):
                    gradients[i, f, k] = u[i, k] * v[i, k] if f == width + NOISE else 0.0
            for j in range(i + 1):
                share = 0.5 if i == j else 1.0
                for k in range(LANES):
                    gradient[k] = share * (u[i, k] * v[j, k] + u[j, k] * v[i, k])
                add_gradients(
                    layout, rows[i], rows[j], table, work, gradient, gradients[i], gradients[j]
                )
        for k in range(min(LANES, count - start)):
            for i in range(size):
                for f in range(width):
                    result[start + k, i, f] = gradients[i, f, k]


@inner
def solve_lanes(root: Array, solved: Array, start: int, results: Results) -> None:
    """Fill the `results` of the blocks from `start` on. `solved` [1 + C, k, LANES] is scratch.

    `root` [k + C, k, LANES] holds the lower triangles of their matrices. The data ride along as
    further rows, and so are whitened as it becomes the Cholesky factor.
    """
    sd, u, b, c = results
    count, size, columns = c.shape
    last = size - 1
    _factorise(root)
    for q in range(1 + columns):
        for i in range(size):
            for k in range(LANES):
                solved[q, i, k] = root[last + q, i, k] * (i < last) if q else 1.0 * (i == last)
        _solve_transposed(root, solved[q])
    for k in range(min(LANES, count - start)):
        sd[start + k] = 1 / root[last, last, k]
        for q in range(columns):
            u[start + k, q] = root[size + q, last, k]
        for i in range(size):
            b[start + k, i] = solved[0, i, k]
            for q in range(columns):
                c[start + k, i, q] = solved[1 + q, i, k]


@inner
def _gather(features: Array, index: Array, start: int, rows: Array) -> None:
    """Spare lanes repeat the last block."""
    for k in range(LANES):
        for i in range(len(rows)):
            row = features[index[min(start + k, len(index) - 1), i]]
            for f in range(len(row)):
                rows[i, f, k] = row[f]


@inner
def _factorise(root: Array) -> None:
    """Cholesky's algorithm in place, leaving the reciprocal on the diagonal."""
    for i in range(len(root)):
        for j in range(min(i + 1, root.shape[1])):
            entry, row, other = root[i, j], root[i], root[j]
            for p in range(0, j - 3, 4):  # four terms at once spare three loads and stores
                for k in range(len(entry)):
                    entry[k] -= (row[p, k] * other[p, k] + row[p + 1, k] * other[p + 1, k]) + (
                        row[p + 2, k] * other[p + 2, k] + row[p + 3, k] * other[p + 3, k]
                    )
            for p in range(j - j % 4, j):
                for k in range(len(entry)):
                    entry[k] -= row[p, k] * other[p, k]
            if i == j:
                for k in range(len(entry)):
                    entry[k] = 1 / math.sqrt(entry[k])
            else:
                for k in range(len(entry)):
                    entry[k] *= other[j, k]


@inner
def _solve_transposed(root: Array, column: Array) -> None:
    for i in range(len(column) - 1, -1, -1):
        known = column[i]
        for k in range(len(known)):
            known[k] *= root[i, i, k]
        for j in range(i):
            for k in range(len(known)):
                column[j, k] -= root[i, j, k] * known[k]

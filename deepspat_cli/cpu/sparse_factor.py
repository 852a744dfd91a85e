"""Passes through a sparse triangular factor, which go row by row and so stay on the host.

U is the prior's factor, and V the incomplete one of U' U + W. V is [N, k]. Its row i has entries
in the columns `ranks[i]`, of which the last is i and the others are less, or else are N and have
the entry zero. U is [N, m + 1], with entries in the first m of those columns and in the last.
"""

from __future__ import annotations

import heapq

import numpy as np

from deepspat_cli.cpu.native import inner, loop
from deepspat_cli.data.dataset import Array

LEAST_PIVOT = 0.9
"""Over the prior's. Data only add precision, so a pivot well below it shows that too much has been
left out. The determinant would then be too small, which a fit would take for a gain."""
NEGLIGIBLE = 1e-5
"""A term below this share of a variance is not followed to the rows that it depends on."""
SPARE_SLOTS = 64
"""For terms that fall outside the pattern. With only one, each would wait for the one before."""


@loop
def parents_first(blocks: Array) -> Array:
    """An order of `blocks` in which each follows those of its neighbours. It departs from theirs
    only where it must, so that near rows stay near in memory."""
    count, size = blocks.shape
    block_of = np.empty(count, np.int64)
    block_of[blocks[:, -1]] = np.arange(count)
    seen, looked_at = np.zeros(count + 1, np.bool_), np.zeros(count, np.int64)
    seen[count] = True
    order, path, done = np.empty(count, np.int64), np.empty(count, np.int64), 0
    for start in range(count):
        depth, path[0] = -1 if seen[blocks[start, -1]] else 0, start
        while depth >= 0:
            block = path[depth]
            if looked_at[block] == size - 1:
                seen[blocks[block, -1]], order[done] = True, block
                done, depth = done + 1, depth - 1
                continue
            neighbour = blocks[block, looked_at[block]]
            looked_at[block] += 1
            if not seen[neighbour]:
                depth += 1
                path[depth] = block_of[neighbour]
    return order


@loop
def factorise(ranks: Array, prior: Array, weight: Array) -> Array:
    """V. From the last row back, each passes on to its neighbours what the data say of them: the
    outer product of its row of U less that of its row of V, where the pattern has a place."""
    (count, size), last, near = ranks.shape, ranks.shape[1] - 1, prior.shape[1] - 1
    root, u, v = np.zeros((count, size)), np.zeros(count + 1), np.zeros(count + 1)
    root[:, last] = weight
    for i in range(count - 1, -1, -1):
        pivot = np.sqrt(prior[i, near] ** 2 + root[i, last])
        if not pivot > LEAST_PIVOT * prior[i, near]:
            return np.full((count, size), np.nan)
        root[i, last] = pivot
        for a in range(near):
            root[i, a] += prior[i, near] * prior[i, a]
            u[ranks[i, a]] = prior[i, a]
        for a in range(last):
            v[ranks[i, a]] = root[i, a] = root[i, a] / pivot
        for a in range(last):
            j, v_a = ranks[i, a], root[i, a]
            if j == count:
                continue
            columns, passed = ranks[j], root[j]
            if a < near:
                u_a = prior[i, a]
                for b in range(size):
                    passed[b] += u_a * u[columns[b]] - v_a * v[columns[b]]
            else:
                for b in range(size):
                    passed[b] -= v_a * v[columns[b]]
        for a in range(last):
            u[ranks[i, a]] = v[ranks[i, a]] = 0.0
    return root


@loop
def derivatives(ranks: Array, prior: Array, root: Array) -> tuple[Array, Array]:
    """Of log|V| - log|U|, in U and in the weights: the steps of `factorise`, backwards."""
    (count, size), last, near = ranks.shape, ranks.shape[1] - 1, prior.shape[1] - 1
    in_prior, in_passed = np.empty(prior.shape), np.empty((count, size))
    # A column that the row lacks has a spare slot, whose entry of V is zero.
    spare = (size + np.arange(count + 1) % SPARE_SLOTS).astype(np.uint32)
    slot, v, in_v = spare.copy(), np.zeros(size + SPARE_SLOTS), np.zeros(size + SPARE_SLOTS)
    among = np.zeros((near, size + SPARE_SLOTS))  # `in_passed`, among the row's own neighbours
    for i in range(count):
        for a in range(last):
            v[a], in_v[a], slot[ranks[i, a]] = root[i, a], 0.0, a
        slot[count], among[:, :near] = size, 0.0
        for a in range(last):
            j, v_a, along_v = ranks[i, a], v[a], 0.0
            if j == count:
                continue
            columns, entries = ranks[j], in_passed[j]
            for b in range(size):
                other = slot[columns[b]]
                along_v += entries[b] * v[other]
                in_v[other] -= entries[b] * v_a
            in_v[a] -= along_v
            for b in range(size if a < near else 0):
                among[a, slot[columns[b]]] = entries[b]
        pivot, in_pivot = root[i, last], 1.0
        for a in range(last):
            in_passed[i, a] = in_v[a] / pivot
            in_pivot -= in_v[a] * v[a]
            slot[ranks[i, a]] = spare[ranks[i, a]]
        in_passed[i, last] = in_pivot / (2 * pivot**2)
        in_prior[i, near] = 2 * prior[i, near] * in_passed[i, last] - 1 / prior[i, near]
        for a in range(near):
            in_entry = prior[i, near] * in_passed[i, a]
            for b in range(near):
                in_entry += (among[a, b] + among[b, a]) * prior[i, b]
            in_prior[i, a] = in_entry
            in_prior[i, near] += in_passed[i, a] * prior[i, a]
    return in_prior, in_passed[:, last].copy()


@loop
def solve(ranks: Array, prior: Array, root: Array, right: Array) -> Array:
    """[2, N]: x = (V' V)^-1 `right`, and U' U x."""
    count, last, near = len(ranks), ranks.shape[1] - 1, prior.shape[1] - 1
    pair = np.zeros((2, count + 1))
    x, pull = pair[0], pair[1]
    x[:count] = right
    for i in range(count - 1, -1, -1):
        x[i] = known = x[i] / root[i, last]
        for a in range(last):
            x[ranks[i, a]] -= root[i, a] * known
    for i in range(count):
        rest = x[i]
        for a in range(last):
            rest -= root[i, a] * x[ranks[i, a]]
        x[i] = rest / root[i, last]
        white = prior[i, near] * x[i]
        for a in range(near):
            white += prior[i, a] * x[ranks[i, a]]
        pull[i] += prior[i, near] * white
        for a in range(near):
            pull[ranks[i, a]] += prior[i, a] * white
    return pair[:, :count]


@loop
def solve_columns(ranks: Array, prior: Array, root: Array, right: Array) -> Array:
    """[2, N, Q]: as `solve`, and several times faster for each of many columns."""
    (count, width), last, near = right.shape, ranks.shape[1] - 1, prior.shape[1] - 1
    pair, row = np.zeros((2, count + 1, width)), np.empty(width)
    x, pull = pair[0], pair[1]
    x[:count] = right
    for i in range(count - 1, -1, -1):
        for q in range(width):
            x[i, q] = row[q] = x[i, q] / root[i, last]
        for a in range(last):
            _add_to_row(x, ranks[i, a], -root[i, a], row)
    for i in range(count):
        row[:] = x[i]
        for a in range(last):
            _add_from_row(row, -root[i, a], x, ranks[i, a])
        for q in range(width):
            x[i, q] = row[q] / root[i, last]
            row[q] = prior[i, near] * x[i, q]
        for a in range(near):
            _add_from_row(row, prior[i, a], x, ranks[i, a])
        _add_to_row(pull, i, prior[i, near], row)
        for a in range(near):
            _add_to_row(pull, ranks[i, a], prior[i, a], row)
    return pair[:, :count]


@loop
def in_products(blocks: Array, prior: Array, first: Array, second: Array) -> Array:
    """The derivative, in the rows `prior` of U, of the sum of x' U' U y over the columns x of
    `first` and y of `second`."""
    (count, size), width = blocks.shape, first.shape[1]
    in_prior, white_x, white_y = np.zeros((count, size)), np.empty(width), np.empty(width)
    for i in range(count):
        white_x[:] = white_y[:] = 0.0
        for a in range(size):
            _add_from_row(white_x, prior[i, a], first, blocks[i, a])
            _add_from_row(white_y, prior[i, a], second, blocks[i, a])
        for a in range(size):
            j, total = blocks[i, a], 0.0
            for q in range(width):
                total += white_x[q] * second[j, q] + white_y[q] * first[j, q]
            in_prior[i, a] = total
    return in_prior


@inner
def _add_to_row(matrix: Array, row: int, factor: float, vector: Array) -> None:
    """A view of the row would take longer to make than the sum does."""
    for q in range(len(vector)):
        matrix[row, q] += factor * vector[q]


@inner
def _add_from_row(vector: Array, factor: float, matrix: Array, row: int) -> None:
    for q in range(len(vector)):
        vector[q] += factor * matrix[row, q]


@loop
def variances_of_sums(ranks: Array, root: Array, places: Array, weights: Array) -> Array:
    """|V^-T w|^2 for each sparse w, whose entries are a row of `weights` at a row of `places`.

    Only the rows that it reaches are visited, the latest first.
    """
    count, last = len(ranks), ranks.shape[1] - 1
    sums, w, is_waiting = np.zeros(len(places)), np.zeros(count + 1), np.zeros(count + 1, np.bool_)
    is_waiting[count] = True
    waiting = [0]
    waiting.pop()  # Numba needs the entry to learn the type
    for number in range(len(places)):
        columns, entries, factor = places[number], weights[number], 1.0
        while True:
            for a in range(len(columns)):
                w[columns[a]] += factor * entries[a]
                if not is_waiting[columns[a]]:
                    is_waiting[columns[a]] = True
                    heapq.heappush(waiting, 0 - columns[a])
            if not waiting:
                break
            i = -heapq.heappop(waiting)
            factor, w[i], is_waiting[i] = -w[i] / root[i, last], 0.0, False
            sums[number] += factor**2
            reach = last if factor**2 > NEGLIGIBLE * sums[number] else 0
            columns, entries = ranks[i, :reach], root[i, :reach]
    return sums

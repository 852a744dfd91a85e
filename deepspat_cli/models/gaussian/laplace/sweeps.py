"""Passes through a sparse triangular factor, which go row by row and so stay on the host.

A factor is [N, k]. Its row i has entries in the columns `ranks[i]`, of which the last is i and the
others are less, or else are N and have the entry zero. U is the prior's factor, and V the
incomplete one of U' U + W.
"""

from __future__ import annotations

import heapq

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.native import loop

LEAST_PIVOT = 0.9
"""Over the prior's. Data only add precision, so a pivot well below it shows that too much has been
left out. The determinant would then be too small, which a fit would take for a gain."""
NEGLIGIBLE = 1e-5
"""A term below this share of a variance is not followed to the rows that it depends on."""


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
    (count, size), last = ranks.shape, ranks.shape[1] - 1
    root, u, v = np.zeros((count, size)), np.zeros(count + 1), np.zeros(count + 1)
    root[:, last] = weight
    for i in range(count - 1, -1, -1):
        pivot = np.sqrt(prior[i, last] ** 2 + root[i, last])
        if not pivot > LEAST_PIVOT * prior[i, last]:
            return np.full((count, size), np.nan)
        for a in range(size):
            root[i, a] = (prior[i, last] * prior[i, a] + root[i, a]) / pivot
            u[ranks[i, a]], v[ranks[i, a]] = prior[i, a], root[i, a]
        for a in range(last):
            j, own_u, own_v = ranks[i, a], prior[i, a], root[i, a]
            if j < count:
                for b in range(size):
                    column = ranks[j, b]
                    root[j, b] += own_u * u[column] - own_v * v[column]
        for a in range(size):
            u[ranks[i, a]] = v[ranks[i, a]] = 0.0
    return root


@loop
def derivatives(ranks: Array, prior: Array, root: Array) -> tuple[Array, Array]:
    """Of log|V| - log|U|, in U and in the weights: the steps of `factorise`, backwards."""
    (count, size), last = ranks.shape, ranks.shape[1] - 1
    in_prior, in_passed = np.empty((count, size)), np.empty((count, size))
    # A column that the row lacks gets the spare slot `size`, whose entries are zero.
    slot = np.full(count + 1, size, np.uint32)
    u, v = np.zeros(size + 1), np.zeros(size + 1)
    in_u, in_v = np.zeros(size + 1), np.zeros(size + 1)
    for i in range(count):
        for a in range(size):
            u[a], v[a], in_u[a], in_v[a] = prior[i, a], root[i, a], 0.0, 0.0
            slot[ranks[i, a]] = a
        slot[count] = size
        for a in range(last):
            j = ranks[i, a]
            if j < count:
                along_u = along_v = 0.0
                for b in range(size):
                    other, entry = slot[ranks[j, b]], in_passed[j, b]
                    along_u += entry * u[other]
                    along_v += entry * v[other]
                    in_u[other] += entry * u[a]
                    in_v[other] -= entry * v[a]
                in_u[a] += along_u
                in_v[a] -= along_v
        in_pivot, in_last = 1.0, -1 / u[last]
        for a in range(size):
            in_passed[i, a] = in_v[a] / v[last]
            in_pivot -= in_v[a] * v[a]
        in_passed[i, last] += in_pivot / (2 * v[last] ** 2)
        for a in range(size):
            in_prior[i, a] = in_u[a] + u[last] * in_passed[i, a]
            in_last += in_passed[i, a] * u[a]
            slot[ranks[i, a]] = size
        in_prior[i, last] += in_last
    return in_prior, in_passed[:, last].copy()


@loop
def solve(ranks: Array, prior: Array, root: Array, right: Array) -> Array:
    """[2, N]: x = (V' V)^-1 `right`, and U' U x."""
    count, last = len(ranks), ranks.shape[1] - 1
    found = np.zeros((2, count + 1))
    x, pull = found[0], found[1]
    x[:count] = right
    for i in range(count - 1, -1, -1):
        x[i] = known = x[i] / root[i, last]
        for a in range(last):
            x[ranks[i, a]] -= root[i, a] * known
    for i in range(count):
        rest, white = x[i], 0.0
        for a in range(last):
            rest -= root[i, a] * x[ranks[i, a]]
            white += prior[i, a] * x[ranks[i, a]]
        x[i] = rest / root[i, last]
        white += prior[i, last] * x[i]
        for a in range(last + 1):
            pull[ranks[i, a]] += prior[i, a] * white
    return found[:, :count]


@loop
def variances_of_sums(ranks: Array, root: Array, places: Array, weights: Array) -> Array:
    """|V^-T w|^2 for each sparse w, whose entries are a row of `weights` at a row of `places`.

    Only the rows that it reaches are visited, the latest first.
    """
    count, last = len(ranks), ranks.shape[1] - 1
    found, w, is_waiting = np.zeros(len(places)), np.zeros(count + 1), np.zeros(count + 1, np.bool_)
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
            found[number] += factor**2
            reach = last if factor**2 > NEGLIGIBLE * found[number] else 0
            columns, entries = ranks[i, :reach], root[i, :reach]
    return found

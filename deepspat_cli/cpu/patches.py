"""The CPU's shortcut for a nearest-neighbour likelihood, which meets each pair of rows once.

Nearby blocks share most of their rows: with 30 neighbours, a pair recurs in about seven of them. So
a run of blocks, a patch, lists its pairs. The kernel and its derivative are computed along that
list, and the blocks' matrices are filled from it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from deepspat_cli.cpu import kernel
from deepspat_cli.cpu.blocks import LANES, Results, empty_results, part, solve_lanes
from deepspat_cli.cpu.kernel import Layout
from deepspat_cli.cpu.layout import NOISE
from deepspat_cli.cpu.native import each_in_parallel, inner, loop
from deepspat_cli.data.dataset import Array

PATCH_ENTRIES = 2**19
"""Of the matrices of a patch's blocks. More would share more pairs, but not stay in cache."""
POSITION_BITS = 32
"""The low bits of a key that sorts by row, which hold its position among the blocks."""


class Patch(NamedTuple):
    """B blocks of k rows, which hold R different rows and U different pairs of them."""

    part: slice
    """Of the chunk's blocks."""
    rows: Array
    """[R], among all."""
    blocks: Array
    """[B, k], as indexes into `rows`."""
    pairs: Array
    """[U, 2], likewise. A row is paired with itself too."""
    pair: Array
    """[B, k (k + 1) / 2]: which pair each entry of a block's lower triangle is, by rows."""

    @classmethod
    def of(cls, index: Array, part: slice) -> Patch:
        blocks = index[part]
        keys = (blocks.ravel().astype(np.int64) << POSITION_BITS) + np.arange(blocks.size)
        return cls(part, *_listed(np.sort(keys), *blocks.shape))


class Patches:
    """A chunk of blocks `index` [B, k]. Threads take its patches in turn."""

    def __init__(self, index: Array) -> None:
        self._count, self._size = index.shape
        step = LANES * max(1, PATCH_ENTRIES // (LANES * self._size**2))
        parts = [slice(start, start + step) for start in range(0, self._count, step)]
        self._patches = each_in_parallel(lambda part: Patch.of(index, part), parts)

    def solve(self, layout: Layout, features: Array, table: Array, data: Array) -> Results:
        results = empty_results(self._count, self._size, data.shape[1])

        def solve(patch: Patch) -> None:
            covariances = kernel.of_pairs(layout, features[patch.rows], table, patch.pairs)
            arrays = covariances, features[patch.rows, NOISE], data[patch.rows]
            _solve(patch.blocks, patch.pair, *arrays, part(results, patch.part))

        each_in_parallel(solve, self._patches)
        return results

    def add_gradient(
        self,
        layout: Layout,
        features: Array,
        table: Array,
        solutions: Sequence[Array],
        weights: Array,
        total: Array,
    ) -> None:
        """Add to `total` [N + 1, F] that of the `solutions` u, b and C, for the `weights` M."""

        def gradient(patch: Patch) -> Array:
            u, left, c = (solution[patch.part] for solution in solutions)
            right = _right(u, left, c, weights)
            in_pairs = _in_pairs(patch.pair, len(patch.pairs), left, right)
            rows = features[patch.rows]
            in_rows = kernel.pull_back_pairs(layout, rows, table, patch.pairs, in_pairs)
            in_rows[:, NOISE] = np.bincount(patch.blocks.ravel(), (left * right).ravel())
            return in_rows

        gradients = each_in_parallel(gradient, self._patches)
        for patch, in_rows in zip(self._patches, gradients, strict=True):
            total[patch.rows] += in_rows


@inner
def _entry(i: int, j: int) -> np.uint64:
    """Where (i, j) is in a lower triangle that is stored by rows."""
    return np.uint64((i * (i + 1) >> 1) + j)


@loop
def _listed(keys: Array, count: int, size: int) -> tuple[Array, Array, Array, Array]:
    """The rows are visited in order. In each of its blocks, a row meets those visited so far."""
    rows, blocks = np.empty(len(keys), np.int64), np.empty((count, size), np.uint32)
    pair = np.empty((count, size * (size + 1) // 2), np.uint32)
    pairs = np.empty((pair.size, 2), np.uint32)
    visited, visits = np.empty((count, size), np.uint32), np.zeros(count, np.int64)
    latest_pair = np.full(len(keys), -1)  # of each row
    row, listed, before_this_row = -1, 0, 0
    for key in keys:
        block, i = divmod(key & ((1 << POSITION_BITS) - 1), size)
        if row < 0 or key >> POSITION_BITS != rows[row]:
            row, before_this_row = row + 1, listed
            rows[row] = key >> POSITION_BITS
        blocks[block, i], visited[block, visits[block]] = row, i
        visits[block] += 1
        for j in visited[block, : visits[block]]:
            other = blocks[block, j]
            if latest_pair[other] < before_this_row:
                pairs[listed, 0], pairs[listed, 1], latest_pair[other] = row, other, listed
                listed += 1
            pair[block, _entry(max(i, j), min(i, j))] = latest_pair[other]
    return rows[: row + 1].copy(), blocks, pairs[:listed].copy(), pair


@loop
def _solve(
    blocks: Array, pair: Array, covariances: Array, noise: Array, data: Array, results: Results
) -> None:
    (count, size), columns = blocks.shape, data.shape[1]
    root, solved = np.empty((size + columns, size, LANES)), np.empty((1 + columns, size, LANES))
    for start in range(0, count, LANES):
        entries = pair[start : start + LANES]
        if len(entries) < LANES:
            root[:] = np.nan  # spare lanes are not read out, but must not hold denormal numbers
        for i in range(size):
            for j in range(i + 1):
                entry, lanes = _entry(i, j), root[i, j]
                for k in range(len(entries)):
                    lanes[k] = covariances[entries[k, entry]]
            for k in range(len(entries)):
                root[i, i, k] += noise[blocks[start + k, i]]
                for q in range(columns):
                    root[size + q, i, k] = data[blocks[start + k, i], q]
        solve_lanes(root, solved, start, results)


@loop
def _right(u: Array, b: Array, c: Array, weights: Array) -> Array:
    """[B, k]: b (1 - u'Mu) / 2 - C M u."""
    (count, size, columns), right = c.shape, np.empty(b.shape)
    weighted = np.empty(columns)
    for block in range(count):
        unexplained = 1.0
        for q in range(columns):
            weighted[q] = 0.0
            for r in range(columns):
                weighted[q] += u[block, r] * weights[r, q]
            unexplained -= weighted[q] * u[block, q]
        for i in range(size):
            entry = b[block, i] * unexplained / 2
            for q in range(columns):
                entry -= c[block, i, q] * weighted[q]
            right[block, i] = entry
    return right


@loop
def _in_pairs(pair: Array, pairs: int, left: Array, right: Array) -> Array:
    """[U]: the gradient of the blocks' left' K right in the covariance of each of the `pairs`."""
    (count, size), gradient = left.shape, np.zeros(pairs)
    for block in range(count):
        u, v = left[block], right[block]
        for i in range(size):
            of_row, u_i, v_i = pair[block, _entry(i, 0) :], u[i], v[i]
            for j in range(i):
                gradient[of_row[j]] += u_i * v[j] + u[j] * v_i
            gradient[of_row[i]] += u_i * v_i
    return gradient

"""Orderings and nearest neighbours in O(N log N), among points in which distance is dependence."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from deepspat_cli.backend import chunks, threads
from deepspat_cli.data.dataset import Array, distinct


def maxmin_order(points: Array, rng: np.random.Generator) -> Array:
    """An order of `points` [N, E] in which each is about as far as can be from those before it.

    It goes by rounds of shrinking radius. A round takes at most one point from each cell of that
    size, among the points that are at least that far from all taken so far.
    """
    waiting = rng.permutation(len(points))
    gap, order = np.full(len(points), np.inf), []
    radius = float(np.ptp(points, axis=0).max())
    while len(waiting) and radius > 0:
        candidates = waiting[gap[waiting] >= radius]
        _, cell = distinct(np.floor(points[candidates] / radius))
        taken = candidates[np.sort(np.unique(cell, return_index=True)[1])]
        crowded = _tree(points[taken]).query_pairs(radius / 2, output_type="ndarray")[:, 1]
        taken = np.delete(taken, crowded)
        order.append(taken)
        gap[taken] = -1.0
        waiting = waiting[gap[waiting] >= 0]
        nearest, _ = _tree(points[taken]).query(points[waiting], workers=threads())
        gap[waiting] = np.minimum(gap[waiting], nearest)
        radius = min(radius / 2, gap[waiting].max(initial=0.0))
    return np.concatenate([*order, waiting])


def nearest_earlier(points: Array, count: int) -> Array:
    """[N, count]: the rows before each of `points` that are nearest to it, filled out with -1."""
    found = np.full((len(points), count), -1, dtype=np.int32)
    end = len(points)
    while end > 1:
        start = 2 * end // 3
        index, lacking, asked = Index(points[:end]), np.arange(start, end), 3 * count // 2 + 2
        while len(lacking):
            for rows in (lacking[part] for part in chunks(len(lacking), asked)):
                near = index.nearest(points[rows], max(count, min(asked, end)))
                found[rows] = first_valid(np.where(near < rows[:, None], near, -1), count)
            lacking = lacking[(found[lacking] >= 0).sum(axis=1) < np.minimum(count, lacking)]
            asked *= 2
        end = start
    return found


def first_valid(candidates: Array, count: int) -> Array:
    """The first `count` entries of each row that are not -1."""
    order = np.argsort(candidates < 0, axis=1, kind="stable")[:, :count]
    return np.take_along_axis(candidates, order, axis=1)


def without_repeats(candidates: Array) -> Array:
    """`candidates` with -1 in place of each entry that stands earlier in its row."""
    order = np.argsort(candidates, axis=1, kind="stable")
    ordered = np.take_along_axis(candidates, order, axis=1)
    ordered[:, 1:][ordered[:, 1:] == ordered[:, :-1]] = -1
    result = np.empty_like(candidates)
    np.put_along_axis(result, order, ordered, axis=1)
    return result


def locality_order(points: Array) -> Array:
    """An order in which successive points are close, so that their neighbours stay in cache."""
    return _tree(points).indices


class Index:
    """A search tree over `points`, which may be a subset with the given `labels`."""

    def __init__(self, points: Array, labels: Array | None = None) -> None:
        self._tree = _tree(points)
        self._labels = np.append(np.arange(len(points)) if labels is None else labels, -1)

    def nearest(self, points: Array, count: int) -> Array:
        _, found = self._tree.query(points, count, workers=threads())
        return self._labels[found.reshape(len(points), count)].astype(np.int32)

    def distances(self, points: Array, rank: int = 1) -> Array:
        """From each of `points` to its nearest neighbour, or to the one of this `rank`."""
        return self._tree.query(points, [rank], workers=threads())[0][:, 0]


def _tree(points: Array) -> KDTree:
    return KDTree(points, balanced_tree=False)

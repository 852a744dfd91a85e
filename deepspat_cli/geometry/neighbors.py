"""Orderings and nearest neighbours in O(N log N), among points in which distance is dependence."""

import numpy as np
from scipy.spatial import KDTree

from deepspat_cli.backend import chunks, threads
from deepspat_cli.data.dataset import Array, distinct


def maxmin_order(points: Array, rng: np.random.Generator) -> Array:
    """An order of `points` [N, E] in which each is about as far as can be from those before it.

    It goes by rounds of shrinking radius. A round takes at most one point from each cell of that
    size, among the points that are at least that far from all taken so far.
    """
    waiting, by_place = rng.permutation(len(points)), locality_order(points)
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
        waiting, by_place = waiting[gap[waiting] >= 0], by_place[gap[by_place] >= 0]
        # No later round tells apart the gaps that are wider than its radius.
        nearest, _ = _tree(points[taken]).query(
            points[by_place], distance_upper_bound=0.51 * radius, workers=threads()
        )
        gap[by_place] = np.minimum(gap[by_place], nearest)
        radius = min(radius / 2, gap[waiting].max(initial=0.0))
    return np.concatenate([*order, waiting])


def nearest_earlier(
    points: Array, count: int, wanted: Array | None = None, labels: Array | None = None
) -> Array:
    """[n, count]: the rows before each of `points` that are nearest to it, filled out with -1.

    wanted: a mask of the n points to answer for. Left out, all.
    labels: what the rows are called in the answer. Left out, their numbers.
    """
    wanted = np.ones(len(points), dtype=bool) if wanted is None else wanted
    names = np.append(np.arange(len(points)) if labels is None else labels, -1).astype(np.int32)
    neighbours, line = np.full((wanted.sum(), count), -1, dtype=np.int32), np.cumsum(wanted) - 1
    end = len(points)
    while end > 1:
        start, index, asked = max(1, 2 * end // 3), Index(points[:end]), 3 * count // 2 + 2
        lacking = index.locality_order()
        lacking = lacking[(lacking >= start) & wanted[lacking]]
        while len(lacking):
            short = []
            for rows in (lacking[part] for part in chunks(len(lacking), asked)):
                near = index.nearest(points[rows], max(count, min(asked, end)))
                near = first_valid(np.where(near < rows[:, None], near, -1), count)
                neighbours[line[rows]] = names[near]
                short.append(rows[near[np.arange(len(rows)), np.minimum(count, rows) - 1] < 0])
            lacking, asked = np.concatenate(short), 2 * asked
        end = start
    return neighbours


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
    return Index(points).locality_order()


class Index:
    """A search tree over `points`, which may be a subset with the given `labels`."""

    def __init__(self, points: Array, labels: Array | None = None) -> None:
        self._tree = _tree(points)
        self._labels = np.append(np.arange(len(points)) if labels is None else labels, -1)

    def nearest(self, points: Array, count: int) -> Array:
        _, rows = self._tree.query(points, count, workers=threads())
        return self._labels[rows.reshape(len(points), count)].astype(np.int32)

    def locality_order(self) -> Array:
        """Of its own points. Searches that follow it find the tree in cache."""
        return self._tree.indices

    def distances(self, points: Array, rank: int = 1) -> Array:
        """From each of `points` to its nearest neighbour, or to the one of this `rank`."""
        return self._tree.query(points, [rank], workers=threads())[0][:, 0]


def _tree(points: Array) -> KDTree:
    return KDTree(points, balanced_tree=False)

"""Which observations each row is conditioned on: those with which it is most correlated.

Features are in units of the fitted ranges, so correlation falls with distance between them. With
several responses, half the places go to a row's own response, lest a denser one crowd it out.
"""

from __future__ import annotations

import numpy as np

from deepspat_cli.backend import Tensor
from deepspat_cli.data.dataset import Array, groups
from deepspat_cli.geometry import neighbors
from deepspat_cli.geometry.neighbors import Index
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.process.field import Field


def ordering(points: Array, replicate: Array, method: str, seed: int) -> Array:
    """[N]: an order of the rows, one replicate after another."""
    rng = np.random.default_rng(seed)
    order = [
        rows[
            rng.permutation(len(rows))
            if method == "random"
            else neighbors.maxmin_order(points[rows], rng)
        ]
        for rows in groups(replicate).values()
    ]
    return np.concatenate(order)


def training_blocks(
    points: Array, response: Array, replicate: Array, order: Array, count: int, every: int = 1
) -> Array:
    """[N, count + 1]: each row's earlier neighbours, filled out with N, and last the row itself.

    Successive blocks are close together. With `every`, only one in so many is made.
    """
    chosen = neighbors.locality_order(points)[::every]
    blocks, line = np.empty((len(chosen), count + 1), dtype=np.int32), np.full(len(points), -1)
    blocks[:, -1], line[chosen] = chosen, np.arange(len(chosen))

    def earlier(rows: Array, count: int) -> Array:
        return neighbors.nearest_earlier(points[rows], count, line[rows] >= 0, labels=rows)

    for members in groups(replicate[order]).values():
        rows = order[members]
        near, answered = earlier(rows, count), rows[line[rows] >= 0]
        if len(by_response := groups(response[rows])) > 1:
            for p, of_p in by_response.items():
                its = response[answered] == p
                near[its] = _merged(earlier(rows[of_p], count // 2 + 1), near[its], count)
        near[near < 0] = len(points)
        blocks[line[answered], :-1] = near
    return blocks


def leave_one_out_blocks(points: Array, replicate: Array, count: int, rows: Array) -> Array:
    """As `training_blocks` for the given `rows`, but with neighbours from all other rows."""
    one_response = np.zeros(len(points), dtype=int)
    search = Neighbours(points, one_response, replicate)
    near = search.nearest(points[rows], one_response[rows], replicate[rows], count + 1)
    near = neighbors.first_valid(np.where(near == rows[:, None], -1, near), count)
    return np.c_[np.where(near < 0, len(points), near), rows].astype(np.int32)


class Neighbours:
    """A search among the observations, or `among` some of them, for those nearest to new rows."""

    def __init__(
        self, points: Array, response: Array, replicate: Array, among: Array | None = None
    ) -> None:
        self.size = len(points)
        among = np.arange(len(points)) if among is None else among
        self._of_all: dict[int, Index] = {}
        self._of_response: dict[tuple[int, int], Index] = {}
        for code, members in groups(replicate[among]).items():
            rows = among[members]
            self._of_all[code] = Index(points[rows], rows)
            if response.any():
                for p, of_p in groups(response[rows]).items():
                    self._of_response[code, p] = Index(points[rows[of_p]], rows[of_p])

    def nearest(self, points: Array, response: Array, replicate: Array, count: int) -> Array:
        """[n, count], filled out with -1. Of several responses, two thirds are a row's own."""
        blocks = np.full((len(points), count), -1, dtype=np.int32)
        for code, members in groups(replicate).items():
            if code not in self._of_all:
                continue
            for p, of_p in groups(response[members]).items():
                rows = members[of_p]
                near = self._of_all[code].nearest(points[rows], count)
                if index := self._of_response.get((code, p)):
                    near = _merged(index.nearest(points[rows], count * 2 // 3), near, count)
                blocks[rows] = near
        return blocks


class Nearest:
    """A search among all the observations of a `field`, for new rows with given features."""

    def __init__(self, observations: Observations, field: Field) -> None:
        self._kernel, self._scales = field.kernel, field.search_scales()
        points = self._points(field.features[: observations.size])
        self._search = Neighbours(points, observations.response, observations.replicate)

    def to_each(self, features: Tensor, rows: Observations, count: int) -> Array:
        """[n, count] for `features` [n, F], as `Neighbours.nearest`."""
        return self._search.nearest(self._points(features), rows.response, rows.replicate, count)

    def blocks(self, features: Tensor, replicate: Array, count: int) -> Array:
        """[n, P * count] for `features` [n, P, F], filled out with the blank row.

        The responses of one new row share their neighbours, so that their errors have a covariance.
        """
        each = [
            self._search.nearest(points, np.full(len(points), p), replicate, count)
            for p, points in enumerate(self._points(features).swapaxes(0, 1))
        ]
        joined = neighbors.without_repeats(np.hstack(each))
        return np.where(joined < 0, self._search.size, joined)

    def _points(self, features: Tensor) -> Array:
        return self._scales * self._kernel.points(features)


def _merged(first: Array, second: Array, count: int) -> Array:
    return neighbors.first_valid(neighbors.without_repeats(np.hstack([first, second])), count)

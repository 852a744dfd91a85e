"""Which observations each row is conditioned on: those with which it is most correlated.

Features are in units of the fitted ranges, so correlation falls with distance between them. With
several responses, half the places go to a row's own response, lest a denser one crowd it out.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.geometry import neighbors
from deepspat_cli.geometry.neighbors import Index


def ordering(points: Array, replicate: Array, method: str, seed: int) -> Array:
    """[N]: an order of the rows, one replicate after another."""
    rng = np.random.default_rng(seed)
    order = [
        rows[
            rng.permutation(len(rows))
            if method == "random"
            else neighbors.maxmin_order(points[rows], rng)
        ]
        for rows in _groups(replicate).values()
    ]
    return np.concatenate(order)


def training_blocks(
    points: Array, response: Array, replicate: Array, order: Array, count: int
) -> Array:
    """[N, count + 1]: each row's earlier neighbours, filled out with N, and last the row itself."""
    found = np.full((len(points), count + 1), len(points), dtype=np.int32)

    def earlier(rows: Array, count: int) -> Array:
        return np.append(rows, -1).astype(np.int32)[neighbors.nearest_earlier(points[rows], count)]

    for members in _groups(replicate[order]).values():
        rows = order[members]
        near = earlier(rows, count)
        if len(by_response := _groups(response[rows])) > 1:
            for own in by_response.values():
                near[own] = _merged(earlier(rows[own], count // 2 + 1), near[own], count)
        found[rows] = np.c_[np.where(near < 0, len(points), near), rows]
    return found[neighbors.locality_order(points)]


def leave_one_out_blocks(points: Array, replicate: Array, count: int, every: int) -> Array:
    """As `training_blocks` for one row in `every`, but with neighbours from all other rows."""
    found = np.empty((len(points), count + 1), dtype=np.int32)
    for members in _groups(replicate).values():
        rows = members[members % every == 0]
        near = Index(points[members], members).nearest(points[rows], count + 1)
        near = neighbors.first_valid(np.where(near == rows[:, None], -1, near), count)
        found[rows] = np.c_[np.where(near < 0, len(points), near), rows]
    return found[::every]


def prediction_blocks(
    points: Array, response: Array, replicate: Array, responses: int, count: int
) -> Callable[[Array, Array], Array]:
    """A function from new points [n, P, E] and their replicates to [n, P * count] observations.

    The responses of one new row share their neighbours, so that their errors have a covariance.
    """
    indexes = {
        code: (
            Index(points[rows], rows),
            {p: Index(points[rows[own]], rows[own]) for p, own in _groups(response[rows]).items()},
        )
        for code, rows in _groups(replicate).items()
    }

    def blocks(new: Array, new_replicate: Array) -> Array:
        found = np.full((len(new), responses, count), -1, dtype=np.int32)
        for code, rows in _groups(new_replicate).items():
            if code not in indexes:
                continue
            everything, by_response = indexes[code]
            for p in range(responses):
                near = everything.nearest(new[rows, p], count)
                if responses > 1 and p in by_response:
                    near = _merged(
                        by_response[p].nearest(new[rows, p], count * 2 // 3), near, count
                    )
                found[rows, p] = near
        joined = neighbors.without_repeats(found.reshape(len(new), -1))
        return np.where(joined < 0, len(points), joined)

    return blocks


def _merged(first: Array, second: Array, count: int) -> Array:
    return neighbors.first_valid(neighbors.without_repeats(np.hstack([first, second])), count)


def _groups(codes: Array) -> dict[int, Array]:
    """The positions of each code, in their order."""
    order = np.argsort(codes, kind="stable")
    values, starts = np.unique(codes[order], return_index=True)
    return dict(zip(values.tolist(), np.split(order, starts[1:]), strict=True))

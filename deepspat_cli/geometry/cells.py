"""The area that each of a set of targets stands for."""

from __future__ import annotations

from typing import Any

import numpy as np

from deepspat_cli.data.dataset import Array, Encoding, distinct
from deepspat_cli.geometry import ground
from deepspat_cli.geometry.lattices import PolygonPoints
from deepspat_cli.geometry.neighbors import Index

LEAST_ON_LATTICE = 0.95
"""The share of a lattice's points that have a neighbour along each axis, even under a mask."""
GAP = 1.5
"""A step so many times as long as the one before it passes over missing cells."""
NUDGE = 1e-7
PROBES_PER_TARGET, LEAST_PROBES, MOST_PROBES = 40, 10_000, 500_000
NEIGHBOUR, REACH = 6, 2.0
"""A target stands for no ground that is over so many times as far away as that neighbour."""


def of_a_grid(points: Array, encoding: Encoding) -> Array | None:
    """[N]: the ground in the cell of each of the user's `points` [N, 2], if they form a grid.

    Points at one place share its area.
    """
    places, place = distinct(points)
    if (cells := _lattice_cells(places)) is None:
        return None
    return (cells * ground.area_scale(places, encoding) / np.bincount(place))[place]


def share_inside(points: Array, shape: Any) -> Array:
    """[N]: of the cells of a grid's `points` in `shape`: a half for one on its edge, a quarter for
    one at a corner, and one for the rest, whose overhang the cells left out make up for."""
    import shapely

    step = NUDGE * np.sqrt(shape.area)
    nudged = (points + step * np.array(way) for way in [(2, 1), (-1, 2), (-2, -1), (1, -2)])
    return np.mean([shapely.intersects_xy(shape, *moved.T) for moved in nudged], axis=0).clip(NUDGE)


def of_scattered(points: Array, shape: Any, encoding: Encoding) -> Array:
    """[N]: the ground within the polygon `shape` that is nearest to each of `points` [N, 2]."""
    places, place = distinct(points)
    count = int(np.clip(PROBES_PER_TARGET * len(places), LEAST_PROBES, MOST_PROBES))
    probes, index = PolygonPoints.within(shape, count, encoding), Index(places)
    nearest = index.nearest(probes.points, 1)[:, 0]
    reach = REACH * index.distances(places, NEIGHBOUR + 1)
    is_reached = np.linalg.norm(probes.points - places[nearest], axis=1) <= reach[nearest]
    areas = np.bincount(nearest, probes.areas * is_reached, len(places))
    areas += 1e-6 * probes.areas.mean()  # in a crowd, a target may be no probe's nearest
    return (areas / np.bincount(place))[place]


def _lattice_cells(places: Array) -> Array | None:
    """[S], or None if the places are not the centres of a grid's cells."""
    (xs, column), (ys, row) = (_lines(values) for values in places.T)
    cell = column * (len(ys) + 1) + row
    for lines, step in ((xs, len(ys) + 1), (ys, 1)):
        has_neighbour = np.isin(cell + step, cell) | np.isin(cell - step, cell)
        if len(lines) > 1 and has_neighbour.mean() < LEAST_ON_LATTICE:
            return None
    return _widths(xs)[column] * _widths(ys)[row]


def _lines(values: Array) -> tuple[Array, Array]:
    """The different `values`, but for rounding errors, and the number of each value's own."""
    lines, line = np.unique(values, return_inverse=True)
    is_new = np.r_[True, np.diff(lines) > 1e-7 * np.ptp(lines)]
    return lines[is_new], (np.cumsum(is_new) - 1)[line]


def _widths(lines: Array) -> Array:
    if len(lines) == 1:
        return np.ones(1)
    steps = np.pad(np.diff(lines), 1, mode="edge")
    shorter, longer = np.minimum(steps[:-1], steps[1:]), np.maximum(steps[:-1], steps[1:])
    return np.where(longer < GAP * shorter, (shorter + longer) / 2, shorter)

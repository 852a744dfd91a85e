"""The area that each of a set of targets stands for."""

from __future__ import annotations

import numpy as np
from scipy.spatial import Delaunay, QhullError

from deepspat_cli.data.dataset import Array, Encoding, distinct
from deepspat_cli.geometry import ground
from deepspat_cli.geometry.neighbors import Index

LEAST_ON_LATTICE = 0.95
"""The share of a lattice's points that have a neighbour along each axis, even under a mask."""
GAP = 1.5
"""A step so many times as long as the one before it passes over missing cells."""
NEIGHBOUR, OPEN = 6, 1.5
"""A Voronoi cell that reaches so many times as far as that neighbour lies open to a void."""


def areas(points: Array, encoding: Encoding) -> Array:
    """[N]: in proportion to the ground that is nearest to each of the user's `points` [N, 2].

    Points at one place share its area.
    """
    places, place = distinct(points)
    scale = ground.area_scale(places, encoding)
    if (cells := _lattice_cells(places)) is not None:
        sizes = cells * scale
    else:
        sizes = _closed(places, _voronoi_cells(places) * scale)
    return (sizes / np.bincount(place))[place]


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


def _voronoi_cells(places: Array) -> Array:
    """[S]: their areas, and NaN for those on the rim of the places or of a hole among them.

    A triangle gives each end of a side the area length^2 cot(opposite angle) / 8.
    """
    cells = np.full(len(places), np.nan)
    if len(places) <= NEIGHBOUR:
        return cells
    try:
        mesh = Delaunay(places - places.mean(axis=0))
    except QhullError:  # all on one line
        return cells
    corners = mesh.points[mesh.simplices]  # [T, 3, 2]
    to_next, to_last = (np.roll(corners, -shift, axis=1) - corners for shift in (1, 2))
    cross = np.abs(to_next[..., 0] * to_last[..., 1] - to_next[..., 1] * to_last[..., 0])
    opposite = np.sum((to_next - to_last) ** 2, axis=2)  # the squared length of that side
    with np.errstate(divide="ignore", invalid="ignore"):
        of_side = opposite * np.sum(to_next * to_last, axis=2) / cross / 8
        radius = np.sqrt(opposite.prod(axis=1, keepdims=True)) / cross / 2
        of_corner = of_side.sum(axis=1, keepdims=True) - of_side
    reach = OPEN * Index(places).distances(places, NEIGHBOUR + 1)
    of_corner[~(radius <= reach[mesh.simplices])] = np.nan
    cells = np.bincount(mesh.simplices.ravel(), of_corner.ravel(), len(places))
    cells[mesh.convex_hull] = np.nan
    return np.where(cells > 0, cells, np.nan)


def _closed(places: Array, cells: Array) -> Array:
    """An open cell has no area of its own, and takes that of the nearest closed one."""
    is_closed = np.isfinite(cells)
    if not is_closed.any():
        return np.ones(len(places))
    return cells[is_closed][Index(places[is_closed]).nearest(places, 1)[:, 0]]

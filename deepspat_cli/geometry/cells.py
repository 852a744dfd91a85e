"""The area that each of a set of targets stands for."""

from typing import Any

import numpy as np
import shapely

from deepspat_cli.data.dataset import Array, Encoding, distinct
from deepspat_cli.geometry import ground
from deepspat_cli.geometry.ground import POINTS_FOR_AREA, PolygonPoints
from deepspat_cli.geometry.neighbors import Index

LEAST_ON_LATTICE = 0.95
"""The share of a lattice's points that have a neighbour along each axis, even under a mask."""
FILLED = 3
"""A line with fewer points may be an islet's."""
GAP = 1.5
"""A step so many times as long as the one before it passes over missing cells."""
NUDGE = 1e-7
PROBES_PER_TARGET, LEAST_PROBES, MOST_PROBES = 40, 10_000, 500_000
NEIGHBOUR, REACH = 6, 2.0
"""A target reaches so many times as far as that neighbour is. Ground beyond all is left out."""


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
    step = NUDGE * np.sqrt(shape.area)
    nudged = (points + step * np.array(way) for way in [(2, 1), (-1, 2), (-2, -1), (1, -2)])
    return np.mean([shapely.intersects_xy(shape, *moved.T) for moved in nudged], axis=0).clip(NUDGE)


def of_scattered(points: Array, shape: Any, encoding: Encoding) -> Array:
    """[N]: the ground within the polygon `shape` that is nearest to each of `points` [N, 2]."""
    places, place = distinct(points)
    count = int(np.clip(PROBES_PER_TARGET * len(places), LEAST_PROBES, MOST_PROBES))
    probes, reach = PolygonPoints.within(shape, count, encoding), _Reach(places)
    nearest, is_reached = reach.index.nearest(probes.points, 1)[:, 0], reach.holds(probes.points)
    areas = np.bincount(nearest, probes.areas * is_reached, len(places))
    areas += 1e-6 * probes.areas.mean()  # in a crowd, a target may be no probe's nearest
    return (areas / np.bincount(place))[place]


def bounds(points: Array) -> Array:
    """[4]: the box of `points` [N, 2], with half a cell around it. Edges may be coarser."""
    places = distinct(points)[0]
    low, high = places.min(axis=0), places.max(axis=0)
    lines = np.array([len(np.unique(values)) for values in places.T])
    usual = (high - low) / np.minimum(lines - 1, np.sqrt(len(places))).clip(1)
    outermost = places[np.r_[places.argmin(axis=0), places.argmax(axis=0)]]
    steps = Index(places).distances(outermost, min(2, len(places)))
    half = np.maximum(np.tile(usual, 2), steps) / 2
    return np.r_[low - half[:2], high + half[2:]]


def shares_reached(points: Array, shapes: Any, encoding: Encoding) -> Array:
    """Of each polygon among `shapes`: how much is near enough to one of `points` [N, 2]."""
    places, unit = distinct(points)[0], np.ones(2)
    if _lattice_cells(places) is not None:  # its cells may be much longer than they are wide
        unit = np.array([np.median(_widths(_lines(values)[0])) for values in places.T])
    reach, shares = _Reach(places / unit), []
    for shape in shapes:
        probes = PolygonPoints.within(shape, POINTS_FOR_AREA, encoding)
        shares.append(np.average(reach.holds(probes.points / unit), weights=probes.areas))
    return np.array(shares)


class _Reach:
    """The ground that `places` [S, 2] can stand for."""

    def __init__(self, places: Array) -> None:
        self.index, self._places = Index(places), places
        self._radii = REACH * self.index.distances(places, NEIGHBOUR + 1)
        # The edge of a crowd does not reach half way to sparser places, but they reach it.
        octaves = np.floor(np.log2(self._radii))
        alike = (np.flatnonzero(octaves == octave) for octave in np.unique(octaves))
        self._alike = [Index(places[rows], rows) for rows in alike if len(rows) > NEIGHBOUR]

    def holds(self, probes: Array) -> Array:
        """[n]"""
        is_held = np.zeros(len(probes), dtype=bool)
        for index in (self.index, *self._alike):
            if len(rest := probes[~is_held]):
                nearest = index.nearest(rest, 1)[:, 0]
                distances = np.linalg.norm(rest - self._places[nearest], axis=1)
                is_held[~is_held] = distances <= self._radii[nearest]
        return is_held


def _lattice_cells(places: Array) -> Array | None:
    """[S], or None if the places are not the centres of a grid's cells."""
    (xs, column), (ys, row) = (_lines(values) for values in places.T)
    cell = column * (len(ys) + 1) + row
    for lines, step in ((xs, len(ys) + 1), (ys, 1)):
        has_neighbour = np.isin(cell + step, cell) | np.isin(cell - step, cell)
        if len(lines) > 1 and has_neighbour.mean() < LEAST_ON_LATTICE:
            return None
    widths = _usual_widths(xs, column), _usual_widths(ys, row)
    # Beside a fine grid, a coarse one has few of the points and may have most of the ground.
    if len(places) < len(xs) * len(ys) and any(map(_changes_abruptly, widths)):
        return None
    return widths[0][column] * widths[1][row]


def _usual_widths(lines: Array, line: Array) -> Array:
    """An islet's line is no wider for the empty sea around it."""
    widths, counts = _widths(lines), np.bincount(line)
    is_filled = counts >= min(FILLED, counts.max())
    return np.minimum(widths, np.interp(lines, lines[is_filled], widths[is_filled]))


def _changes_abruptly(widths: Array) -> bool:
    """Over two lines, since the one where two grids meet has a width between theirs."""
    return bool((np.abs(np.log(widths[2:] / widths[:-2])) > np.log(GAP)).any())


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

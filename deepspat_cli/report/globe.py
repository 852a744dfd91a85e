"""The Equal Earth projection and its graticule, for maps of a run on the sphere."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import LineCollection
from pyproj import Proj

from deepspat_cli.data.dataset import Array
from deepspat_cli.geometry.projection import in_range
from deepspat_cli.report.canvas import GREY

EQUAL_EARTH = Proj(proj="eqearth", R=1)
SPACINGS = (0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60)
"""Of the graticule, in degrees."""
MOST_CELLS = 6
"""Of the graticule, across a map and up it."""
POINTS_ON_A_LINE = 100
LABEL = {"fontsize": 7, "color": "0.3", "textcoords": "offset points", "annotation_clip": False}


class Globe(NamedTuple):
    """The part of the Earth that is drawn, in degrees."""

    west: float
    east: float
    south: float
    north: float

    @classmethod
    def around(cls, points: Array) -> Globe:
        """The whole cells of a graticule that hold `points` [N, D], or else all longitudes."""
        west, east = _rounded_out(points[:, 0])
        south, north = _rounded_out(points[:, 1])
        if east - west > 360:
            middle = (points[:, 0].min() + points[:, 0].max()) / 2
            west, east = middle - 180, middle + 180
        return cls(west, east, max(south, -90), min(north, 90))

    @property
    def meridian(self) -> float:
        return (self.west + self.east) / 2

    @property
    def proportion(self) -> float:
        """The map's height over its width."""
        width, height = np.ptp(self._projected_graticule().reshape(-1, 2), axis=0)
        return height / width

    def whole(self) -> Globe:
        return Globe(self.meridian - 180, self.meridian + 180, -90, 90)

    def projected(self, points: Array) -> Array:
        """[..., 2], of `points` [..., 2 or 3]."""
        offset = in_range(points[..., 0] - self.meridian, -180)
        return np.stack(EQUAL_EARTH(offset, points[..., 1]), -1)

    def lines(self, lines: Array) -> list[Array]:
        """`lines` [lines, points, 2 or 3] projected, and cut where they cross the map's edge."""
        offsets = in_range(lines[..., 0] - self.meridian, -180)
        jumps = [np.flatnonzero(np.abs(np.diff(line)) > 180) + 1 for line in offsets]
        pairs = zip(self.projected(lines), jumps, strict=True)
        return [piece for line, cuts in pairs for piece in np.split(line, cuts)]

    def cell_corners(self, longitudes: Array, latitudes: Array) -> Array:
        """[NY + 1, NX + 1, 2]: projected, for a grid with these centres along its axes."""
        across = _edges(longitudes).clip(self.west, self.east)
        up = _edges(latitudes).clip(self.south, self.north)
        return self.projected(np.stack(np.meshgrid(across, up), -1))

    def outline(self, ax: Any, graticule: bool = True) -> None:
        """Give `ax` the map's outline in place of its own axes."""
        lines = self._projected_graticule()
        meridians = len(_ticks(self.west, self.east)) + 2
        edges = lines[[0, meridians - 1, meridians, -1]]
        ax.add_collection(LineCollection(list(edges), colors=GREY, linewidths=0.8))
        ax.set(aspect="equal", xlabel="", ylabel="")
        ax.set_axis_off()
        ax.margins(0.005)
        if graticule:
            ax.add_collection(LineCollection(list(lines), colors=GREY, linewidths=0.4, alpha=0.7))
            self._label(ax)

    def _label(self, ax: Any) -> None:
        for longitude in _ticks(self.west, self.east)[::2]:
            place = self.projected(np.array([longitude, self.south]))
            ax.annotate(f"{longitude:g}°", place, (0, -3), ha="center", va="top", **LABEL)
        for latitude in _ticks(self.south, self.north):
            place = self.projected(np.array([self.west, latitude]))
            ax.annotate(f"{latitude:g}°", place, (-4, 0), ha="right", va="center", **LABEL)

    def _projected_graticule(self) -> Array:
        """[lines, points, 2]: meridians and then parallels, each with the map's edges outermost."""
        meridians = [self.west, *_ticks(self.west, self.east), self.east]
        parallels = [self.south, *_ticks(self.south, self.north), self.north]
        up = np.linspace(self.south, self.north, POINTS_ON_A_LINE)
        across = np.linspace(self.west, self.east, POINTS_ON_A_LINE)
        lines = [np.broadcast_arrays(longitude, up) for longitude in meridians]
        lines += [np.broadcast_arrays(across, latitude) for latitude in parallels]
        return self.projected(np.transpose(lines, (0, 2, 1)))


def _spacing(span: float) -> float:
    return next((step for step in SPACINGS if span <= MOST_CELLS * step), SPACINGS[-1])


def _rounded_out(angles: Array) -> tuple[float, float]:
    step = _spacing(np.ptp(angles)) / 2
    low = step * np.floor(angles.min() / step)
    return low, max(low + step, step * np.ceil(angles.max() / step))


def _ticks(low: float, high: float) -> Array:
    """Round angles that are strictly between the two."""
    step = _spacing(high - low)
    return step * np.arange(np.floor(low / step) + 1, np.ceil(high / step)) + 0.0


def _edges(centres: Array) -> Array:
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[:-1] + padded[1:]) / 2

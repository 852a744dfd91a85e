"""Evenly spaced points within a polygon, and its area on the ground."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array, Encoding
from deepspat_cli.geometry import ground

MOST_TRIED = 1_000_000
"""Points in the box of a polygon. A sliver across its box would otherwise fill the memory."""
POINTS_FOR_AREA = 400


class PolygonPoints(NamedTuple):
    points: Array  # [n, 2]
    areas: Array  # [n], of the ground that each stands for

    @classmethod
    def within(cls, shape: Any, count: int, encoding: Encoding) -> PolygonPoints:
        """Of about `count` points, and at least one."""
        import shapely

        parts = shapely.get_parts(shape)
        each = [_points_within(part, np.sqrt(shape.area / count)) for part in parts]
        counts = np.array([len(points) for points in each])
        if counts.any():
            points, cells = np.vstack(each), np.repeat(shapely.area(parts) / counts.clip(1), counts)
        else:
            points, cells = shapely.get_coordinates(shape.representative_point()), np.ones(1)
        on_the_map = cells * shape.area / cells.sum()
        return cls(points, on_the_map * ground.area_scale(points, encoding))


def polygon_areas(shapes: Any, encoding: Encoding) -> Array:
    """In `ground.area_unit` or, where that is not known, in the square of the coordinates'."""
    import shapely

    if encoding.projection:
        return ground.area_in_degrees(shapes)
    if encoding.crs is None:
        return shapely.area(shapes)
    lattices = (PolygonPoints.within(shape, POINTS_FOR_AREA, encoding) for shape in shapes)
    return np.array([lattice.areas.sum() for lattice in lattices])


def _points_within(polygon: Any, step: float) -> Array:
    import shapely

    west, south, east, north = polygon.bounds
    step = max(step, np.sqrt((east - west) * (north - south) / MOST_TRIED))
    x, y = np.meshgrid(_centres(west, east, step), _centres(south, north, step))
    inside = shapely.intersects_xy(polygon, x, y)
    return np.c_[x[inside], y[inside]]


def _centres(low: float, high: float, step: float) -> Array:
    cells = round((high - low) / step)
    return low + (high - low) * (np.arange(cells) + 0.5) / max(cells, 1)

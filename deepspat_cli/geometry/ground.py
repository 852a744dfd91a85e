"""Areas on the ellipsoid, where degrees or a map's projection distort them."""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import shapely

from deepspat_cli.data.crs import parsed
from deepspat_cli.data.dataset import Array, Encoding
from deepspat_cli.geometry.sphere import RADIUS

if TYPE_CHECKING:
    from pyproj import Transformer

TOLERATED = 0.005
"""A map that distorts areas by less, as UTM does within its zone, keeps the areas of a GIS."""
STEP = 10.0
"""In metres, for the derivatives of a projection."""
GEOCENTRIC = "EPSG:4978"

MOST_TRIED = 1_000_000
"""Points in the box of a polygon. A sliver across its box would otherwise fill the memory."""
POINTS_FOR_AREA = 400


def area_unit(encoding: Encoding) -> str | None:
    if encoding.user_crs and parsed(encoding.user_crs).is_geographic:
        return "km2"
    return encoding.length_unit and f"{encoding.length_unit}2"


def area_scale(points: Array, encoding: Encoding) -> Array:
    """[N]: the ground, in `area_unit`, under a unit square about each of the user's `points`."""
    if encoding.projection:  # the usual weights of a global mean, which take the Earth as round
        return np.radians(RADIUS) ** 2 * np.cos(np.radians(points[:, 1]))
    undistorted = np.ones(len(points))
    if encoding.crs is None or (transformer := _to_geocentric(encoding.crs)) is None:
        return undistorted
    crs = parsed(encoding.crs)
    metres = crs.axis_info[0].unit_conversion_factor  # or radians
    step = STEP / metres / (1000 * RADIUS if crs.is_geographic else 1)
    x, y = points.T
    inward = np.where(y > 0, -step, step)  # so as not to pass a pole

    def place(x: Array, y: Array) -> Array:
        return np.column_stack(transformer.transform(x, y, np.zeros(len(x))))

    with np.errstate(invalid="ignore"):
        corner = place(x, y + inward)
        sides = place(x + step, y + inward) - corner, place(x, y) - corner
        scale = np.linalg.norm(np.cross(*sides), axis=1) / step**2
    if not (is_on_earth := np.isfinite(scale)).any():
        return undistorted
    scale[~is_on_earth] = np.median(scale[is_on_earth])
    if crs.is_geographic:
        return scale / 1000**2
    scale /= metres**2
    return scale if np.abs(scale - 1).max() > TOLERATED else undistorted


@cache
def _to_geocentric(crs: str) -> Transformer | None:
    """None for a map of another body, or one whose projection has no inverse."""
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    try:
        return Transformer.from_crs(parsed(crs), GEOCENTRIC, always_xy=True)
    except ProjError:
        return None


class PolygonPoints(NamedTuple):
    """Evenly spaced points within a polygon."""

    points: Array  # [n, 2]
    areas: Array  # [n], of the ground that each stands for

    @classmethod
    def within(cls, shape: Any, count: int, encoding: Encoding) -> PolygonPoints:
        """Of about `count` points, and at least one."""
        parts = shapely.get_parts(shape)
        each = [_points_within(part, np.sqrt(shape.area / count)) for part in parts]
        counts = np.array([len(points) for points in each])
        if counts.any():
            points, cells = np.vstack(each), np.repeat(shapely.area(parts) / counts.clip(1), counts)
        else:
            points, cells = shapely.get_coordinates(shape.representative_point()), np.ones(1)
        on_the_map = cells * shape.area / cells.sum()
        return cls(points, on_the_map * area_scale(points, encoding))


def polygon_areas(shapes: Any, encoding: Encoding) -> Array:
    """In `area_unit` or, where that is not known, in the square of the coordinates'."""
    from pyproj import Proj

    if encoding.projection:
        equal_area = Proj("+proj=cea +ellps=WGS84 +units=km +over")
        dense = shapely.segmentize(shapes, 0.1)  # edges are straight in longitude and latitude
        return shapely.area(shapely.transform(dense, equal_area, interleaved=False))
    if encoding.crs is None:
        return shapely.area(shapes)
    lattices = (PolygonPoints.within(shape, POINTS_FOR_AREA, encoding) for shape in shapes)
    return np.array([lattice.areas.sum() for lattice in lattices])


def _points_within(polygon: Any, step: float) -> Array:
    west, south, east, north = polygon.bounds
    step = max(step, np.sqrt((east - west) * (north - south) / MOST_TRIED))
    x, y = np.meshgrid(_centres(west, east, step), _centres(south, north, step))
    inside = shapely.intersects_xy(polygon, x, y)
    return np.c_[x[inside], y[inside]]


def _centres(low: float, high: float, step: float) -> Array:
    cells = round((high - low) / step)
    return low + (high - low) * (np.arange(cells) + 0.5) / max(cells, 1)

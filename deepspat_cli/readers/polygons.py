"""Polygons, for masks and areas, in the coordinates that the run's user works in."""

import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from shapely.affinity import translate

from deepspat_cli.data import crs as systems
from deepspat_cli.data.dataset import Array, Encoding
from deepspat_cli.errors import InputError, log
from deepspat_cli.geometry.projection import in_range, reprojected
from deepspat_cli.io.formats import read_polygon_features
from deepspat_cli.io.vector.features import Features

PIECES = 200
"""A straight edge bends in another CRS, so none may be longer than this part of its outline."""


@dataclass(frozen=True)
class Polygons:
    name: str
    """What messages call the file."""
    frame: pd.DataFrame
    """The attributes, with a row for each feature."""
    shapes: Array
    """[features]: shapely's polygons and multipolygons, in the first two user coordinates."""
    least_longitude: float | None = None
    """Where the longitudes begin, for a geographic run. A shape that passes there is cut in two."""

    def __len__(self) -> int:
        return len(self.shapes)

    def contains(self, points: Array) -> Array:
        """[N]: whether each of `points` [N, 2], in user coordinates, is in or on any polygon."""
        first, second = points[:, 0], points[:, 1]
        if self.least_longitude is not None:
            first = in_range(first, self.least_longitude)
        return shapely.intersects_xy(self._union, first, second)

    @cached_property
    def _union(self) -> Any:
        union = shapely.union_all(self.shapes)
        shapely.prepare(union)
        return union


def read_polygons(path: Path | str, encoding: Encoding) -> Polygons:
    if len(encoding.coords) < 2:
        raise InputError(f"{path}: polygons need a run with two coordinates, and this has one")
    features = read_polygon_features(Path(path))
    if encoding.projection and features.crs and systems.is_longitude_latitude(features.crs):
        _warn_of_jumps(features)
    _check_shapes(features)
    shapes = shapely.force_2d(features.shapes)
    if _needs_reprojection(features, encoding):
        shapes = _reprojected(features._replace(shapes=shapes), encoding)
    if systems.east_first(encoding.coords) != tuple(encoding.coords[:2]):
        shapes = shapely.transform(shapes, np.fliplr)
    least = encoding.least_longitude if encoding.projection else None
    if least is not None:
        shapes = np.array([_in_range(shape, least) for shape in shapes], dtype=object)
    return Polygons(features.name, features.frame, shapes, least)


def _warn_of_jumps(features: Features) -> None:
    """An edge of the whole 360 degrees is that of a band or a cap, and is as it was meant."""
    parts, feature = shapely.get_parts(features.shapes, return_index=True)
    rings, part = shapely.get_rings(parts, return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    steps = np.abs(np.diff(points[:, 0])) * (np.diff(ring) == 0)
    if len(jumps := np.flatnonzero((steps > 180) & (steps < 360 - 1e-6))):
        start, end = points[jumps[0] : jumps[0] + 2, 0]
        log.warning(
            f"{features.name}: feature {feature[part[ring[jumps[0]]]] + 1} has an edge from "
            f"longitude {start:g} to {end:g}, which goes the long way round. To cross the date "
            "line, split it there or count on past 180; for a polar cap, draw a box up to the pole"
        )


def _check_shapes(features: Features) -> None:
    shapes = features.shapes
    if not len(shapes):
        raise InputError(f"{features.name} has no features; save the polygons in it again")
    features.refuse(shapely.get_num_coordinates(shapes) == 0, "it has no geometry; remove it")
    kinds = [shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON]
    if (others := ~np.isin(shapely.get_type_id(shapes), kinds)).any():
        kind = shapes[others][0].geom_type
        features.refuse(others, f"it is a {kind}, not a polygon; remove it, or buffer it in a GIS")
    if (invalid := ~shapely.is_valid(shapes)).any():
        features.refuse(
            invalid,
            f"its geometry is invalid ({shapely.is_valid_reason(shapes[invalid][0])}); repair it "
            "with Fix Geometries in QGIS, or with ogr2ogr -makevalid",
        )


def _needs_reprojection(features: Features, encoding: Encoding) -> bool:
    """Refuses if only one of the two has a CRS. With none, they share a plane of their own."""
    theirs, ours = features.crs, encoding.user_crs
    if theirs and ours:
        return not systems.same(theirs, ours)
    if ours:
        raise InputError(
            f"{features.name} has no CRS, and the run is in {systems.title(ours)}; assign the "
            "file's CRS in a GIS or with ogr2ogr -a_srs (a shapefile has it in its .prj file)"
        )
    if features.crs_is_implied:
        log.warning(
            f"the run has no CRS, so {features.name} is taken to be in the data's own "
            "coordinates; if it is in degrees and they are not, fit with data.crs"
        )
    elif theirs:
        raise InputError(
            f"{features.name} is in {systems.title(theirs)}, and the run has no CRS; give the "
            "data's in data.crs, such as EPSG:32632, and fit again"
        )
    return False


def _reprojected(features: Features, encoding: Encoding) -> Array:
    dense = shapely.segmentize(features.shapes, shapely.length(features.shapes) / PIECES)
    shapes = shapely.transform(dense, lambda xy: reprojected(xy, str(features.crs), encoding))
    features.refuse(
        ~np.isfinite(shapely.bounds(shapes)).all(axis=1),
        f"it has no place in {systems.title(str(encoding.user_crs))}; check the file's CRS, or "
        "clip it to the data's region",
    )
    if encoding.projection:
        return np.array(
            [_seamless(shape, encoding.least_longitude) for shape in shapes], dtype=object
        )
    return _valid(shapes)


def _valid(shapes: Any) -> Any:
    """Rings that touched may cross by a hair once they are reprojected."""
    return shapely.make_valid(shapes, method="structure", keep_collapsed=False)


def _seamless(shape: Any, least: float) -> Any:
    """`shape`, whose longitudes may jump by 360 degrees, as what it stands for on the Earth."""

    def enclosed(ring: Any) -> Any:
        points = shapely.get_coordinates(ring)
        points[:, 0] = np.unwrap(points[:, 0], period=360)
        first, last = points[[0, -1], 0]
        if abs(last - first) > 180:  # it goes round a pole
            pole = math.copysign(90, points[:, 1].mean())
            points = np.vstack([points, [last, pole], [first, pole]])
        return _in_range(_valid(shapely.Polygon(points)), least)

    parts = []
    for part in shapely.get_parts(shape):
        holes = shapely.union_all([enclosed(ring) for ring in part.interiors])
        parts.append(enclosed(part.exterior) - holes)
    return shapely.union_all(parts)


def _in_range(shape: Any, least: float) -> Any:
    """`shape` with each part moved by whole turns to between `least` and 360 degrees more."""
    west, _, east, _ = shape.bounds
    if least <= west and east <= least + 360:
        return shape
    turns = range(math.floor((west - least) / 360), math.ceil((east - least) / 360))
    world = shapely.box(least, -90, least + 360, 90)
    parts = shapely.get_parts([translate(shape, -360 * turn) & world for turn in turns])
    return shapely.union_all(parts[shapely.area(parts) > 0])

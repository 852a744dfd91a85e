"""Features, whatever file they came from, and point features as the rows of a table."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import shapely

from deepspat_cli.data.columns import free_name
from deepspat_cli.data.crs import WGS84
from deepspat_cli.data.dataset import Array
from deepspat_cli.data.grid import Georeference
from deepspat_cli.errors import InputError
from deepspat_cli.io.contents import Contents
from deepspat_cli.io.request import Request

AGREEMENT = 1e-6
"""The relative difference within which an attribute is a rounded copy of a point's coordinate."""


class Features(NamedTuple):
    name: str
    """What messages call the file, or its layer."""
    frame: pd.DataFrame
    shapes: Array
    """[rows]: shapely's geometries, or None where a feature has none."""
    crs: str | None
    crs_is_implied: bool = False
    """The file names no CRS, and this is its format's default."""
    tables: tuple[str, ...] = ()
    """As in `Contents`."""

    def with_default_crs(self) -> Self:
        """In degrees, as GeoJSON and GeoParquet are if they name no CRS, unless it cannot be."""
        if (np.abs(shapely.get_coordinates(self.shapes)) > (360, 90)).any():
            return self
        return self._replace(crs=WGS84, crs_is_implied=True)

    def refuse(self, faulty: Array, problem: str) -> None:
        """If the mask `faulty` picks any feature, raise an error that names the first."""
        if faulty.any():
            others = int(faulty.sum()) - 1
            more = f" (like {others:,} more)" if others else ""
            raise InputError(f"{self.name}, {place(int(faulty.argmax()))}{more}: {problem}")


def place(row: int) -> str:
    return f"feature {row + 1}"


def point_contents(features: Features, request: Request) -> Contents:
    """The points' coordinates as columns, before their attributes.

    Attributes with the coordinates' names are used instead, unless the geometry is preferred.
    """
    points = _coordinates(features)
    frame = features.frame.set_axis(request.named(list(map(str, features.frame))), axis=1)
    plane = request.plane(features.crs)
    has_attributes = bool(request.coords) and all(name in frame for name in plane)
    repeats = all(name in frame for name in plane) and _agree(frame[list(plane)], points[:, :2])
    reference: Georeference | None = Georeference(features.crs, plane)
    if has_attributes and not repeats and not (request.prefers_geometry and features.crs):
        reference = None
    else:
        frame = frame.drop(columns=list(plane)) if repeats else frame
        frame = frame.rename(columns={name: free_name(f"{name}_input", frame) for name in plane})
        located = dict(zip(plane, points.T, strict=False))
        if not np.isnan(points[:, 2]).all():
            located |= {name: points[:, 2] for name in request.coords[2:] if name not in frame}
        frame = pd.concat([pd.DataFrame(located), frame], axis=1)
    contents = request.contents(frame)
    return replace(
        contents, name=features.name, place=place, reference=reference, tables=features.tables
    )


def _coordinates(features: Features) -> Array:
    """[rows, 3], with NaN for what a feature lacks."""
    shapes = features.shapes
    others = shapely.get_num_coordinates(shapes) > 1
    if others.any():
        features.refuse(
            others,
            f"it is a {shapes[others][0].geom_type}, and rows must be single points; take "
            "centroids in a GIS, or give polygons as --mask or --areas",
        )
    coords, rows = shapely.get_coordinates(shapes, include_z=True, return_index=True)
    points = np.full((len(shapes), 3), np.nan)
    points[rows] = coords
    return points


def _agree(attributes: pd.DataFrame, points: Array) -> bool:
    numbers = attributes.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    return np.allclose(numbers, points, rtol=AGREEMENT, atol=AGREEMENT, equal_nan=True)

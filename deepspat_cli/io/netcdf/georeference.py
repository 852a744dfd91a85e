"""Which of a file's variables its grid mapping places on the Earth."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from deepspat_cli.data.crs import east_first, is_longitude_latitude
from deepspat_cli.data.grid import Axis, Georeference
from deepspat_cli.io.grid_mapping import LONGITUDE, crs_of, marks_degrees
from deepspat_cli.io.netcdf.variables import attributes

LONGITUDE_NAME = re.compile(r"(?i)(x|nav_)?lon(g|gitude)?")
MAP_AXES = {
    "X": ("projection_x_coordinate", "grid_longitude"),
    "Y": ("projection_y_coordinate", "grid_latitude"),
}
STALE = ("GeoTransform",)
"""GDAL's own attribute, which is wrong once a grid is cut or turned."""


def grid_mapping(file: Any, variables: Iterable[Any]) -> dict[str, Axis]:
    """The first grid mapping that any of `variables` names, by its name. Empty if none does."""
    for variable in variables:
        name = str(getattr(variable, "grid_mapping", "")).partition(":")[0].strip()
        if name in file.variables:
            attrs = {
                key: value
                for key, value in attributes(file.variables[name]).items()
                if not key.startswith("_") and key not in STALE
            }
            return {name: Axis((), np.array(0, np.int32), attrs)}
    return {}


def georeference(
    mapping: Axis, axes: dict[str, Axis], coords: Sequence[str]
) -> Georeference | None:
    """Of `coords` or, if they are the longitudes and latitudes of a map's cells, of its axes."""
    if len(coords) < 2 or not all(name in axes for name in coords[:2]):
        return None
    x, y = east_first(coords)
    if marks_degrees(axes[x].attrs, LONGITUDE) or LONGITUDE_NAME.fullmatch(x):
        crs = crs_of(mapping, "degrees")
        if crs and is_longitude_latitude(crs):
            return Georeference(crs, (x, y))
        x, y = _map_axis(axes, "X", coords), _map_axis(axes, "Y", coords)
        if not (x and y):
            return None
    crs = crs_of(mapping, str(axes[x].attrs.get("units", "")))
    return Georeference(crs, (x, y)) if crs else None


def _map_axis(axes: dict[str, Axis], letter: str, coords: Sequence[str]) -> str:
    for name, axis in axes.items():
        is_marked = axis.attrs.get("standard_name") in MAP_AXES[letter]
        if name not in coords and (is_marked or letter in (axis.attrs.get("axis"), name.upper())):
            return name
    return ""

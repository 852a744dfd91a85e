"""A CRS as the grid mapping of the CF conventions, and back."""

import warnings
from typing import Any

import numpy as np

from deepspat_cli.data.crs import axis_unit, canonical, length_symbol, parsed
from deepspat_cli.data.grid import Axis

Attributes = dict[str, Any]

LONGITUDE = {"standard_name": "longitude", "units": "degrees_east"}
LATITUDE = {"standard_name": "latitude", "units": "degrees_north"}
ROTATED = (
    {"standard_name": "grid_longitude", "units": "degrees"},
    {"standard_name": "grid_latitude", "units": "degrees"},
)
METRES = {"m": 1.0, "km": 1000.0}


def is_mapping(axis: Axis) -> bool:
    return not {"grid_mapping_name", "crs_wkt", "spatial_ref"}.isdisjoint(axis.attrs)


def marks_degrees(attrs: Attributes, kind: Attributes) -> bool:
    """Whether these are the attributes of a LONGITUDE, or of a LATITUDE.

    CF spells the units degrees_east, degree_east, degrees_E, degree_E, degreesE or degreeE.
    """
    direction = kind["units"].removeprefix("degrees_")
    units = str(attrs.get("units", "")).lower().replace("_", "").replace(" ", "")
    spellings = [stem + end for stem in ("degree", "degrees") for end in (direction, direction[0])]
    stated = str(attrs.get("standard_name", ""))
    return stated == kind["standard_name"] or (units in spellings and "grid_" not in stated)


def mapping_of(crs: str) -> Axis:
    """The variable that describes `crs`."""
    with warnings.catch_warnings(action="ignore"):  # of what only its WKT can say
        return Axis((), np.array(0, np.int32), parsed(crs).to_cf())


def axis_attributes(crs: str) -> tuple[Attributes, Attributes]:
    """Of the eastward and the northward coordinate."""
    system = parsed(crs)
    if system.is_geographic:
        return ROTATED if system.is_derived else (LONGITUDE, LATITUDE)
    metres = system.axis_info[0].unit_conversion_factor
    units = next((name for name, size in METRES.items() if size == metres), f"{metres:.15g} m")
    return (
        {"standard_name": "projection_x_coordinate", "units": units},
        {"standard_name": "projection_y_coordinate", "units": units},
    )


def crs_of(mapping: Axis, units: str) -> str | None:
    """The CRS of coordinates in these `units`. None if PROJ cannot make one of the mapping."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        crs = canonical(CRS.from_cf(mapping.attrs).to_wkt())
    except (CRSError, KeyError, TypeError, ValueError):
        return None
    symbol = length_symbol(units)
    if crs is None or units.startswith("rad") or (symbol and parsed(crs).is_geographic):
        return None
    if symbol in METRES and symbol != length_symbol(axis_unit(crs)):
        return _in_unit(crs, symbol)
    return crs


def _in_unit(crs: str, symbol: str) -> str:
    """CF leaves the unit to the coordinates, where PROJ has it in the CRS."""
    from pyproj import CRS

    system = parsed(crs)
    unbound = (system.source_crs or system) if system.is_bound else system
    description = unbound.to_json_dict()
    description.pop("id", None)
    for axis in description["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": symbol, "conversion_factor": METRES[symbol]}
    return CRS.from_json_dict(description).to_wkt()

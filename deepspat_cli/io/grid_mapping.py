"""A CRS as the grid mapping of the CF conventions, and back."""

import math
import re
import warnings
from typing import Any

import numpy as np

from deepspat_cli.data.crs import canonical, length_symbol, parsed
from deepspat_cli.data.grid import Axis

Attributes = dict[str, Any]

LONGITUDE = {"standard_name": "longitude", "units": "degrees_east"}
LATITUDE = {"standard_name": "latitude", "units": "degrees_north"}
ROTATED = (
    {"standard_name": "grid_longitude", "units": "degrees"},
    {"standard_name": "grid_latitude", "units": "degrees"},
)
METRES = {"m": 1.0, "km": 1000.0}
"""The units that are written by name. Any other is written as a multiple of the metre."""
OTHER_LENGTHS = {"cm": 0.01, "mm": 0.001, "ft": 0.3048, "mi": 1609.344}
SURVEY_FOOT = 1200 / 3937
SAME_UNIT = 1e-5
"""A file that says feet may mean survey feet, which are longer by less than this share."""
MULTIPLE = re.compile(r"\s*(?P<count>\d+\.?\d*([eE][+-]?\d+)?)?[\s*]*(?P<unit>.*?)\s*", re.DOTALL)
OFFSETS = {"false_easting": "easting", "false_northing": "northing"}
"""CF's attributes that are in the unit of the coordinates, with the word in PROJ's names for it."""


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
        attrs = parsed(crs).to_cf()
    return Axis((), np.array(0, np.int32), attrs | _offsets(crs, attrs))


def _offsets(crs: str, attrs: Attributes) -> Attributes:
    """Those among `attrs`, in the unit of the axes. PROJ keeps each in a unit of its own."""
    system = parsed(crs)
    unbound = system.source_crs if system.is_bound else system
    if unbound is None or (projection := unbound.coordinate_operation) is None:
        return {}
    return {
        key: attrs[key] * (parameter.unit_conversion_factor / _axis_metres(crs))
        for key, word in OFFSETS.items()
        if key in attrs
        for parameter in projection.params
        if word in parameter.name.lower()
    }


def axis_attributes(crs: str) -> tuple[Attributes, Attributes]:
    """Of the eastward and the northward coordinate."""
    system = parsed(crs)
    if system.is_geographic:
        return ROTATED if system.is_derived else (LONGITUDE, LATITUDE)
    units = _unit_name(_axis_metres(crs))
    return (
        {"standard_name": "projection_x_coordinate", "units": units},
        {"standard_name": "projection_y_coordinate", "units": units},
    )


def crs_of(mapping: Axis, units: str) -> str | None:
    """The CRS of coordinates in these `units`. None if PROJ cannot make one of the mapping."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    metres = _metres_in(units)
    try:
        offsets = {key: float(mapping.attrs[key]) for key in OFFSETS if key in mapping.attrs}
        in_metres = {key: offset * (metres or 1.0) for key, offset in offsets.items()}
        crs = canonical(CRS.from_cf(mapping.attrs | in_metres).to_wkt())  # any WKT comes first
    except (CRSError, KeyError, TypeError, ValueError):
        return None
    if crs is None or units.startswith("rad") or (metres and parsed(crs).is_geographic):
        return None
    if metres and not math.isclose(metres, _axis_metres(crs), rel_tol=SAME_UNIT):
        return _in_unit(crs, metres)
    return crs


def _metres_in(units: str) -> float | None:
    """Of a length such as "km", "US_survey_foot" or "100 km". None for what is no length."""
    parts = MULTIPLE.fullmatch(units)
    if parts is None or (symbol := length_symbol(parts["unit"])) is None:
        return None
    size = SURVEY_FOOT if "survey" in units.lower() else (METRES | OTHER_LENGTHS)[symbol]
    return float(parts["count"] or 1) * size


def _axis_metres(crs: str) -> float:
    return parsed(crs).axis_info[0].unit_conversion_factor


def _unit_name(metres: float) -> str:
    return next((name for name, size in METRES.items() if size == metres), f"{metres:.15g} m")


def _in_unit(crs: str, metres: float) -> str:
    """CF leaves the unit to the coordinates, where PROJ has it in the CRS."""
    from pyproj import CRS

    description = parsed(crs).to_json_dict()
    projected = description.get("source_crs", description)  # which a shift of datum wraps
    projected.pop("id", None)
    unit = {"type": "LinearUnit", "name": _unit_name(metres), "conversion_factor": metres}
    for axis in projected["coordinate_system"]["axis"]:
        axis["unit"] = unit
    return CRS.from_json_dict(description).to_wkt()

"""Coordinate reference systems. Each is kept as text: a code such as EPSG:32632, or WKT.

Coordinates are always east and then north, whatever order an authority gives its axes.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from deepspat_cli.errors import log

if TYPE_CHECKING:
    from pyproj import CRS

WGS84 = "EPSG:4326"
UNDEFINED = "Undefined geographic SRS"
"""What older releases of GDAL put in a GeoPackage that has no CRS."""
LENGTHS = {
    "m": re.compile(r"(?i)m|met(er|re)s?"),
    "km": re.compile(r"(?i)km|kilomet(er|re)s?"),
    "cm": re.compile(r"(?i)cm|centimet(er|re)s?"),
    "mm": re.compile(r"(?i)mm|millimet(er|re)s?"),
    "ft": re.compile(r"(?i)ft|(US[ _]survey[ _])?f(oo|ee)t"),
    "mi": re.compile(r"(?i)mi|miles?"),
}
"""The spellings of each unit of length, by its symbol."""
EASTWARD = re.compile(r"(?i)x|r?lon(g|gitude)?|east(ing)?")
NORTHWARD = re.compile(r"(?i)y|r?lat(itude)?|north(ing)?")


@cache
def parsed(crs: str) -> CRS:
    """The horizontal part of `crs`. Raises ValueError if PROJ has no such map."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        system = CRS(crs).to_2d()
    except CRSError:
        raise ValueError(f"'{crs[:80]}' is not a known CRS") from None
    if not (system.is_projected or system.is_geographic):
        raise ValueError(f"'{system.name}' is neither a projected nor a geographic CRS")
    return system


@cache
def canonical(crs: str | None) -> str | None:
    """The code of `crs` if it has one, or else its WKT. None if it is no map of the Earth."""
    try:
        system = parsed(crs or "")
    except ValueError:
        return None
    if system.name == UNDEFINED:
        return None
    if system.equals(WGS84, ignore_axis_order=True):
        return WGS84
    code = system.to_authority(min_confidence=100)
    return ":".join(code) if code else system.to_wkt()


def same(first: str, second: str) -> bool:
    return parsed(first).equals(parsed(second), ignore_axis_order=True)


def title(crs: str) -> str:
    """What a message calls it."""
    system = parsed(crs)
    name = system.name
    if name in ("undefined", "unknown", "unnamed") and system.coordinate_operation:
        name = system.coordinate_operation.method_name
    return name if "[" in crs else f"{crs} ({name})"


def is_longitude_latitude(crs: str) -> bool:
    """Whether it is in degrees about the Earth's own poles, and not about rotated ones."""
    return parsed(crs).is_geographic and not parsed(crs).is_derived


def axis_unit(crs: str) -> str:
    return parsed(crs).axis_info[0].unit_name


def length_symbol(unit: str) -> str | None:
    """Such as "m" for "metre". None for what is no length."""
    return next((symbol for symbol, names in LENGTHS.items() if names.fullmatch(unit)), None)


def east_first(coords: Sequence[str]) -> tuple[str, str]:
    """The first two of `coords`, turned round if their names say that north comes first."""
    first, second = coords[:2]
    if NORTHWARD.fullmatch(first) and EASTWARD.fullmatch(second):
        return second, first
    return first, second


def warn_of_no_crs(path: Path, crs: str | None) -> None:
    """Of a map that is being written."""
    if crs is None:
        log.warning(
            f"{path} has no CRS, so a GIS cannot place it; give the data's in data.crs, such as "
            "EPSG:32632, and fit again"
        )

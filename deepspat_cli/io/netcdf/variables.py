"""The values of a NetCDF variable, as the CF conventions define them.

xarray's decoding would not do: it ignores valid ranges, default fill values and a `missing_value`
of another type, unpacks to single precision, and refuses "months since" in most calendars.
"""

import re
from collections.abc import Iterator
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli.data import calendars
from deepspat_cli.data.dataset import Array
from deepspat_cli.data.grid import Axis
from deepspat_cli.errors import log

DESCRIPTIVE = ("standard_name", "long_name", "units", "calendar", "axis", "positive", "cf_role")
"""The attributes that stay true of a coordinate once it is unpacked and cut."""
SINCE = re.compile(r"(?i)\s*(?P<unit>\w+?)s?\s+since\s+(?P<origin>.+)")
SYNONYMS = {"360": "360_day", "gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}
REFORM = 1583
"""The first whole year of the Gregorian calendar."""


def attributes(variable: Any) -> dict[str, Any]:
    return {name: variable.getncattr(name) for name in variable.ncattrs()}


def dimensions(variable: Any) -> tuple[str, ...]:
    """A variable's dimensions, without the one along which its text runs."""
    return variable.dimensions[:-1] if variable.dtype == "S1" else variable.dimensions


def read_variable(variable: Any, picks: dict[str, Array]) -> Axis:
    """The values at the indexes that `picks` has for each dimension, unpacked and masked."""
    import netCDF4

    dims, attrs = dimensions(variable), attributes(variable)
    index = tuple(_slice(picks[dim]) if dim in picks else slice(None) for dim in dims)
    stored = np.asarray(variable[index or ...])
    if stored.dtype == "S1" and variable.ndim:
        stored = np.char.decode(netCDF4.chartostring(stored, encoding="bytes"), errors="replace")
    if stored.dtype.kind in "iuf":
        values = _unpacked(stored, attrs, is_coordinate=dims == (variable.name,))
    else:
        values = stored.astype(str).astype(object)
    return Axis(dims, values, {name: attrs[name] for name in DESCRIPTIVE if name in attrs})


def decode_dates(axis: Axis, name: str) -> tuple[Array, str] | None:
    """The dates of an axis in units "since" one, as `datetime64` or ISO text, and the calendar."""
    import cftime

    since = SINCE.fullmatch(str(axis.attrs.get("units", "")))
    if since is None or axis.values.dtype.kind not in "iuf":
        return None
    calendar = str(axis.attrs.get("calendar", "standard")).lower()
    calendar = SYNONYMS.get(calendar, calendar)
    codes, offsets = pd.factorize(axis.values.ravel())
    unit, origin = since["unit"].lower(), since["origin"]
    try:
        if unit in ("month", "year"):
            start = cftime.num2date(0, f"days since {origin}", calendar)
            dates = [_months_after(start, n * (12 if unit == "year" else 1)) for n in offsets]
        elif unit == "nanosecond":
            dates = cftime.num2date(offsets // 1000, f"microseconds since {origin}", calendar)
        else:
            dates = cftime.num2date(offsets, since.string.strip(), calendar)
    except (ValueError, OverflowError, TypeError) as fault:
        log.warning(f"'{name}' is read as plain numbers, since its dates are not valid: {fault}")
        return None
    texts = calendars.to_iso(np.array(dates, dtype=object))
    if calendar == "standard" and any(date.year < REFORM for date in dates):
        calendar = "gregorian"  # Julian before the reform, which datetime64 is not
    elif calendar in ("standard", "proleptic_gregorian"):
        stamps = calendars.from_iso([*texts, "NaT"], calendars.STANDARD)
        return stamps[codes].reshape(axis.values.shape), calendars.STANDARD
    return np.append(texts, [None])[codes].reshape(axis.values.shape), calendar


def _slice(indexes: Array) -> slice | Array:
    contiguous = indexes[-1] - indexes[0] + 1 == len(indexes)
    return slice(indexes[0], indexes[-1] + 1) if contiguous else indexes


def _unpacked(stored: Array, attrs: dict[str, Any], is_coordinate: bool) -> Array:
    """scale_factor * stored + add_offset, with NaN where a value is missing."""
    missing = _is_fill(stored, attrs)
    unsigned = str(attrs.get("_Unsigned")).lower() == "true" and stored.dtype.kind == "i"
    if unsigned:
        stored = stored.view(stored.dtype.str.replace("i", "u"))

    values = stored
    if "scale_factor" in attrs or "add_offset" in attrs:
        scale = float(_numbers(attrs, "scale_factor").prod())  # 1 if there is none
        offset = float(_numbers(attrs, "add_offset").sum())  # 0 if there is none
        values = np.asarray(stored.astype(float) * scale + offset)
    if not is_coordinate:
        for bound, is_beyond in _valid_bounds(attrs):
            # Some files bound packed integers in the units of the unpacked values.
            bounds_unpacked = bound.dtype.kind == "f" and stored.dtype.kind != "f"
            compared = values if bounds_unpacked else stored
            if compared.dtype.kind == "f" or (unsigned and bound.dtype.kind == "i"):
                bound = bound.astype(compared.dtype)
            missing = missing | is_beyond(compared, bound)
    return np.where(missing, np.nan, values) if missing.any() else values


def _is_fill(stored: Array, attrs: dict[str, Any]) -> Array:
    """Whether each value is a stated fill value, or the library's own for a cell never written."""
    import netCDF4

    is_float = stored.dtype.kind == "f"
    fills = [*_numbers(attrs, "_FillValue"), *_numbers(attrs, "missing_value")]
    if stored.itemsize > 1 and ("_FillValue" not in attrs or is_float):
        fills.append(netCDF4.default_fillvals[f"{stored.dtype.kind}{stored.itemsize}"])
    with np.errstate(over="ignore"):
        return np.isin(stored, np.array(fills, stored.dtype if is_float else None))


def _valid_bounds(attrs: dict[str, Any]) -> Iterator[tuple[Any, np.ufunc]]:
    """Each stated end of the valid values, and the comparison that is true beyond it."""
    valid_range = _numbers(attrs, "valid_range")
    least = valid_range if len(valid_range) else _numbers(attrs, "valid_min")
    greatest = valid_range[1:] if len(valid_range) > 1 else _numbers(attrs, "valid_max")
    if len(least):
        yield least[0], np.less
    if len(greatest):
        yield greatest[0], np.greater


def _numbers(attrs: dict[str, Any], name: str) -> Array:
    """An attribute's numbers, even if it has them as text. Empty if it is absent."""
    return np.asarray(pd.to_numeric(np.ravel(attrs.get(name, [])), errors="coerce"))


def _months_after(start: Any, months: float) -> Any:
    """Whole months are the calendar's, and a fraction is of the month in which it falls."""

    def later(count: int) -> Any:
        year, month = divmod(12 * start.year + start.month - 1 + count, 12)
        first = start.replace(year=year, month=month + 1, day=1)
        return first + timedelta(days=min(start.day, first.daysinmonth) - 1)

    whole, fraction = divmod(round(float(months), 6), 1)
    begin, end = later(int(whole)), later(int(whole) + 1)
    return begin + timedelta(seconds=round((end - begin).total_seconds() * fraction))


class Ragged(NamedTuple):
    """Stations' series that are stored end to end: the ragged arrays of the CF conventions."""

    station_dim: str
    row_dim: str
    stations: Array
    """[rows]: the index of each row's station."""


def ragged_index(file: Any) -> Ragged | None:
    """Which station each row belongs to, if the file stores its series end to end."""
    for variable in file.variables.values():
        attrs = attributes(variable)
        if "sample_dimension" in attrs:
            stations, rows = variable.dimensions[0], attrs["sample_dimension"]
            index = np.repeat(np.arange(variable.size), np.maximum(variable[:], 0))
        elif "instance_dimension" in attrs:
            stations, rows = attrs["instance_dimension"], variable.dimensions[0]
            index = variable[:]
        else:
            continue
        count = len(file.dimensions.get(stations, ()))
        length = len(file.dimensions.get(rows, ()))
        if len(index) != length or ((index < 0) | (index >= count)).any():
            raise OSError(f"'{variable.name}' does not give each of {length:,} rows a station")
        return Ragged(stations, rows, index)
    return None

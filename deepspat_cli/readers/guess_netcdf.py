"""A `data` section for a NetCDF file, from its dimensions and CF attributes."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from deepspat_cli.data import calendars
from deepspat_cli.errors import InputError
from deepspat_cli.io.grid_mapping import LATITUDE, LONGITUDE, marks_degrees
from deepspat_cli.io.netcdf import open_netcdf
from deepspat_cli.io.netcdf.cells import VERSION
from deepspat_cli.io.netcdf.variables import (
    SINCE,
    attributes,
    decode_dates,
    dimensions,
    ragged_index,
    read_variable,
)
from deepspat_cli.readers import roles
from deepspat_cli.readers.names import IDENTIFIER, PLANES, TIME
from deepspat_cli.readers.options import Data

WHOLE_GRID_UP_TO = 100_000
"""Cells. Of a larger grid only the first time is selected, so that a first fit is quick."""
TIME_UNITS = re.compile(r"(?i)|1|s|h|d|(sec|second|min|minute|hour|day|week|month|year)s?")
"""Those that a variable with no more than the name of a time may have: ERA5's `t` is in K."""
WRF_TIMES = "Times"
REFERENCES = ("bounds", "climatology", "coordinates", "grid_mapping", "ancillary_variables")
PROJECTED = ("projection_x_coordinate", "projection_y_coordinate")
STRUCTURE = ("cf_role", "instance_dimension", "sample_dimension")


def guess_netcdf(path: Path, is_part: bool = False) -> roles.Guess:
    """is_part: the file is the first of several, so even a single time in it is one of a series."""
    with open_netcdf(path) as file:
        return _Survey(file, path).guess(is_part)


class _Survey:
    def __init__(self, file: Any, path: Path) -> None:
        self._path = path
        self._variables = file.variables
        self._sizes = {name: len(dim) for name, dim in file.dimensions.items()}
        ragged = ragged_index(file)
        merged = {ragged.station_dim: ragged.row_dim} if ragged else {}
        self._dims = {
            name: [merged.get(dim, dim) for dim in dimensions(variable) if self._sizes[dim] > 1]
            for name, variable in self._variables.items()
            if np.dtype(variable.dtype).kind in "iuf"
        }
        """Of each variable of numbers, the dimensions that have more than one value."""

    def guess(self, is_part: bool) -> roles.Guess:
        fields = self._fields()
        most = max(len(self._dims[name]) for name in fields)
        widest = [name for name in fields if len(self._dims[name]) == most]
        response = roles.response(widest)
        dims = self._dims[response]
        beside = [name for name, along in self._dims.items() if along and set(along) <= set(dims)]
        beside.remove(response)

        degrees = self._degrees(beside)
        single = [name for name, along in self._dims.items() if is_part and not along]
        time, timed = self._time([*beside, *single], dims)
        fastest_first = [dim for dim in reversed(dims) if dim not in timed]
        named = degrees or self._plane(beside)
        coords = named or fastest_first[:2]
        if not coords:
            raise InputError(f"{self._path}: cannot tell which variables place '{response}'")
        spanned = {dim for name in coords for dim in self._dims.get(name, [name])}
        if len(spanned - {*timed}) > 1:  # WRF repeats its grid for each time
            spanned -= {*timed}
        cells = math.prod(self._sizes[dim] for dim in {*spanned, *timed})
        if len(spanned) > 1 and cells > WHOLE_GRID_UP_TO:
            time, timed = None, []
        select = {dim: self._first(dim) for dim in dims if dim not in (*spanned, *timed, VERSION)}

        doubts = roles.response_doubt(response, widest)
        if not named:
            doubts["coords"] = "they are the last dimensions, and no name or attribute says more"
        if select:
            doubts["select"] = "these are the first of several values"
        section: dict[str, Any] = {"geographic": bool(degrees), "time": time, "select": select}
        others = [name for name in fields if name not in (*coords, response, time)]
        return roles.Guess(
            Data(path=self._path, coords=coords, response=response, **section),
            {name: "numbers" if name in beside else "on another grid" for name in others},
            doubts,
            held_out_by="sites" if time else None,
        )

    def _time(self, beside: list[str], dims: list[str]) -> tuple[str | None, list[str]]:
        """The variable that gives the times of a field over `dims`, and its own dimensions."""
        if WRF_TIMES in self._variables and WRF_TIMES not in self._dims:
            along = list(dimensions(self._variables[WRF_TIMES]))
            if along and set(along) <= set(dims):
                return WRF_TIMES, along
        time = next((name for name in beside if self._is_time(name)), None)
        return time, self._dims[time] if time else []

    def _attribute(self, name: str, attribute: str) -> str:
        return str(getattr(self._variables[name], attribute, ""))

    def _fields(self) -> list[str]:
        """The variables that hold data, rather than place or describe them."""
        names = [name for name, dims in self._dims.items() if dims]
        describing = {*self._sizes, *self._degrees(names), *self._plane(names)}
        describing |= {*roles.placing(names), *IDENTIFIER.among(names)}
        describing |= set(filter(self._is_time, names))
        describing |= {
            name for name in names if any(self._attribute(name, key) for key in STRUCTURE)
        }
        for name in self._variables:
            describing.update(*(self._attribute(name, key).split() for key in REFERENCES))
        if fields := [name for name in names if name not in describing]:
            return fields
        raise InputError(f"{self._path} has no variable of numbers that could be a response")

    def _degrees(self, names: list[str]) -> list[str]:
        """Longitude and latitude, by their attributes or else by their names, or neither."""
        pair = []
        for marks, usual in zip((LONGITUDE, LATITUDE), PLANES[0], strict=True):
            marked = (n for n in names if marks_degrees(attributes(self._variables[n]), marks))
            pair.append(next(marked, None) or usual.shortest(names))
        return [name for name in pair if name] if all(pair) else []

    def _plane(self, names: list[str]) -> list[str]:
        """Projected coordinates, by their standard names or else by their own, or neither."""
        standard = {self._attribute(name, "standard_name"): name for name in names}
        pair = [standard[key] for key in PROJECTED if key in standard]
        return pair if len(pair) == 2 else roles.plane(names)

    def _is_time(self, name: str) -> bool:
        if self._attribute(name, "standard_name") not in ("", "time"):
            return False
        units = self._attribute(name, "units")
        if SINCE.fullmatch(units):
            return True
        is_axis = self._dims[name] == [name]
        could_be = is_axis or (len(self._dims[name]) < 3 and TIME_UNITS.fullmatch(units))
        return bool(could_be and name in TIME)

    def _first(self, dim: str) -> int | float | str:
        """What selects the first place along a dimension."""
        if dim not in self._variables:
            return 0
        axis = read_variable(self._variables[dim], {dim: np.arange(2)})
        if decoded := decode_dates(axis, dim):
            dates, _ = decoded
            first, second = calendars.to_iso(dates) if dates.dtype.kind == "M" else dates
            # A bare day would stand for every time in it.
            return f"{first}T00:00" if str(second).startswith(f"{first}T") else first
        value = axis.values[0]
        return value if isinstance(value, str) else roles.tidy(value)

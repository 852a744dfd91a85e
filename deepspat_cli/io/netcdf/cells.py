"""NetCDF grids, station series and points as rows. Only the selected cells are read."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from deepspat_cli.data.dataset import Array
from deepspat_cli.data.grid import Axis, Grid
from deepspat_cli.errors import InputError
from deepspat_cli.io.netcdf import open_netcdf
from deepspat_cli.readers.selection import selected
from deepspat_cli.readers.source import Request, Source, check_size
from deepspat_cli.readers.variables import (
    attributes,
    check_length,
    decode_dates,
    dimensions,
    read_variable,
)


def read_cells(request: Request) -> Source:
    with open_netcdf(request.path) as file:
        check_length(file, request.path)
        return _Reader(file, request).source()


class _Reader:
    """Holds the indexes that are picked along each dimension while variables are read."""

    def __init__(self, file: Any, request: Request) -> None:
        self._file = file
        self._request = request
        stored = list(dict.fromkeys([*file.variables, *file.dimensions]))
        self._stored = dict(zip(request.named(stored), stored, strict=True))
        self._picks: dict[str, Array] = {}
        self._ragged = ragged_index(file)

    def source(self) -> Source:
        request, options = self._request, self._request.options
        request.check(list(self._stored))
        names = [name for name in (*request.required, *request.optional) if name in self._stored]
        variables = [
            name for name, stored in self._stored.items() if stored in self._file.variables
        ]
        names = list(dict.fromkeys([*names, *request.matching(variables)]))
        widest_first = sorted(map(self._dims, names), key=len, reverse=True)
        dims = list(dict.fromkeys(dim for own in widest_first for dim in own))
        keys = [key for key in request.select if key in self._stored]
        keys = [key for key in keys if set(self._dims(key)) <= set(dims)]
        for key in sorted(keys, key=lambda key: len(self._dims(key))):
            self._narrow(key)

        sizes = {dim: self._size(dim) for dim in dims}
        roles = [*options.coords, options.time, options.replicate]
        roles += [f"{name}_{end}" for name in options.coords for end in (1, 2)]
        placing = [name for name in names if name in roles]
        spanned = {dim for name in placing for dim in self._dims(name)}
        for dim, size in sizes.items():
            if size != 1 and dim not in spanned:
                self._refuse_extra(dim, size, next(n for n in names if dim in self._dims(n)))
        check_size(math.prod(sizes.values()), str(request.path), "read a part, with data.select")

        grid = Grid({dim: size for dim, size in sizes.items() if dim in spanned}, {})
        companions = [name for name in variables if self._accompanies(name, grid)]
        axes = {
            name: self._read(name, grid) for name in dict.fromkeys([*names, *keys, *companions])
        }
        source = self._rows(axes, grid)
        if self._ragged or (len(grid.sizes) < 2 and hasattr(self._file, "featureType")):
            return source
        placing += [name for name in companions if self._dims(name) != grid.dims or name in dims]
        kept = {name: axes[name] for name in placing} | self._mapping(names)
        respelt = {stored: name for name, stored in self._stored.items()}
        return replace(source, grid=Grid(grid.sizes, kept, source.units).renamed(respelt))

    def _rows(self, axes: dict[str, Axis], grid: Grid) -> Source:
        columns, units, calendars = {}, {}, {}
        for name, axis in axes.items():
            values = axis.values
            if dates := decode_dates(axis, name):
                values, calendars[name] = dates
            elif "units" in axis.attrs:
                units[name] = str(axis.attrs["units"])
            columns[name] = grid.spread(axis.dims, values)

        def place(row: int) -> str:
            cell = zip(grid.dims, np.unravel_index(row, grid.shape), strict=True)
            stored = [(dim, self._picks[dim][i] if dim in self._picks else i) for dim, i in cell]
            return "at " + ", ".join(f"{dim}[{index}]" for dim, index in stored)

        frame = pd.DataFrame(columns, copy=False)
        request = self._request
        return Source(str(request.path), frame, request.options, place, None, units, calendars)

    def _dims(self, name: str) -> tuple[str, ...]:
        own = self._stored_dims(name)
        if self._ragged and own == self._ragged[:1]:
            return (self._ragged[1],)
        return own

    def _stored_dims(self, name: str) -> tuple[str, ...]:
        stored = self._stored[name]
        variable = self._file.variables.get(stored)
        return (stored,) if variable is None else dimensions(variable)

    def _size(self, dim: str) -> int:
        return len(self._picks.get(dim, self._file.dimensions[dim]))

    def _read(self, name: str, grid: Grid) -> Axis:
        """A variable or a bare dimension, over those of its dimensions that `grid` has."""
        stored, dims = self._stored[name], self._dims(name)
        if stored in self._file.variables:
            _, values, attrs = read_variable(self._file.variables[stored], self._picks)
        else:
            values, attrs = self._picks.get(stored, np.arange(self._size(stored))), {}
        if self._ragged and dims != self._stored_dims(name):
            values = values[self._ragged[2][self._picks.get(dims[0], slice(None))]]
        dims = tuple(dim for dim in dims if dim in grid.sizes)
        return Axis(dims, values.reshape([grid.sizes[dim] for dim in dims]), attrs)

    def _narrow(self, key: str) -> None:
        """Keep, along each of a key's dimensions, the indexes at which it has a wanted value."""
        grid = Grid({dim: self._size(dim) for dim in self._dims(key)}, {})
        check_size(math.prod(grid.shape), f"'{key}'", "select along one dimension first")
        source = self._rows({key: self._read(key, grid)}, grid)
        wanted = selected(source, key, self._request.select[key]).reshape(grid.shape)
        for dim, indexes in zip(grid.dims, np.nonzero(np.atleast_1d(wanted)), strict=False):
            self._picks[dim] = self._picks.get(dim, np.arange(grid.sizes[dim]))[np.unique(indexes)]

    def _accompanies(self, name: str, grid: Grid) -> bool:
        """Whether a variable labels the grid, or is one more column of a list of points."""
        variable = self._file.variables[self._stored[name]]
        dims = self._dims(name)
        labels = dims == (variable.name,) or "cf_role" in variable.ncattrs()
        return bool(dims) and set(dims) <= set(grid.dims) and (labels or len(grid.dims) == 1)

    def _mapping(self, names: list[str]) -> dict[str, Axis]:
        """The variable that describes the grid's map projection, if there is one."""
        variables = self._file.variables
        for name in names:
            mapping = str(getattr(variables.get(self._stored[name]), "grid_mapping", ""))
            if mapping in variables:
                attrs = attributes(variables[mapping])
                attrs = {key: value for key, value in attrs.items() if not key.startswith("_")}
                return {mapping: Axis((), np.array(0, np.int32), attrs)}
        return {}

    def _refuse_extra(self, dim: str, size: int, name: str) -> None:
        raise InputError(
            f"{self._request.path}: '{name}' also runs along '{dim}', which has {size:,} values; "
            f"pick one with data.select: {{{dim}: VALUE}}, or name it in data.time, "
            "data.replicate or data.coords"
        )


def ragged_index(file: Any) -> tuple[str, str, Array] | None:
    """For series stored end to end: the dimensions of stations and rows, and each row's station."""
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
        count, length = (len(file.dimensions.get(dim, ())) for dim in (stations, rows))
        if len(index) != length or ((index < 0) | (index >= count)).any():
            raise OSError(f"'{variable.name}' does not give each of {length:,} rows a station")
        return stations, rows, index
    return None

"""NetCDF grids, station series and points as rows. Only the selected cells are read."""

import math
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from deepspat_cli.data.dataset import Array
from deepspat_cli.data.grid import Axis, Grid
from deepspat_cli.errors import InputError, log
from deepspat_cli.io.contents import Contents, check_size
from deepspat_cli.io.netcdf.checks import check_length
from deepspat_cli.io.netcdf.files import open_netcdf
from deepspat_cli.io.netcdf.georeference import georeference, grid_mapping
from deepspat_cli.io.netcdf.variables import decode_dates, dimensions, ragged_index, read_variable
from deepspat_cli.io.request import Request

VERSION = "expver"
"""ERA5 has final values in one version, and the latest, provisional ones in another."""


def read_cells(request: Request) -> Contents:
    with open_netcdf(request.path) as file:
        check_length(file, request.path)
        return _Reader(file, request).contents()


class _Reader:
    """Holds the indexes that are picked along each dimension while variables are read."""

    def __init__(self, file: Any, request: Request) -> None:
        self._file = file
        self._request = request
        stored = list(dict.fromkeys([*file.variables, *file.dimensions]))
        self._stored = dict(zip(request.named(stored), stored, strict=True))
        """The file's own name for each variable and dimension, by the name that is asked for."""
        self._picks: dict[str, Array] = {}
        self._ragged = ragged_index(file)

    def contents(self) -> Contents:
        request = self._request
        request.check(list(self._stored))
        names = [name for name in (*request.required, *request.optional) if name in self._stored]
        variables = [
            name for name, stored in self._stored.items() if stored in self._file.variables
        ]
        names = list(dict.fromkeys([*names, *request.matching(variables)]))
        dims = self._ordered_dims(names)
        keys = self._apply_selection(dims)

        sizes = {dim: self._size(dim) for dim in dims}
        placing = [name for name in names if name in request.placing]
        spanned = {dim for name in placing for dim in self._dims(name)}
        for dim, size in sizes.items():
            if size != 1 and dim not in (*spanned, VERSION):
                self._refuse_extra(dim, size, next(n for n in names if dim in self._dims(n)))
        check_size(math.prod(sizes.values()), str(request.path), "read a part, with data.select")

        grid = Grid({dim: size for dim, size in sizes.items() if dim in spanned}, {})
        companions = [name for name in variables if self._accompanies(name, grid)]
        axes = {
            name: self._read(name, grid) for name in dict.fromkeys([*names, *keys, *companions])
        }
        contents = self._rows(axes, grid)
        self._warn_of_versions(contents)
        mapping = grid_mapping(self._file, self._variables_on(names, grid))
        variable_axes = {name: axis for name, axis in axes.items() if name in variables}
        reference = next(
            (georeference(axis, variable_axes, request.coords) for axis in mapping.values()), None
        )
        contents = replace(contents, reference=reference)
        are_points = len(grid.sizes) < 2 and hasattr(self._file, "featureType")
        if self._ragged or are_points:
            return contents
        placing += [name for name in companions if self._dims(name) != grid.dims or name in dims]
        kept = {name: axes[name] for name in placing} | mapping
        respelt = {stored: name for name, stored in self._stored.items()}
        grid = Grid(grid.sizes, kept, contents.units, reference)
        return replace(contents, grid=grid.renamed(respelt))

    def _ordered_dims(self, names: list[str]) -> list[str]:
        """The dimensions of `names`, in the order of the file's variable that has most of them.

        The variables that are asked for decide a tie. Dimensions that it lacks come first.
        """
        dims = list(dict.fromkeys(dim for name in names for dim in self._dims(name)))
        orders = [
            [dim for dim in self._dims(name) if dim in dims] for name in (*names, *self._stored)
        ]
        widest = max(orders, key=len)
        return [dim for dim in reversed(dims) if dim not in widest] + [*dict.fromkeys(widest)]

    def _variables_on(self, names: list[str], grid: Grid) -> list[Any]:
        """The variables `names`, and then the file's others that share a plane with `grid`."""
        shared = min(2, len(grid.dims))
        beside = [
            name for name in self._stored if len({*self._dims(name)} & {*grid.dims}) >= shared
        ]
        stored = [self._stored[name] for name in (*names, *beside)]
        return [self._file.variables[name] for name in stored if name in self._file.variables]

    def _warn_of_versions(self, contents: Contents) -> None:
        picked = self._picks.get(VERSION)
        is_cut = picked is not None and len(picked) < len(self._file.dimensions[VERSION])
        if is_cut and contents.frame.isna().any(axis=None):
            log.warning(
                f"{self._request.path}: each '{VERSION}' has only some of the times; to have them "
                f"all, remove {VERSION} from data.select"
            )

    def _rows(self, axes: dict[str, Axis], grid: Grid) -> Contents:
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
        return Contents(str(self._request.path), frame, place, units=units, calendars=calendars)

    def _dims(self, name: str) -> tuple[str, ...]:
        dims = self._stored_dims(name)
        if self._ragged and dims == (self._ragged.station_dim,):
            return (self._ragged.row_dim,)
        return dims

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
            rows = self._picks.get(self._ragged.row_dim, slice(None))
            values = values[self._ragged.stations[rows]]
        if VERSION in dims and VERSION not in grid.sizes:
            values = self._without_versions(name, values, dims.index(VERSION))
        dims = tuple(dim for dim in dims if dim in grid.sizes)
        return Axis(dims, values.reshape([grid.sizes[dim] for dim in dims]), attrs)

    def _without_versions(self, name: str, values: Array, axis: int) -> Array:
        """The one value that the versions along `axis` have for each cell. They must agree."""
        if self._stored[name] == VERSION:  # a key of the selection, which has been applied
            return values[:1]
        if values.shape[axis] == 1:
            return values
        if values.dtype.kind not in "iuf":
            self._refuse_extra(VERSION, values.shape[axis], name)
        least, greatest = np.fmin.reduce(values, axis), np.fmax.reduce(values, axis)
        if not np.array_equal(least, greatest, equal_nan=True):
            self._refuse_extra(VERSION, values.shape[axis], name)
        return np.asarray(least)

    def _apply_selection(self, dims: list[str]) -> list[str]:
        """Narrow `dims` by the keys that lie along them, smallest first. Gives those keys."""
        keys = [key for key in self._request.select if key in self._stored]
        keys = [key for key in keys if set(self._dims(key)) <= set(dims)]
        for key in sorted(keys, key=lambda key: len(self._dims(key))):
            self._narrow(key)
        return keys

    def _narrow(self, key: str) -> None:
        """Keep, along each of a key's dimensions, the indexes at which it has a wanted value."""
        grid = Grid({dim: self._size(dim) for dim in self._dims(key)}, {})
        check_size(math.prod(grid.shape), f"'{key}'", "select along one dimension first")
        contents = self._rows({key: self._read(key, grid)}, grid)
        wanted = self._request.select[key](contents).reshape(grid.shape)
        for dim, indexes in zip(grid.dims, np.nonzero(np.atleast_1d(wanted)), strict=False):
            self._picks[dim] = self._picks.get(dim, np.arange(grid.sizes[dim]))[np.unique(indexes)]

    def _accompanies(self, name: str, grid: Grid) -> bool:
        """Whether a variable labels the grid, or is one more column of a list of points."""
        variable = self._file.variables[self._stored[name]]
        dims = self._dims(name)
        labels = dims == (variable.name,) or "cf_role" in variable.ncattrs()
        return bool(dims) and set(dims) <= set(grid.dims) and (labels or len(grid.dims) == 1)

    def _refuse_extra(self, dim: str, size: int, name: str) -> NoReturn:
        raise InputError(
            f"{self._request.path}: '{name}' also runs along '{dim}', which has {size:,} values; "
            f"pick one with data.select: {{{dim}: VALUE}}, or name it in data.time, "
            "data.replicate or data.coords"
        )

"""Tables as datasets that follow the CF conventions: on their grid, or as points."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from deepspat_cli.data import calendars
from deepspat_cli.data.columns import Block, as_text, free_name, make_room, scatter
from deepspat_cli.data.crs import east_first
from deepspat_cli.data.dataset import Array, Encoding, TimeAxis
from deepspat_cli.data.grid import Axis, Grid
from deepspat_cli.io.cf_names import in_response_units, long_names_of
from deepspat_cli.io.grid_mapping import axis_attributes, is_mapping, mapping_of
from deepspat_cli.version import VERSION

if TYPE_CHECKING:
    import xarray as xr

PERIOD_UNIT = "return_period_unit"
"""A column with one word in all its rows. Here it is part of each return level's long name."""
RESPONSE_UNITS = "response_units"
"""Where a variable's encoding, which is not written, has the units of unlike responses."""
FLAG = {"flag_values": np.array([0, 1], np.int8), "flag_meanings": "false true"}


def results_dataset(
    frame: pd.DataFrame,
    kept: Array,
    grid: Grid | None,
    columns: Mapping[str, Array],
    block: Block | None,
    encoding: Encoding,
) -> xr.Dataset:
    """The rows of `frame` and the results `columns` for those that are `kept`.

    The block is the first dimension of each result, or a scalar if it has one label.
    """
    import xarray as xr

    columns = dict(columns)
    period_unit = np.ravel(columns.pop(PERIOD_UNIT, ""))[0]
    ours = [*columns, *([block[0]] if block else [])]
    theirs = [*frame.columns, *([*grid.sizes, *grid.axes] if grid else [])]
    renamed = make_room(theirs, ours)
    layout = grid or _points(frame, encoding, [*theirs, *ours])
    layout = _with_time_axis(layout, frame, encoding.time)
    layout = _with_mapping(layout, encoding, [*theirs, *ours]).renamed(renamed)
    described = _descriptions(encoding, layout)

    coords = {
        name: _variable(dims, values, described.get(name, {}) | attrs, coordinate=True)
        for name, (dims, values, attrs) in layout.axes.items()
    }
    variables = {
        name: _variable(layout.dims, _array(column).reshape(layout.shape), described.get(name, {}))
        for name, column in frame.rename(columns=renamed).items()
        if name not in coords and name not in layout.sizes
    }
    if encoding.projection:  # of a reprojected grid's cells
        coords |= {name: variables.pop(name) for name in encoding.coords[:2] if name in variables}
    dims, shape = layout.dims, layout.shape
    if block:
        name, labels = block[0], _array(pd.Series(list(block[1])))
        several = len(labels) > 1
        coords[name] = _variable((name,) * several, labels.squeeze(), {}, coordinate=True)
        dims, shape = (name,) * several + dims, labels.shape * several + shape
    units, long_names = response_units(encoding, block), long_names_of(list(columns), period_unit)
    for name, values in columns.items():
        attrs = {"long_name": long_names[name]} | described.get(name, {})
        variables[name] = _variable(dims, _array(scatter(values, kept)).reshape(shape), attrs)
        if in_response_units(name) and any(units):
            _set_units(variables[name], units)

    for name in [name for name, axis in layout.axes.items() if is_mapping(axis)]:
        for variable in variables.values():
            variable.attrs["grid_mapping"] = name
        variables[name] = coords.pop(name)
        variables[name].encoding["coordinates"] = None
    for name, variable in (variables | coords).items():
        if not {"standard_name", "long_name"} & set(variable.attrs):
            variable.attrs["long_name"] = name
    about = {
        "Conventions": "CF-1.10",
        "title": f"Results for {', '.join(encoding.responses)}",
        "source": f"deepspat {VERSION}",
        "history": f"written by deepspat {VERSION}",
    }
    dataset = xr.Dataset(variables, coords, about)
    if grid is None:
        dataset.attrs["featureType"] = "point"
    return _with_legal_names(dataset)


def _points(frame: pd.DataFrame, encoding: Encoding, taken: Iterable[str]) -> Grid:
    dims = (free_name("obs", taken),)
    axes = {name: Axis(dims, _array(frame[name]), {}) for name in encoding.coords if name in frame}
    if (time := encoding.time) and time.column in frame:
        axes[time.column] = _time_axis(dims, frame[time.column], time)
    return Grid({dims[0]: len(frame)}, axes)


def _time_axis(dims: tuple[str, ...], column: pd.Series, time: TimeAxis) -> Axis:
    if time.origin is None:
        return Axis(dims, _array(column), {})
    codes, distinct = pd.factorize(column)
    dates = np.asarray(distinct)
    if dates.dtype.kind != "M":
        dates = calendars.from_iso(dates, time.calendar)
    days = np.append(calendars.to_days(dates, time), np.nan)[codes]
    return Axis(dims, days, calendars.time_attributes(time))


def _with_time_axis(grid: Grid, frame: pd.DataFrame, time: TimeAxis | None) -> Grid:
    """`grid` with CF's times along a dimension that has its dates only as text, as in WRF."""
    if not (time and time.origin and time.column in grid.axes and len(grid.dims) > 1):
        return grid
    dims, stored, _ = grid.axes[time.column]
    if stored.dtype != object or len(dims) != 1 or dims[0] in grid.axes:
        return grid
    stride = math.prod(grid.shape[grid.dims.index(dims[0]) + 1 :])
    dates = frame[time.column].iloc[::stride].iloc[: len(stored)]
    return replace(grid, axes=grid.axes | {dims[0]: _time_axis(dims, dates, time)})


def _with_mapping(grid: Grid, encoding: Encoding, taken: Iterable[str]) -> Grid:
    """`grid` with a variable that describes its CRS, unless it came with one."""
    crs = (grid.reference and grid.reference.crs) or encoding.user_crs
    if crs is None or any(map(is_mapping, grid.axes.values())):
        return grid
    return replace(grid, axes=grid.axes | {free_name("crs", taken): mapping_of(crs)})


def _descriptions(encoding: Encoding, grid: Grid) -> dict[str, dict[str, Any]]:
    """The attributes that the grid, or else the fit, knows for each of the user's columns."""
    described = {name: {"units": units} for name, units in (encoding.units | grid.units).items()}
    reference = grid.reference
    is_reprojected = reference and set(reference.columns) != set(encoding.coords[:2])
    if encoding.user_crs and (encoding.projection or not is_reprojected):
        plane = east_first(encoding.coords)
        described.update(zip(plane, axis_attributes(encoding.user_crs), strict=True))
    if reference and reference.crs:
        described.update(zip(reference.columns, axis_attributes(reference.crs), strict=True))
    return described


def response_units(encoding: Encoding, block: Block | None) -> list[str]:
    names = block[1] if block and block[0] == "response" else encoding.responses
    return [encoding.units.get(name, "") for name in names]


def _set_units(variable: xr.Variable, units: Sequence[str]) -> None:
    """A variable has one unit, so those of unlike responses can only be listed."""
    if len(set(units)) == 1:
        variable.attrs["units"] = units[0]
    else:
        listed = ", ".join(unit or "unknown" for unit in units)
        variable.attrs["comment"] = f"units, by response: {listed}"
        variable.encoding[RESPONSE_UNITS] = list(units)


def _array(column: pd.Series) -> Array:
    """A column in a type that NetCDF has. Truth values are bytes, with -1 for none."""
    kind = column.dtype.kind
    if kind == "b":
        return column.astype("Int8").to_numpy(np.int8, na_value=-1)
    if kind in "iu" and not column.hasnans:
        return column.to_numpy(np.int64)
    if kind in "iuf":
        return column.to_numpy(float, na_value=np.nan)
    if kind == "M":
        return column.to_numpy("datetime64[us]")
    return as_text(column).to_numpy(object, na_value="")


def _variable(
    dims: tuple[str, ...], values: Array, attrs: Mapping[str, Any], coordinate: bool = False
) -> xr.Variable:
    import xarray as xr

    variable = xr.Variable(dims, values, dict(attrs))
    if coordinate and values.dtype.kind == "f" and not np.isnan(values).any():
        variable.encoding["_FillValue"] = None
    elif not coordinate and values.dtype == np.int8:
        variable.attrs.update(FLAG)
        variable.encoding["_FillValue"] = np.int8(-1)
    elif values.dtype == object and not values.size:
        variable = variable.astype(str)
    return variable


def legal_name(name: str) -> str:
    """`name` with `_` for each character that a NetCDF name, or a list of names, cannot hold."""
    return re.sub(r"^\W|[/\s\x00-\x1f\x7f]", "_", name)[:200] or "_"


def _with_legal_names(dataset: xr.Dataset) -> xr.Dataset:
    names = [str(name) for name in dict.fromkeys([*dataset.variables, *dataset.dims])]
    renamed: dict[str, str] = {}
    for name in names:
        if legal_name(name) != name:
            renamed[name] = free_name(legal_name(name), [*names, *renamed.values()])
    return dataset.rename(renamed)

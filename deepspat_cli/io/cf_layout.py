"""The order and number of a dataset's dimensions, as CDO and GDAL need them.

CDO reads a variable of at most time, one level and a plane, in that order.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable
from typing import TYPE_CHECKING

from deepspat_cli.data.columns import free_name, layer_name
from deepspat_cli.data.dataset import Encoding
from deepspat_cli.errors import log
from deepspat_cli.io.cf import RESPONSE_UNITS, legal_name

if TYPE_CHECKING:
    import xarray as xr

MOST_DIMENSIONS = 4


def arranged(dataset: xr.Dataset, encoding: Encoding, flat: bool = False) -> xr.Dataset:
    """`dataset` with time first, ready to write. If `flat`, only time and space are dimensions."""
    space = [_dims(dataset, name) for name in encoding.coords]
    time = _dims(dataset, encoding.time.column) if encoding.time else ()
    if len(time) == 1 and time not in space:
        dataset = dataset.transpose(*time, ...)
    staying = {*time, *itertools.chain(*space)}
    dataset = _flattened(dataset, staying) if flat else dataset.copy()

    for name, variable in dataset.variables.items():
        if variable.dims == (name,) and variable.dtype.kind in "OUT":
            variable.encoding["dtype"] = "S1"  # CDO stops at an axis of NetCDF 4's strings
    widest = max((variable.dims for variable in dataset.data_vars.values()), key=len)
    if len(widest) == MOST_DIMENSIONS:
        dataset.encoding["unlimited_dims"] = {widest[0]}  # which CDO then takes for time
    elif len(widest) > MOST_DIMENSIONS:
        log.info(f"CDO reads no variable of {len(widest)} dimensions; for CDO, add --flat")
    return dataset


def _dims(dataset: xr.Dataset, column: str) -> tuple[Hashable, ...]:
    name = legal_name(column)
    return dataset[name].dims if name in dataset.variables else ()


def _flattened(dataset: xr.Dataset, staying: set[Hashable]) -> xr.Dataset:
    """Each variable that is on the map, as one for each place along its other dimensions."""
    variables: dict[str, xr.Variable] = {}
    for name, array in dataset.data_vars.items():
        on_the_map = staying.intersection(array.dims)
        dims = [dim for dim in array.dims if on_the_map and dim not in staying]
        for indexes in itertools.product(*(range(array.sizes[dim]) for dim in dims)):
            place = dict(zip(dims, indexes, strict=True))
            labels = {str(d): array[d].values[i] for d, i in place.items() if array.sizes[d] > 1}
            wanted = legal_name(layer_name(str(name), labels))
            wanted = free_name(wanted, variables) if wanted in variables else wanted
            variables[wanted] = _part(array, place)
    used = {dim for variable in variables.values() for dim in variable.dims}
    dataset = dataset.drop_vars(list(dataset.data_vars))
    return dataset.drop_dims(set(dataset.dims) - used).assign(variables)


def _part(array: xr.DataArray, place: dict[Hashable, int]) -> xr.Variable:
    """`array` at `place`, with its coordinates there as attributes."""
    part = array.isel(place)
    variable = part.variable.copy(deep=False)
    for name, coordinate in part.coords.items():
        if not coordinate.dims and array[name].dims:
            variable.attrs[name] = coordinate.item()
    if "response" in place and (units := variable.encoding.get(RESPONSE_UNITS)):
        del variable.attrs["comment"]
        if unit := units[place["response"]]:
            variable.attrs["units"] = unit
    return variable

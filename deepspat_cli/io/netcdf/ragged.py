"""Stations' series that are stored end to end: the ragged arrays of the CF conventions."""

from typing import Any, NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.io.netcdf.variables import attributes


class Ragged(NamedTuple):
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

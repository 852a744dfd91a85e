"""model.nc: named arrays, and JSON in attributes. Nothing in it is code."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.io.netcdf import open_netcdf, writing_netcdf
from deepspat_cli.runs.folder import FORMAT_VERSION


def write_model(path: Path, arrays: Mapping[str, Array], facts: Mapping[str, Any]) -> None:
    """An array's name may hold a user's text, so it is an attribute of a numbered variable."""
    with writing_netcdf(path) as file:
        file.format_version = FORMAT_VERSION
        file.setncatts({name: json.dumps(value) for name, value in facts.items()})
        for number, (name, values) in enumerate(arrays.items()):
            dims = [
                file.createDimension(f"array_{number}_axis_{axis}", size)
                for axis, size in enumerate(values.shape)
            ]
            variable = file.createVariable(f"array_{number}", values.dtype, dims, fill_value=False)
            variable.long_name, variable.extent = name, json.dumps(values.shape)
            if values.size:
                variable[:] = values


def read_model(path: Path) -> tuple[dict[str, Array], dict[str, Any]]:
    with open_netcdf(path) as file:
        facts = {name: json.loads(str(file.getncattr(name))) for name in file.ncattrs()}
        arrays = {
            variable.long_name: np.reshape(variable[:], json.loads(variable.extent))
            for variable in file.variables.values()
        }
    return arrays, facts

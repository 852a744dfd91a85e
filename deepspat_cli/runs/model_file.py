"""model.nc: named arrays, and JSON in attributes. Nothing in it is code."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.io.netcdf import open_netcdf, writing_netcdf
from deepspat_cli.runs.folder import FORMAT_VERSION

SECTIONS = ("spec", "encoding", "details")


@dataclass(frozen=True)
class StoredModel:
    spec: dict[str, Any]
    encoding: dict[str, Any]
    details: dict[str, Any]
    arrays: dict[str, Array]
    format_version: int = FORMAT_VERSION

    def write(self, path: Path) -> None:
        """An array's name may hold a user's text, so it is an attribute of a numbered variable."""
        with writing_netcdf(path) as file:
            file.format_version = self.format_version
            file.setncatts({name: json.dumps(getattr(self, name)) for name in SECTIONS})
            for number, (name, values) in enumerate(self.arrays.items()):
                key = f"array_{number}"
                dims = [
                    file.createDimension(f"{key}_axis_{axis}", size)
                    for axis, size in enumerate(values.shape)
                ]
                variable = file.createVariable(key, values.dtype, dims, fill_value=False)
                variable.long_name, variable.extent = name, json.dumps(values.shape)
                if values.size:
                    variable[:] = values

    @classmethod
    def read(cls, path: Path) -> StoredModel:
        with open_netcdf(path) as file:
            sections = {name: json.loads(file.getncattr(name)) for name in SECTIONS}
            arrays = {
                variable.long_name: np.reshape(variable[:], json.loads(variable.extent))
                for variable in file.variables.values()
            }
            return cls(**sections, arrays=arrays, format_version=int(file.format_version))

"""Whether a file in a classic format is whole. The library would read zeros beyond its end."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from deepspat_cli.errors import InputError
from deepspat_cli.io.netcdf.variables import attributes

WORD = 4
"""Bytes. The header is made of words, and names and values are padded to whole ones."""
LIST_START = 2 * WORD
"""A list of dimensions, attributes or variables begins with a tag and a count."""


def check_length(file: Any, path: Path) -> None:
    if not file.data_model.startswith("NETCDF3"):
        return
    size, least = path.stat().st_size, _least_size(file)
    if size < least:
        raise InputError(f"{path} is truncated: it has {size:,} of {least:,} bytes; copy it again")


def _least_size(file: Any) -> int:
    """The bytes of the header and the values, without any spare room between them."""
    size = 2 * WORD  # the signature, and the number of records
    size += LIST_START + sum(_name_size(name) + WORD for name in file.dimensions)
    size += _attributes_size(file)
    size += LIST_START
    offset = WORD if file.data_model == "NETCDF3_CLASSIC" else 2 * WORD
    for name, variable in file.variables.items():
        size += _name_size(name) + WORD * (1 + variable.ndim) + _attributes_size(variable)
        size += 2 * WORD + offset  # its type, its size, and where its values begin
        size += int(variable.size) * variable.dtype.itemsize
    return size


def _attributes_size(owner: Any) -> int:
    size = LIST_START
    for name, value in attributes(owner).items():
        length = len(value) if isinstance(value, str) else np.asarray(value).nbytes
        size += _name_size(name) + 2 * WORD + _padded(length)  # the words are a type and a count
    return size


def _name_size(name: str) -> int:
    return WORD + _padded(len(name.encode()))


def _padded(size: int) -> int:
    return WORD * math.ceil(size / WORD)

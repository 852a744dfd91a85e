"""Faults of a file that the NetCDF library would pass over.

Beyond the end of a classic file it reads zeros. NetCDF 4 is HDF5, in which a variable can be a link
to another file, or keep its values there.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np

from deepspat_cli.errors import InputError
from deepspat_cli.io.netcdf.variables import attributes
from deepspat_cli.io.seclusion import NO_OTHER_FILE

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


def check_self_contained(path: Path) -> None:
    """The NetCDF library follows such links as it opens the file, and cannot be told not to."""
    import h5py

    if not h5py.is_hdf5(path):
        return
    with h5py.File(path, "r", locking=False) as file:
        links: dict[bytes, int] = {}
        file.id.links.visit(lambda name, link: links.update({name: link.type}), info=True)
        outside = [name for name, kind in links.items() if _leads_outside(file, name, kind)]
    if outside:
        raise InputError(
            f"{path}: '{outside[0].decode(errors='replace')}' is kept in another file, and "
            f"{NO_OTHER_FILE}; if you trust it, copy the values into one file with nccopy"
        )


def _leads_outside(file: Any, name: bytes, kind: int) -> bool:
    """A soft link leads to another of the file's links, which is judged in its turn."""
    import h5py

    if kind != h5py.h5l.TYPE_HARD:
        return kind != h5py.h5l.TYPE_SOFT
    item = h5py.h5o.open(file.id, name)
    if not isinstance(item, h5py.h5d.DatasetID):
        return False
    storage = item.get_create_plist()
    return storage.get_layout() == h5py.h5d.VIRTUAL or storage.get_external_count() > 0

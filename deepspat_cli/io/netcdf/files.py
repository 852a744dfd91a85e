"""Opening and writing NetCDF files, on file systems with or without locks."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from deepspat_cli.io.atomic import atomic_path
from deepspat_cli.io.contents import damaged
from deepspat_cli.io.netcdf.checks import check_self_contained
from deepspat_cli.io.seclusion import remove_caches

if TYPE_CHECKING:
    import xarray as xr

# HDF5 reads this once, as it loads. Files appear by renaming, so its locks would guard nothing.
os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")

SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
"""The three classic formats, and NetCDF 4."""


def write_netcdf(dataset: xr.Dataset, path: Path | str) -> None:
    with atomic_path(path, full_disk=RuntimeError) as temporary:
        dataset.to_netcdf(temporary, engine="netcdf4")
        remove_caches(Path(path))


@contextlib.contextmanager
def writing_netcdf(path: Path) -> Iterator[Any]:
    """An empty `netCDF4.Dataset`, which becomes `path` when the block ends."""
    import netCDF4

    with (
        atomic_path(path, full_disk=RuntimeError) as temporary,
        netCDF4.Dataset(temporary, "w") as file,
    ):
        yield file


@contextlib.contextmanager
def open_netcdf(path: Path) -> Iterator[Any]:
    """A `netCDF4.Dataset` whose variables give their values as they are stored."""
    import netCDF4

    try:
        check_self_contained(path)
        with netCDF4.Dataset(path) as file:
            file.set_auto_maskandscale(False)
            file.set_auto_chartostring(False)
            yield file
    except (OSError, RuntimeError) as fault:
        raise damaged(path, "NetCDF", getattr(fault, "strerror", None) or fault) from fault

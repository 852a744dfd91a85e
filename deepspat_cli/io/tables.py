"""Tables out, as Parquet, CSV or NetCDF by the file's ending."""

import os
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from deepspat_cli.data.columns import Block, result_frame
from deepspat_cli.data.dataset import Array, Encoding
from deepspat_cli.data.grid import Grid
from deepspat_cli.errors import InputError
from deepspat_cli.io.atomic import atomic_path
from deepspat_cli.io.cf import results_dataset
from deepspat_cli.io.delimited import write_csv
from deepspat_cli.io.netcdf import write_netcdf
from deepspat_cli.io.parquet import write_parquet

__all__ = [
    "check_output",
    "result_frame",
    "results_dataset",
    "write_csv",
    "write_frame",
    "write_results",
]

ENDINGS = (".parquet", ".csv", ".nc")


def check_output(path: Path | str) -> None:
    """Refuse a file that could not be written, before any work is done."""
    path = Path(path)
    _ending(path)
    try:
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if path.is_dir():
            raise InputError(f"{path} is a folder; give the name of a file")
    except OSError as fault:
        raise InputError(f"cannot write {path}: {fault.strerror}; choose another place") from None
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(
            f"cannot write {path}: {folder} is not a writable folder; choose another place"
        )


def write_frame(frame: pd.DataFrame, path: Path | str) -> None:
    """As CSV if the name ends so, and otherwise as Parquet."""
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        if _ending(Path(path)) == ".csv":
            write_csv(frame, file)
        else:
            write_parquet(frame, file)


def write_results(
    path: Path | str,
    frame: pd.DataFrame,
    kept: Array,
    grid: Grid | None,
    columns: Mapping[str, Array],
    block: Block | None,
    encoding: Encoding,
) -> None:
    """Write `results_dataset` to a NetCDF file, or `result_frame` to any other."""
    if _ending(Path(path)) == ".nc":
        write_netcdf(results_dataset(frame, kept, grid, columns, block, encoding), path)
    else:
        write_frame(result_frame(frame, kept, columns, block), path)


def _ending(path: Path) -> str:
    if path.suffix.lower() not in ENDINGS:
        raise InputError(f"cannot tell the format of {path}; end its name in .parquet, .csv or .nc")
    return path.suffix.lower()

"""Parquet: users' tables, and those of a run."""

from pathlib import Path
from typing import BinaryIO

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from deepspat_cli.io.arrow import to_series
from deepspat_cli.io.contents import Contents, check_size, refusing_damage
from deepspat_cli.io.request import Request

SIGNATURE = b"PAR1"
PANDAS_INDEX = "__index_level_0__"
"""The column in which pandas stores an index that has no name."""


def read_parquet(request: Request) -> Contents:
    path = request.path
    with refusing_damage(path, "Parquet"), pyarrow.parquet.ParquetFile(path) as file:
        check_size(file.metadata.num_rows, str(path), "split the file")
        table = file.read()
        columns = [
            to_series(cells.cast(pa.float64()) if pa.types.is_decimal(cells.type) else cells)
            for cells in table.columns
        ]
        frame = pd.concat(columns, axis=1).set_axis(table.column_names, axis=1)
    return request.contents(frame.drop(columns=PANDAS_INDEX, errors="ignore"))


def read_frame(path: Path) -> pd.DataFrame:
    """The frame that `write_parquet` wrote.

    Older versions of `pandas.read_parquet` give Arrow's threads a Python file: see `io.arrow`.
    """
    with pyarrow.parquet.ParquetFile(path) as file:
        return file.read().to_pandas(use_threads=False)


def write_parquet(frame: pd.DataFrame, file: BinaryIO) -> None:
    pyarrow.parquet.write_table(pa.Table.from_pandas(frame, preserve_index=False), file)

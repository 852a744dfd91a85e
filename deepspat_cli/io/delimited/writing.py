"""CSV that a spreadsheet can open without running anything in it."""

from typing import BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from deepspat_cli.data import calendars
from deepspat_cli.data.columns import as_text

FORMULA = r"^(\s*[=+\-@]|[\t\r])"
"""How a cell begins that a spreadsheet would run."""
SIGNED_NUMBER = r"^[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
"""Begins like a formula, but is harmless."""


def write_csv(frame: pd.DataFrame, file: BinaryIO) -> None:
    cells = [_csv_cells(column) for _, column in frame.items()]
    header = _inert(pa.array(map(str, frame.columns), pa.string())).to_pylist()
    pyarrow.csv.write_csv(pa.table(cells, names=header), file)


def _csv_cells(column: pd.Series) -> pa.Array:
    if column.dtype.kind in "biuf":
        return pa.array(column)
    if column.dtype.kind == "M" and column.dt.tz is None:
        codes, dates = pd.factorize(column)
        return pa.array(np.append(calendars.to_iso(dates.to_numpy()), [None])[codes], pa.string())
    return _inert(pa.array(as_text(column)))


def _inert(cells: pa.Array) -> pa.Array:
    """`cells` with an apostrophe before each one that a spreadsheet would run as a formula."""
    marked = pc.replace_substring_regex(cells, FORMULA, r"'\1", max_replacements=1)
    return pc.if_else(pc.match_substring_regex(cells, SIGNED_NUMBER), cells, marked)

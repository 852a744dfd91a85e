"""A text table as a data frame, with the line of each of its rows."""

import logging
import re

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from deepspat_cli.io.arrow import to_series
from deepspat_cli.io.contents import Contents
from deepspat_cli.io.delimited.column_types import foreseen_type, numbers_if_lossless, shown_decimal
from deepspat_cli.io.delimited.dialect import SAMPLE_ROWS, Text, sniff
from deepspat_cli.io.delimited.parsing import Types, parse_rows
from deepspat_cli.io.request import Request

log = logging.getLogger("deepspat")

DOS_END_OF_FILE = b"\x1a"
TOTAL = r"(?i)^ *(grand )?(totals?|sum):? *$"


def read_delimited(content: bytes, request: Request, unit: str = "line") -> Contents:
    """The table in UTF-8 `content`. Its places are counted in `unit`."""
    text = sniff(content.removesuffix(DOS_END_OF_FILE), request)
    header = text.header
    names = request.named(header.names)
    request.check(names)

    sample = _first_cells(text, names)
    shown = shown_decimal(sample.values())
    has_decimal_commas = "," in (shown, request.decimal)
    numeric = {} if has_decimal_commas else _numeric_types(sample, request)
    table, positions = parse_rows(text, names, numeric, request.path)

    columns = {}
    for name, given, cells in zip(names, header.names, table.columns, strict=True):
        if cells.type == pa.string():
            cells = numbers_if_lossless(cells, name in request.labels, request.decimal, shown)
        if given.strip() or cells.null_count < len(cells):  # else each line ends in a delimiter
            columns[name] = to_series(cells)
    frame = pd.DataFrame(columns, copy=False)
    if positions is not None:
        frame.index = pd.Index(positions)
    if _ends_in_total(table):
        log.warning(f"{request.path}: the last row is a total, and is not read as data")
        frame = frame.iloc[:-1]
    return Contents(
        str(request.path),
        frame,
        place=lambda row: f"{unit} {text.line_of(row)}",
        decimal=shown,
        units={name: units for name, units in zip(names, header.units, strict=True) if units},
    )


def _first_cells(text: Text, names: list[str]) -> dict[str, list[str]]:
    rows = list(text.full_rows(among_first=SAMPLE_ROWS))
    return {name: [row.cells[index] for row in rows] for index, name in enumerate(names)}


def _numeric_types(sample: dict[str, list[str]], request: Request) -> Types:
    """The columns that Arrow can turn into numbers as it reads, which is the quick way."""
    types = {}
    for name, cells in sample.items():
        kind = foreseen_type(cells, has_role=name in request.required)
        if kind is not None and name not in request.labels:
            types[name] = kind
    return types


def _ends_in_total(table: pa.Table) -> bool:
    """Whether the last row, and no other, begins with a word such as Total."""
    first = table.columns[0]
    if first.type != pa.string() or not len(first) or not re.match(TOTAL, first[-1].as_py()):
        return False
    return pc.sum(pc.match_substring_regex(first, TOTAL)).as_py() == 1

"""A text table as a data frame: which columns are numbers, and the line of each row."""

import contextlib
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from deepspat_cli.errors import log
from deepspat_cli.io import numerals
from deepspat_cli.io.arrow import to_series
from deepspat_cli.io.contents import Contents
from deepspat_cli.io.delimited.dialect import SAMPLE_ROWS, sniff
from deepspat_cli.io.delimited.parsing import NULLS, Types, parse_rows
from deepspat_cli.io.request import Request

DOS_END_OF_FILE = b"\x1a"
TOTAL = r"(?i)^ *(grand )?(totals?|sum):? *$"

FRACTION = re.compile(r" *[+-]?(0|[1-9]\d*)?\.\d+([eE][+-]?\d+)? *")
WHOLE = re.compile(r"0|-?[1-9]\d{0,14}")
"""With no leading zero, and few enough digits for a double to hold."""
IDENTIFIER = r"^[+-]?(0\d+|\d{16,})$|^0[xX]"
"""Digits that would lose something as a number."""
FIRST_CELLS = 100
"""A look at this many spares most columns of words a pass over all their cells."""


def read_delimited(content: bytes, request: Request, unit: str = "line") -> Contents:
    """The table in UTF-8 `content`. Its places are counted in `unit`."""
    text = sniff(content.removesuffix(DOS_END_OF_FILE), request)
    header = text.header
    names = request.named(header.names)
    request.check(names)

    first_rows = list(text.full_rows(among_first=SAMPLE_ROWS))
    sample = {name: [row.cells[index] for row in first_rows] for index, name in enumerate(names)}
    shown = _shown_decimal(sample.values())
    has_decimal_commas = "," in (shown, request.decimal)
    numeric = {} if has_decimal_commas else _numeric_types(sample, request)
    table, positions = parse_rows(text, names, numeric, request.path)

    columns = {}
    for name, given, cells in zip(names, header.names, table.columns, strict=True):
        if cells.type == pa.string():
            cells = _numbers_if_lossless(cells, name in request.labels, request.decimal, shown)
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


def _numeric_types(sample: dict[str, list[str]], request: Request) -> Types:
    """The columns that Arrow can turn into numbers as it reads, which is the quick way."""
    types = {}
    for name, cells in sample.items():
        kind = _foreseen_type(cells, has_role=name in request.required)
        if kind is not None and name not in request.labels:
            types[name] = kind
    return types


def _ends_in_total(table: pa.Table) -> bool:
    """Whether the last row, and no other, begins with a word such as Total."""
    first = table.columns[0]
    if first.type != pa.string() or not len(first) or not re.match(TOTAL, first[-1].as_py()):
        return False
    return pc.sum(pc.match_substring_regex(first, TOTAL)).as_py() == 1


def _shown_decimal(columns: Iterable[Sequence[str]]) -> str | None:
    """The decimal mark that these first cells show. A comma in any one column settles it."""
    texts = (numerals.cleaned(pa.array(cells, pa.string())) for cells in columns)
    marks = {numerals.decimal_mark(numerals.without_limit_signs(text)) for text in texts}
    if "," in marks:
        return ","
    return "." if "." in marks else None


def _foreseen_type(cells: Sequence[str], has_role: bool) -> pa.DataType | None:
    """What a column with these first cells can be parsed as. Unused digits may be identifiers."""
    filled = [cell for cell in cells if cell not in NULLS]
    if not filled or not all(re.match(numerals.PLAIN, cell.strip()) for cell in filled):
        return None
    if any(map(FRACTION.fullmatch, filled)):
        return pa.float64()
    return pa.int64() if has_role and all(map(WHOLE.fullmatch, filled)) else None


def _numbers_if_lossless(
    cells: pa.ChunkedArray, is_label: bool, stated: str | None, shown: str | None
) -> pa.ChunkedArray:
    """Text as numbers if all of it is numbers, and nothing is lost by that."""
    first = numerals.cleaned(cells[:FIRST_CELLS]).drop_null().to_pylist()
    if not all(map(numerals.is_numeral, first)):
        return cells
    with contextlib.suppress(pa.ArrowInvalid):
        integers = cells.cast(pa.int64())
        return integers if integers.cast(pa.string()).equals(cells) else cells
    text = numerals.cleaned(cells)
    if pc.any(pc.match_substring_regex(text, IDENTIFIER)).as_py():
        return cells
    with contextlib.suppress(pa.ArrowInvalid):
        return text.cast(pa.int64())
    if is_label:
        return cells
    values, doubtful = numerals.parse(text, stated, shown)
    if doubtful.any() or np.isnan(values).sum() > text.null_count:
        return cells
    return pa.chunked_array([pa.array(values, from_pandas=True)])

"""Splitting a text's rows with Arrow, and leaving out those that are not data."""

import contextlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from deepspat_cli.data.cells import counted
from deepspat_cli.data.dataset import Array
from deepspat_cli.errors import InputError, log
from deepspat_cli.io.delimited.dialect import Text, TextRow, records
from deepspat_cli.io.delimited.header import is_content
from deepspat_cli.io.numerals import NOT_NUMBERS, is_numeral

NULLS = sorted({case(word) for word in NOT_NUMBERS for case in (str.lower, str.title, str.upper)})
"""The words for a missing number in each usual case, since Arrow matches them exactly."""
SMALLEST_BLOCK = 2**20
BLOCK_PER_COLUMN = 1024
"""In bytes. Arrow parses block by block, and even a very wide row must fit in one."""
MAX_RAGGED = 100
"""More rows of the wrong length than this are no footnote, so the parser need not go on."""

Types = dict[str, pa.DataType]
OddRowHandler = Callable[[pyarrow.csv.InvalidRow], str]


def parse_rows(
    text: Text, names: list[str], numeric: Types, path: Path
) -> tuple[pa.Table, Array | None]:
    """The rows of data, as text except for the `numeric` columns.

    Those are text too if some row is not plain data. Whole numbers get a second try as floats,
    since a fraction may come late. If any rows are left out, the indexes of the others come too.
    """
    as_text = dict.fromkeys(names, pa.string())
    widened = dict.fromkeys(numeric, pa.float64())
    attempts = [numeric] if widened == numeric else [numeric, widened]
    for types in attempts:
        with contextlib.suppress(pa.ArrowInvalid):
            table = _parse(text, as_text | types, path)
            if not _not_data(table, text.header.names).any():
                return table, None
            break
    try:
        table = _parse(text, as_text, path)
    except pa.ArrowInvalid as fault:
        raise InputError(
            f"cannot read {path} ({str(fault)[:100]}); look for a quote that is not closed"
        ) from None
    is_data = ~_not_data(table, text.header.names)
    return (table, None) if is_data.all() else (table.filter(is_data), np.flatnonzero(is_data))


def _parse(text: Text, types: Types, path: Path) -> pa.Table:
    """The rows that have a cell for each of `types`. Raises ArrowInvalid if one does not fit."""
    body = text.body()
    if not body.size:
        return pa.schema(types).empty_table()
    try:
        return _read_csv(text, body, types)
    except pa.ArrowInvalid as fault:
        if "conversion error" in str(fault):  # passing over odd rows would not help
            raise
    return _parse_around_odd_rows(text, body, types, path)


def _parse_around_odd_rows(text: Text, body: pa.Buffer, types: Types, path: Path) -> pa.Table:
    ragged = 0

    def pass_over(row: pyarrow.csv.InvalidRow) -> str:
        nonlocal ragged
        record = next(records([row.text.encode()], text.delimiter), None)
        if is_content(record.cells if record else [row.text]):
            ragged += 1
        return "skip" if ragged < MAX_RAGGED else "error"

    try:
        return _read_csv(text, body, types, pass_over)
    finally:
        if ragged:
            _check_ragged(text, path)


def _read_csv(
    text: Text, body: pa.Buffer, types: Types, on_odd_row: OddRowHandler | None = None
) -> pa.Table:
    """With a handler this uses one thread, since no other may hold it: see `io.arrow`."""
    has_quotes = text.content.find(b'"', -body.size) >= 0
    return pyarrow.csv.read_csv(
        pa.BufferReader(body),
        pyarrow.csv.ReadOptions(
            column_names=list(types),
            block_size=max(SMALLEST_BLOCK, BLOCK_PER_COLUMN * len(types)),
            use_threads=on_odd_row is None,
        ),
        pyarrow.csv.ParseOptions(
            delimiter=text.delimiter, newlines_in_values=has_quotes, invalid_row_handler=on_odd_row
        ),
        pyarrow.csv.ConvertOptions(column_types=types, null_values=NULLS),
    )


def _check_ragged(text: Text, path: Path) -> None:
    """Refuse a row with too few or too many cells, unless it is a note under the table."""
    width = len(text.header.names)
    first_note: TextRow | None = None
    for row in text.rows():
        if not is_content(row.cells):
            continue
        if len(row.cells) < width and _is_prose(row.cells):
            first_note = first_note or row
        elif first_note:  # data follow it, so it is a broken row
            raise _wrong_length(first_note, width, path)
        elif len(row.cells) != width:
            raise _wrong_length(row, width, path)
    if first_note is None:
        raise InputError(f"cannot split {path} into rows; look for an unclosed quote")
    log.warning(f"{path}: the text from line {first_note.line} on is not read as data")


def _is_prose(cells: list[str]) -> bool:
    return " " in cells[0].strip() and not any(map(is_numeral, cells))


def _wrong_length(row: TextRow, width: int, path: Path) -> InputError:
    if len(row.cells) < width:
        cure = "if the file is truncated, copy it again; otherwise complete the row"
    else:
        cure = "put quotes around any cell that holds the delimiter"
    return InputError(
        f"{path}, line {row.line}: the row has {counted(len(row.cells), 'cell')} and the header "
        f"has {width}; {cure}"
    )


def _not_data(table: pa.Table, header: list[str]) -> Array:
    """[rows]: whether a row is empty, a comment, or the header again."""
    empty, first = _empty_rows(table), table.columns[0]
    if first.type != pa.string():
        return empty
    comments = np.asarray(pc.starts_with(first, "# "))
    return empty | comments | _repeats_of_header(table, header)


def _empty_rows(table: pa.Table) -> Array:
    empty = np.ones(len(table), dtype=bool)
    # Numbers are quicker to check than text, and one full column settles it.
    numbers_first = sorted(table.columns, key=lambda cells: cells.type == pa.string())
    for cells in numbers_first:
        if not empty.any():
            break
        if cells.type == pa.string():
            empty &= np.asarray(pc.equal(pc.utf8_trim_whitespace(cells), ""))
        else:
            empty &= np.asarray(cells.is_null())
    return empty


def _repeats_of_header(table: pa.Table, header: list[str]) -> Array:
    repeats = np.ones(len(table), dtype=bool)
    for name, cells in zip(header, table.columns, strict=True):
        if cells.type != pa.string() or not repeats.any():
            return np.zeros(len(table), dtype=bool)
        repeats &= np.asarray(pc.equal(cells, name))
    return repeats

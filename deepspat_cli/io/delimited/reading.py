"""Text tables: cells between commas, semicolons, tabs, bars or spaces."""

import contextlib
import csv
import io
import logging
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from deepspat_cli.errors import InputError
from deepspat_cli.readers import numbers
from deepspat_cli.readers.header import Header, find_header, is_comment, is_content
from deepspat_cli.readers.source import Request, Source

log = logging.getLogger("deepspat")

DELIMITERS = ",;\t|"
SAMPLE_ROWS = 1000
SAMPLE_BYTES = 2**20
LINE = re.compile(rb"[^\r\n]*(?:\r+\n|\r|\n)|[^\r\n]+")
FRACTION = re.compile(r" *[+-]?(0|[1-9]\d*)?\.\d+([eE][+-]?\d+)? *")
WHOLE = re.compile(r"0|-?[1-9]\d{0,14}")
TOTAL = r"(?i)^ *(grand )?(totals?|sum):? *$"
NULLS = sorted({case(word) for word in numbers.NOT_NUMBERS for case in (str.upper, str.title, str)})
IDENTIFIER = r"^[+-]?(0\d+|\d{16,})$|^0[xX]"
"""Digits that would lose something as a number."""


def read_delimited(content: bytes, request: Request, unit: str = "line") -> Source:
    """The table in UTF-8 `content`. Its places are counted in `unit`."""
    content = content.removesuffix(b"\x1a")
    text = _Text.sniff(content, request)
    header = text.header
    names = request.named(header.names)
    request.check(names)

    sample = [row for _, row in islice(text.rows(), SAMPLE_ROWS) if len(row) == len(names)]
    columns = list(zip(*sample, strict=True)) or [()] * len(names)
    marks = {
        numbers.decimal_mark(numbers.cleaned(pa.array(cells, pa.string()))) for cells in columns
    }
    shown = "," if "," in marks else "." if "." in marks else None
    labels = {request.options.replicate, *request.options.factors}
    numeric = {
        name: kind
        for name, cells in zip(names, columns, strict=True)
        if name not in labels and "," not in (shown, request.options.decimal)
        if (kind := _number_type(cells, name in request.required))
    }
    table, index = _table(text, names, numeric, request)

    frame = {}
    for name, given, cells in zip(names, header.names, table.columns, strict=True):
        if cells.type == pa.string():
            cells = _typed(cells, name in labels, request.options.decimal, shown)
        if given.strip() or cells.null_count < len(cells):
            frame[name] = to_series(cells)
    rows = pd.DataFrame(frame, copy=False)
    if index is not None:
        rows.index = pd.Index(index)
    if _ends_in_total(table):
        log.warning(f"{request.path}: the last row is a total, and is not read as data")
        rows = rows.iloc[:-1]
    return Source(
        str(request.path),
        rows,
        request.options,
        place=lambda row: f"{unit} {text.line_of(row)}",
        decimal=shown,
        units={name: units for name, units in zip(names, header.units, strict=True) if units},
    )


def to_series(cells: pa.ChunkedArray) -> pd.Series:
    """An Arrow column for pandas, in which integers and truth values survive a gap."""
    if cells.type == pa.float64() and cells.num_chunks > 1:  # NumPy's large pages make this faster
        chunks = [chunk.to_numpy(zero_copy_only=False) for chunk in cells.chunks]
        return pd.Series(np.concatenate(chunks), copy=False)
    nullable = {pa.int64(): pd.Int64Dtype(), pa.bool_(): pd.BooleanDtype()}
    return cells.to_pandas(types_mapper=nullable.get if cells.null_count else None)


@dataclass(frozen=True)
class _Text:
    content: bytes
    delimiter: str
    header: Header
    skipped: int
    """The number of lines before the first row of data."""

    @classmethod
    def sniff(cls, content: bytes, request: Request) -> "_Text":
        head = b"".join(_head(content))
        found = []
        for delimiter in (*DELIMITERS, " "):
            if delimiter != "," and delimiter != " " and delimiter.encode() not in head:
                continue
            sample = _with_tabs(head) if delimiter == " " else head
            records = list(_records(_lines(sample), "\t" if delimiter == " " else delimiter))
            if header := find_header([row for _, row in records], request):
                merit = (*header.merit[:-1], delimiter != " ", header.merit[-1])
                found.append((merit, delimiter, header, records[header.start - 1][0]))
        if not found:
            fault = "has no header" if content.strip() else "is empty"
            raise InputError(f"{request.path} {fault}; a table begins with its columns' names")
        _, delimiter, header, skipped = max(found, key=lambda candidate: candidate[0])
        if delimiter == " ":
            return cls(_with_tabs(content), "\t", header, skipped)
        if re.search(re.escape(delimiter.encode()) + rb' +"[^\n"]*"', head):
            rows = _records(_lines(content), delimiter)
            return cls(_rewritten(rows, delimiter), delimiter, header, skipped)
        return cls(content, delimiter, header, skipped)

    def body(self) -> pa.Buffer:
        """The rows after the header, copied into memory that Arrow owns."""
        start = sum(len(line) for line in islice(_lines(self.content), self.skipped))
        body = pa.allocate_buffer(len(self.content) - start)
        pa.FixedSizeBufferWriter(body).write(memoryview(self.content)[start:])
        return body

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row after the header that is not an empty line, with its line number."""
        for line, row in _records(islice(_lines(self.content), self.skipped, None), self.delimiter):
            if row:
                yield line + self.skipped, row

    def line_of(self, index: int) -> int:
        width = len(self.header.names)
        lines = (line for line, row in self.rows() if len(row) == width)
        return next(islice(lines, index, None), 0)


def _lines(content: bytes) -> Iterator[bytes]:
    return (match[0] for match in LINE.finditer(content))


def _head(content: bytes) -> Iterator[bytes]:
    size = 0
    for count, line in enumerate(islice(_lines(content), SAMPLE_ROWS)):
        if (size := size + len(line)) > SAMPLE_BYTES and count > 20:
            return
        yield line


def _records(lines: Iterable[bytes], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row, with the number of its last line. A quote in a comment opens nothing."""
    texts = (line.decode() for line in lines)
    texts = (
        text.replace('"', "") if is_comment(text) and text.count('"') % 2 else text
        for text in texts
    )
    reader = csv.reader(texts, delimiter=delimiter, skipinitialspace=True)
    with contextlib.suppress(csv.Error):
        for row in reader:
            yield reader.line_num, row


def _with_tabs(content: bytes) -> bytes:
    """Text aligned by spaces, with one tab between cells."""
    cells = re.compile(rb'"[^"]*"|\S+').findall if b'"' in content else bytes.split
    return b"\n".join(b"\t".join(cells(line)) for line in _lines(content))


def _rewritten(records: Iterable[tuple[int, list[str]]], delimiter: str) -> bytes:
    """Rows with no space before a quote, where Arrow would not see it as one."""
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(row for _, row in records)
    return text.getvalue().encode()


def _number_type(cells: tuple[str, ...], has_role: bool) -> pa.DataType | None:
    """What a column with these first cells can be parsed as. Unused digits may be identifiers."""
    filled = [cell for cell in cells if cell not in NULLS]
    if not filled or not all(re.match(numbers.PLAIN, cell.strip()) for cell in filled):
        return None
    if any(map(FRACTION.fullmatch, filled)):
        return pa.float64()
    return pa.int64() if has_role and all(map(WHOLE.fullmatch, filled)) else None


def _table(
    text: _Text, names: list[str], numeric: dict[str, pa.DataType], request: Request
) -> tuple[pa.Table, Any]:
    """The rows of data and, if any others were left out, the index of each among them all.

    The `numeric` columns are parsed as they are read, unless some row is not plain data.
    Whole numbers get a second try as floats, since a fraction may come late.
    """
    widened = dict.fromkeys(numeric, pa.float64())
    for types in [numeric] if widened == numeric else [numeric, widened]:
        with contextlib.suppress(pa.ArrowInvalid):
            table = _parse(text, names, types, request)
            if not _other_rows(table, text.header.names).any():
                return table, None
            break
    try:
        table = _parse(text, names, {}, request)
    except pa.ArrowInvalid as fault:
        raise InputError(
            f"cannot read {request.path} ({str(fault)[:100]}); look for a quote that is not closed"
        ) from None
    other = _other_rows(table, text.header.names)
    return (table.filter(~other), np.flatnonzero(~other)) if other.any() else (table, None)


def _parse(
    text: _Text, names: list[str], numeric: dict[str, pa.DataType], request: Request
) -> pa.Table:
    types = dict.fromkeys(names, pa.string()) | numeric
    body = text.body()
    if not body.size:
        return pa.schema(types).empty_table()
    ragged: list[str] = []

    def pass_over(row: Any) -> str:
        cells = next(_records([row.text.encode()], text.delimiter), (0, [row.text]))[1]
        if is_content(cells):
            ragged.append(row.text)
        return "skip" if len(ragged) < 100 else "error"

    def read(handler: Any) -> pa.Table:
        return pyarrow.csv.read_csv(
            pa.BufferReader(body),
            pyarrow.csv.ReadOptions(
                column_names=names,
                block_size=max(2**20, 1024 * len(names)),
                use_threads=handler is None,
            ),
            pyarrow.csv.ParseOptions(
                delimiter=text.delimiter,
                newlines_in_values=text.content.find(b'"', -body.size) >= 0,
                invalid_row_handler=handler,
            ),
            pyarrow.csv.ConvertOptions(column_types=types, null_values=NULLS),
        )

    try:
        return read(None)
    except pa.ArrowInvalid as fault:
        if "conversion error" in str(fault):
            raise
    try:
        return read(pass_over)
    finally:
        if ragged:
            _check_ragged(text, request)


def _check_ragged(text: _Text, request: Request) -> None:
    """Refuse a row with too few or too many cells, unless it is a note under the table."""
    width, note = len(text.header.names), None
    for line, row in text.rows():
        if not is_content(row):
            continue
        if len(row) < width and " " in row[0].strip() and not any(map(numbers.is_numeral, row)):
            note = note or (line, row)
        elif len(row) != width or note:
            line, row = note or (line, row)
            cure = (
                "if the file is truncated, copy it again; otherwise complete the row"
                if len(row) < width
                else "put quotes around any cell that holds the delimiter"
            )
            raise InputError(
                f"{request.path}, line {line}: the row has {len(row)} cells and the header has "
                f"{width}; {cure}"
            )
    if note is None:
        raise InputError(f"cannot split {request.path} into rows; look for an unclosed quote")
    log.warning(f"{request.path}: the text from line {note[0]} on is not read as data")


def _other_rows(table: pa.Table, header: list[str]) -> Any:
    """[rows]: whether a row is empty, a comment, or the header again."""
    empty = np.ones(len(table), dtype=bool)
    for cells in sorted(table.columns, key=lambda cells: cells.type == pa.string()):
        if empty.any():
            is_text = cells.type == pa.string()
            blank = pc.equal(pc.utf8_trim_whitespace(cells), "") if is_text else cells.is_null()
            empty &= np.asarray(blank)
    if table.columns[0].type != pa.string():
        return empty
    again = np.ones(len(table), dtype=bool)
    for name, cells in zip(header, table.columns, strict=True):
        if again.any():
            again &= cells.type == pa.string() and np.asarray(pc.equal(cells, name))
    marked = np.asarray(pc.starts_with(table.columns[0], "# "))
    return empty | again | marked


def _ends_in_total(table: pa.Table) -> bool:
    """Whether the last row, and no other, begins with a word such as Total."""
    first = table.columns[0]
    if first.type != pa.string() or not len(first) or not re.match(TOTAL, first[-1].as_py()):
        return False
    return pc.sum(pc.match_substring_regex(first, TOTAL)).as_py() == 1


def _typed(cells: pa.ChunkedArray, is_label: bool, stated: str | None, shown: str | None) -> Any:
    """Text as numbers if all of it is numbers, and nothing is lost by that."""
    first = numbers.cleaned(cells[:100]).drop_null().to_pylist()
    if not all(map(numbers.is_numeral, first)):
        return cells
    with contextlib.suppress(pa.ArrowInvalid):
        integers = cells.cast(pa.int64())
        return integers if integers.cast(pa.string()).equals(cells) else cells
    text = numbers.cleaned(cells)
    if pc.any(pc.match_substring_regex(text, IDENTIFIER)).as_py():
        return cells
    with contextlib.suppress(pa.ArrowInvalid):
        return text.cast(pa.int64())
    if is_label:
        return cells
    values, doubtful = numbers.parse(text, stated, shown)
    if doubtful.any() or np.isnan(values).sum() > text.null_count:
        return cells
    return pa.chunked_array([pa.array(values, from_pandas=True)])

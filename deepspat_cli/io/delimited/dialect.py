"""Which delimiter a text has, and its rows as Python's slow but forgiving parser splits them."""

import contextlib
import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import pyarrow as pa

from deepspat_cli.errors import InputError
from deepspat_cli.io.arrow import owned_copy
from deepspat_cli.io.delimited.header import Header, find_header, is_comment
from deepspat_cli.io.delimited.quotes import LINE, mend_quotes
from deepspat_cli.io.numerals import LIMIT_SIGN, is_numeral
from deepspat_cli.io.request import Request

SPACES = " "
"""As a delimiter, any run of white space."""
DELIMITERS = (",", ";", "\t", "|", SPACES)
"""Of two that read a text equally well, the earlier is taken."""
SAMPLE_ROWS = 1000
SAMPLE_BYTES = 2**20
"""The sample is parsed in Python once for each delimiter, so these keep it small."""
FEWEST_SAMPLE_ROWS = 20
"""However long the lines are, the sample must reach past a title and the header."""
QUOTED_OR_WORD = re.compile(rb'"[^"]*"|\S+')
LONE_SIGN = re.compile(f"{LIMIT_SIGN}$")


class TextRow(NamedTuple):
    line: int
    """The number of its last line, from 1."""
    cells: list[str]


@dataclass(frozen=True)
class Text:
    """A table in a form that Arrow can split."""

    content: bytes
    delimiter: str
    header: Header
    skipped: int
    """The number of lines before the first row of data."""

    def body(self) -> pa.Buffer:
        """A copy of the lines after the header, for Arrow's threads."""
        start = sum(len(line) for line in islice(_lines(self.content), self.skipped))
        return owned_copy(memoryview(self.content)[start:])

    def rows(self) -> Iterator[TextRow]:
        """Each row after the header that is not an empty line."""
        lines = islice(_lines(self.content), self.skipped, None)
        for record in records(lines, self.delimiter):
            if record.cells:
                yield TextRow(record.line + self.skipped, record.cells)

    def full_rows(self, among_first: int | None = None) -> Iterator[TextRow]:
        """Those rows that have as many cells as the header."""
        width = len(self.header.names)
        return (row for row in islice(self.rows(), among_first) if len(row.cells) == width)

    def line_of(self, index: int) -> int:
        """The line of the full row with this index."""
        lines = (row.line for row in self.full_rows())
        return next(islice(lines, index, None), 0)


def sniff(content: bytes, request: Request) -> Text:
    head = b"".join(_head(content))
    readings = []
    for delimiter, rows in _splittings(head):
        if header := find_header([row.cells for row in rows], request):
            readings.append(Text(content, delimiter, header, skipped=rows[header.start - 1].line))
    if not readings:
        fault = "has no header" if content.strip() else "is empty"
        raise InputError(f"{request.path} {fault}; a table begins with its columns' names")
    text = max(readings, key=_merit)
    delimiter, is_aligned = text.delimiter, text.delimiter == SPACES
    if is_aligned:
        content, delimiter = _with_tabs(content, len(text.header.names)), "\t"
    content, unclosed = mend_quotes(content, delimiter)
    if unclosed:
        raise InputError(
            f"{request.path}, line {unclosed}: a quote opens a cell and is not closed in that "
            "row; close it or remove it, or if the file is truncated, copy it again"
        )
    space_before_quote = re.escape(delimiter.encode()) + rb' +"[^\n"]*"'
    if not is_aligned and re.search(space_before_quote, head):
        content = _rewritten(content, delimiter)
    return replace(text, content=content, delimiter=delimiter)


def _merit(text: Text) -> tuple[float, ...]:
    """The greatest is the right reading. Each entry only breaks a tie in those before it."""
    return (
        text.header.hits,
        len(text.header.names) == text.header.usual_width,
        text.header.usual_width > 1,
        text.delimiter != SPACES,
        text.header.share_of_numbers,
    )


def records(lines: Iterable[bytes], delimiter: str) -> Iterator[TextRow]:
    """The rows in `lines`, as far as they can be split."""
    reader = csv.reader(map(_decoded, lines), delimiter=delimiter, skipinitialspace=True)
    with contextlib.suppress(csv.Error):
        for cells in reader:
            yield TextRow(reader.line_num, cells)


def _decoded(line: bytes) -> str:
    """A line as text. A lone quote in a comment is dropped, so that it opens nothing."""
    text = line.decode()
    return text.replace('"', "") if is_comment(text) and text.count('"') % 2 else text


def _splittings(head: bytes) -> Iterator[tuple[str, list[TextRow]]]:
    """Each way to split the first lines: a delimiter, and the rows that it gives."""
    for delimiter in DELIMITERS:
        if delimiter == SPACES:
            # "< 0.9" is one cell, or two if the signs have a column of their own.
            apart, joined = _with_tabs(head), _with_tabs(head, widest=0)
            for sample in [apart] if joined == apart else [apart, joined]:
                yield delimiter, _sample_rows(sample, "\t")
        elif delimiter == "," or delimiter.encode() in head:  # commas serve for a single column
            yield delimiter, _sample_rows(head, delimiter)


def _sample_rows(head: bytes, delimiter: str) -> list[TextRow]:
    mended, _ = mend_quotes(head, delimiter)
    return list(records(_lines(mended), delimiter))


def _lines(content: bytes) -> Iterator[bytes]:
    return (match[0] for match in LINE.finditer(content))


def _head(content: bytes) -> Iterator[bytes]:
    size = 0
    for count, line in enumerate(islice(_lines(content), SAMPLE_ROWS)):
        if (size := size + len(line)) > SAMPLE_BYTES and count > FEWEST_SAMPLE_ROWS:
            return
        yield line


def _with_tabs(content: bytes, widest: int | None = None) -> bytes:
    """Text aligned by spaces, with one tab between cells.

    In a line of more than `widest` cells, a sign such as < is joined to the number after it.
    """
    split = QUOTED_OR_WORD.findall if b'"' in content else bytes.split
    lines = []
    for line in _lines(content):
        cells = split(line)
        if widest is not None and len(cells) > widest:
            cells = _with_limits_joined(cells)
        lines.append(b"\t".join(cells))
    return b"\n".join(lines)


def _with_limits_joined(cells: list[bytes]) -> list[bytes]:
    joined: list[bytes] = []
    for cell in cells:
        if joined and LONE_SIGN.match(joined[-1].decode()) and is_numeral(cell.decode()):
            joined[-1] += b" " + cell
        else:
            joined.append(cell)
    return joined


def _rewritten(content: bytes, delimiter: str) -> bytes:
    """`content` with no space before a quote, where Arrow would not see it as one."""
    text = io.StringIO()
    rows = records(_lines(content), delimiter)
    csv.writer(text, delimiter=delimiter).writerows(row.cells for row in rows)
    return text.getvalue().encode()

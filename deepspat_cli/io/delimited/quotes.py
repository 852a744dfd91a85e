"""Quotation marks that are plain text, as in GBIF's downloads, which never quote a cell.

A parser takes a mark at the start of a cell to open it, and puts every row up to the next mark in
that cell. Such a mark is told from one that opens a cell of several lines by what follows it: its
own line is a whole row, and so is the next.
"""

import re

import pyarrow as pa
import pyarrow.compute as pc

from deepspat_cli.io.delimited.header import is_comment
from deepspat_cli.io.numerals import NOT_NUMBERS, is_numeral

LINE = re.compile(rb"[^\r\n]*(?:\r+\n|\r|\n)|[^\r\n]+")
QUOTED = rb' *"(?:[^"]|"")*+"'


def mend_quotes(content: bytes, delimiter: str) -> tuple[bytes, int | None]:
    """`content` with each cell properly quoted whose first mark is plain text.

    Also the first line, from 1, with a mark that takes in other rows and cannot be plain text.
    """
    if b'"' not in content or not _has_open_quote(content, delimiter):
        return content, None
    lines = _Lines(content, delimiter)
    unclosed = lines.mend()
    return b"".join(lines.lines), unclosed


def _has_open_quote(content: bytes, delimiter: str) -> bool:
    """A quick look for a quoted cell with a line end or a tab in it. Most files have none."""
    pattern = rf'(^|[{delimiter}\r\n]) *"([^"\t\r\n]|"")*([\t\r\n]|$)'
    return pc.match_substring_regex(pa.scalar(content, pa.large_binary()), pattern).as_py()


class _Lines:
    def __init__(self, content: bytes, delimiter: str) -> None:
        self.lines: list[bytes] = LINE.findall(content)
        self._delimiter = mark = delimiter.encode()
        start, rest = rb"[%b]" % mark, rb"[^%b]*" % mark
        self._parsed = re.compile(rb'%b(%b%b| *".*|%b)' % (start, QUOTED, rest, rest), re.DOTALL)
        self._as_meant = re.compile(rb"%b(%b *(?=[%b]|$)|%b)" % (start, QUOTED, mark, rest))

    def mend(self) -> int | None:
        """Rewrite the lines that have a stray mark. Gives any line whose mark is not closed."""
        index = width = 0
        while index < len(self.lines):
            line = self.lines[index]
            if not line.strip() or is_comment(line.decode()):
                index += 1
                continue
            if cells := self._with_stray_mark(index, width):
                ending = line[len(line.rstrip(b"\r\n")) :]
                self.lines[index] = self._delimiter.join(map(_quoted, cells)) + ending
            if (last := self._end_of_record(index, width)) is None:
                return index + 1
            width = len(self._cells(self._parsed, b"".join(self.lines[index : last + 1])))
            index = last + 1
        return None

    def _cells(self, pattern: re.Pattern[bytes], line: bytes) -> list[bytes]:
        """Each pattern finds a cell by the delimiter before it."""
        return pattern.findall(self._delimiter + line.rstrip(b"\r\n"))

    def _with_stray_mark(self, index: int, width: int) -> list[bytes] | None:
        """The line's cells, if it is a row of `width` only once its marks are taken for text."""
        line = self.lines[index]
        if b'"' not in line:
            return None
        parsed = self._cells(self._parsed, line)
        if not _is_open(parsed):  # a second mark may close the first, some tabs further on
            has_lost_tabs = self._delimiter == b"\t" and len(parsed) < width
            return self._row(line, width) if has_lost_tabs else None
        cells = self._row(line, width)
        later = (self.lines[i] for i in range(index + 1, len(self.lines)))
        following = next((line for line in later if line.strip(b"\r\n " + self._delimiter)), None)
        return cells if not following or _are_alike(cells, self._row(following, width)) else None

    def _row(self, line: bytes, width: int) -> list[bytes] | None:
        readings = self._cells(self._as_meant, line), line.rstrip(b"\r\n").split(self._delimiter)
        return next((cells for cells in readings if len(cells) == width), None)

    def _end_of_record(self, first: int, width: int) -> int | None:
        """The last line of a record. None if it has no end, or takes in a whole row."""
        if not _is_open(self._cells(self._parsed, self.lines[first])):
            return first
        earlier = self._row(self.lines[first - 1], width) if first else None
        for index in range(first + 1, len(self.lines)):
            line = self.lines[index]
            if not _is_open(self._cells(self._parsed, b'"' + line)):
                return index
            row = self._row(line, width)
            if _are_alike(earlier, row):
                return None
            earlier = row or earlier
        return None


def _is_open(cells: list[bytes]) -> bool:
    return cells[-1].lstrip(b" ").startswith(b'"') and not re.match(QUOTED, cells[-1])


def _are_alike(first: list[bytes] | None, second: list[bytes] | None) -> bool:
    """Whether two rows have numbers in much the same columns, of those that both fill."""
    ours, theirs = _are_numbers(first), _are_numbers(second)
    counts = [ours[column] + theirs[column] for column in ours.keys() & theirs.keys()]
    return counts.count(2) >= max(counts.count(1), 1)


def _are_numbers(row: list[bytes] | None) -> dict[int, bool]:
    """By column, for the cells that are not missing."""
    cells = enumerate(cell.decode().strip(' "') for cell in row or [])
    return {column: is_numeral(cell) for column, cell in cells if cell.lower() not in NOT_NUMBERS}


def _quoted(cell: bytes) -> bytes:
    if b'"' not in cell or re.fullmatch(QUOTED + b" *", cell):
        return cell
    return b'"' + cell.replace(b'"', b'""') + b'"'

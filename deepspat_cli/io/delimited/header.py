"""Where a table begins in the first rows of a text file or a sheet, and what its columns are."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from deepspat_cli.io.numerals import LIMIT_SIGN, NOT_NUMBERS, is_numeral, is_numeral_or_limit
from deepspat_cli.io.request import Request

Row = Sequence[str]
HEADER_CANDIDATES = 500
"""The rows among which the header is sought. An instrument's preamble can be hundreds long."""
UNITS_ROWS = 2
"""Data loggers write a row of units under the names, and one more for the kind of statistic."""
ROWS_JUDGED = 50
ROWS_UNDER_UNITS = 20
"""Enough rows to see which cells are numbers: in the whole table, and under a row of units."""


class Header(NamedTuple):
    names: list[str]
    """One for each cell of a row of data; blank where the file gives none."""
    units: list[str]
    start: int
    """The index of the first row after the header and its units."""
    hits: int
    """How many of the wanted columns it names."""
    usual_width: int
    """The number of cells that most rows have."""
    share_of_numbers: float
    """Among the first cells under it, counting blanks. A wrong delimiter leaves few."""


def find_header(rows: Sequence[Row], request: Request) -> Header | None:
    """The row with the most of the wanted names or, with none, the first that could be names."""
    width = _usual_width(rows)
    if width is None:
        return None
    candidates = [_uncommented(row) for row in rows[:HEADER_CANDIDATES]]
    hits = [0 if all(map(is_numeral, row)) else request.hits(row) for row in candidates]
    most_hits = max(hits)
    if most_hits:
        best = [index for index, count in enumerate(hits) if count == most_hits]
        fitting = [index for index in best if _is_about_as_wide(candidates[index], width)]
        index: int | None = (fitting or best)[0]
    else:
        index = _first_names(rows, width)
    if index is None:
        return None

    below = rows[index + 1 :]
    body = [row for row in below if is_content(row) and len(row) == width]
    names = _aligned(candidates[index], body)
    units_rows = _units_rows(below, body, len(names))
    units = [_unit(cell) for cell in units_rows[0]] if units_rows else [""] * len(names)
    start = index + 1 + len(units_rows)
    return Header(names, units, start, most_hits, width, _share_of_numbers(body))


def is_content(row: Row) -> bool:
    return any(cell.strip() for cell in row) and not is_comment(row[0])


def is_comment(cell: str) -> bool:
    return cell.lstrip().startswith(("#", "//", "%")) and not _is_blank(cell)


def _is_blank(cell: str) -> bool:
    return cell.strip().lower() in NOT_NUMBERS


def _usual_width(rows: Sequence[Row]) -> int | None:
    """The commonest number of cells in the later half of the rows, which is past any title."""
    counts = Counter(len(row) for row in rows[len(rows) // 2 :] if is_content(row))
    return max(counts, key=lambda width: (counts[width], width), default=None)


def _is_about_as_wide(row: Row, width: int) -> bool:
    """Row names, or a delimiter at the end of a line, make a difference of one cell."""
    return abs(len(row) - width) <= 1


def _share_of_numbers(body: Sequence[Row]) -> float:
    cells = [cell for row in body[:ROWS_JUDGED] for cell in row]
    return sum(is_numeral_or_limit(cell) or _is_blank(cell) for cell in cells) / max(len(cells), 1)


def _uncommented(row: Row) -> list[str]:
    """The names in a row that may be a comment, as NumPy's savetxt writes a header."""
    if not row or not is_comment(row[0]) or row[0].strip() == "#":
        return list(row)
    return [row[0].lstrip("#/% "), *row[1:]]


def _first_names(rows: Sequence[Row], width: int) -> int | None:
    for index, row in enumerate(rows):
        filled = [cell for cell in row if cell.strip()]
        if is_content(row) and _is_about_as_wide(row, width) and len(filled) > width / 2:
            if not all(map(is_numeral_or_limit, filled)):
                return index
            commented = index and any(rows[index - 1]) and is_comment(rows[index - 1][0])
            return index - 1 if commented else None
    return None


def _aligned(names: list[str], body: Sequence[Row]) -> list[str]:
    """`names` for rows that have a cell more or less: row names, or a delimiter at the end."""
    if not body or len(names) == len(body[0]):
        return names
    width = len(body[0])
    if len(names) == width + 1 and names[0].strip() == "#":
        return names[1:]
    if not any(name.strip() for name in names[width:]) and len(names) > width:
        return names[:width]
    if not any(cell.strip() for row in body for cell in row[len(names) :]):
        return names + [""] * (width - len(names))
    lacks_one_name = len(names) == width - 1 and len(names) > 1
    if lacks_one_name and _are_row_names([row[0].strip() for row in body]):
        return ["", *names]
    return names


def _are_row_names(cells: list[str]) -> bool:
    distinct = len(set(cells)) == len(cells)
    return distinct and all(cell.isdigit() or not is_numeral(cell) for cell in cells)


def _units_rows(below: Sequence[Row], body: Sequence[Row], width: int) -> list[Row]:
    """Those of the rows just `below` the names that describe the columns."""
    surely_data = body[UNITS_ROWS:] or body[1:]
    rows = []
    for row in below[:UNITS_ROWS]:
        if len(row) != width or not _holds_units(row, surely_data):
            break
        rows.append(row)
    return rows


def _unit(cell: str) -> str:
    return "" if _is_blank(cell) else cell.strip("#()[] ")


def _holds_units(row: Row, body: Sequence[Row]) -> bool:
    """Whether `row` has words, and no numbers, in the columns where the `body` has numbers."""
    columns = zip(*body[:ROWS_UNDER_UNITS], strict=True)
    above = [
        cell
        for cell, below in zip(row, columns, strict=False)
        if any(map(is_numeral_or_limit, below))
    ]
    # "1" is the unit of a pure number, and so is a dash.
    words = [cell.strip() for cell in above if not _is_blank(cell) and cell.strip() != "1"]
    dashes = len(above) > 1 and all(cell.strip() == "-" for cell in above)
    return (dashes or bool(words)) and not any(map(_begins_as_number, words))


def _begins_as_number(word: str) -> bool:
    return re.sub(LIMIT_SIGN, "", word).lstrip("+-.<>")[:1].isdigit()

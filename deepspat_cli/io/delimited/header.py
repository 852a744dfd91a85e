"""Where a table begins in the first rows of a text file or a sheet, and what its columns are."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from deepspat_cli.readers.numbers import NOT_NUMBERS, is_numeral
from deepspat_cli.readers.source import Request

Row = Sequence[str]
HEADER_CANDIDATES = 500
UNITS_ROWS = 2


class Header(NamedTuple):
    names: list[str]
    """One for each cell of a row of data; blank where the file gives none."""
    units: list[str]
    start: int
    """The index of the first row after the header and its units."""
    merit: tuple[float, ...]
    """How well the rows read with this header. Of two delimiters, the greater is right."""


def find_header(rows: Sequence[Row], request: Request) -> Header | None:
    """The row with the most of the wanted names or, with none, the first that could be names."""
    widths = Counter(len(row) for row in rows[len(rows) // 2 :] if is_content(row))
    if not widths:
        return None
    width = max(widths, key=lambda width: (widths[width], width))
    candidates = [_uncommented(row) for row in rows[:HEADER_CANDIDATES]]
    hits = [request.hits(row) if not all(map(is_numeral, row)) else 0 for row in candidates]
    if max(hits):
        best = [index for index, count in enumerate(hits) if count == max(hits)]
        index: int | None = max(best, key=lambda i: (abs(len(candidates[i]) - width) < 2, -i))
    else:
        index = _first_names(rows, width)
    if index is None:
        return None

    body = [row for row in rows[index + 1 :] if is_content(row) and len(row) == width]
    names = _aligned(candidates[index], body)
    start, units = index + 1, [""] * len(names)
    for row in rows[start : start + UNITS_ROWS]:
        if len(row) != len(names) or not _holds_units(row, body[UNITS_ROWS:] or body[1:]):
            break
        if start == index + 1:
            units = ["" if _is_blank(cell) else cell.strip("#()[] ") for cell in row]
        start += 1
    cells = [cell for row in body[:50] for cell in row]
    numeric = sum(is_numeral(cell) or _is_blank(cell) for cell in cells) / max(len(cells), 1)
    return Header(names, units, start, (max(hits), len(names) == width, width > 1, numeric))


def is_content(row: Row) -> bool:
    return any(cell.strip() for cell in row) and not is_comment(row[0])


def is_comment(cell: str) -> bool:
    return cell.lstrip().startswith(("#", "//", "%")) and not _is_blank(cell)


def _is_blank(cell: str) -> bool:
    return cell.strip().lower() in NOT_NUMBERS


def _uncommented(row: Row) -> list[str]:
    """The names in a row that may be a comment, as NumPy's savetxt writes a header."""
    if not row or not is_comment(row[0]) or row[0].strip() == "#":
        return list(row)
    return [row[0].lstrip("#/% "), *row[1:]]


def _first_names(rows: Sequence[Row], width: int) -> int | None:
    for index, row in enumerate(rows):
        filled = [cell for cell in row if cell.strip()]
        if is_content(row) and abs(len(row) - width) < 2 and len(filled) > width / 2:
            if not all(map(is_numeral, filled)):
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
    if len(names) == width - 1 > 1 and _are_row_names([row[0].strip() for row in body]):
        return ["", *names]
    return names


def _are_row_names(cells: list[str]) -> bool:
    distinct = len(set(cells)) == len(cells)
    return distinct and all(cell.isdigit() or not is_numeral(cell) for cell in cells)


def _holds_units(row: Row, body: Sequence[Row]) -> bool:
    """Whether `row` has words, and no numbers, in the columns where the `body` has numbers."""
    columns = zip(*body[:20], strict=True)
    above = [cell for cell, below in zip(row, columns, strict=False) if any(map(is_numeral, below))]
    words = [cell.strip() for cell in above if not _is_blank(cell) and cell.strip() != "1"]
    dashes = len(above) > 1 and all(cell.strip() == "-" for cell in above)
    return (dashes or bool(words)) and not any(word.lstrip("+-.<>")[:1].isdigit() for word in words)

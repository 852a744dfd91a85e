"""Excel workbooks. A sheet goes through the reader of text, which finds its header and numbers."""

import csv
import io
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from datetime import date
from typing import Any

from deepspat_cli.errors import InputError
from deepspat_cli.io.contents import Contents, most_unpacked, refusing_damage
from deepspat_cli.io.delimited import HEADER_CANDIDATES, read_delimited
from deepspat_cli.io.request import Request

OLD_SIGNATURE = b"\xd0\xcf\x11\xe0"
"""Of .xls files, and of encrypted workbooks."""


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK") and b"xl/workbook" in content


def read_workbook(content: bytes, request: Request) -> Contents:
    import openpyxl

    with refusing_damage(request.path, "an Excel workbook"):
        parts = zipfile.ZipFile(io.BytesIO(content)).infolist()
        if sum(part.file_size for part in parts) > most_unpacked():
            raise InputError(f"{request.path} is too large to unpack here; save it as CSV")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = _ranked_sheets(book, request)
        title = sheets[0]
        rows = list(_rows(book[title]))
    width = max(map(len, rows))
    text = io.StringIO()
    csv.writer(text).writerows(row + [""] * (width - len(row)) for row in rows)
    contents = read_delimited(text.getvalue().encode(), request, unit="row")
    return replace(contents, name=f"{request.path}, sheet '{title}'", tables=sheets)


def _ranked_sheets(book: Any, request: Request) -> tuple[str, ...]:
    hits = {}
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs record a wrong size
        top = list(_rows(sheet, HEADER_CANDIDATES))
        if any(any(row) for row in top):
            hits[sheet.title] = max(map(request.hits, top))
    return request.ranked_tables("sheet", hits)


def _rows(sheet: Any, most: int | None = None) -> Iterator[list[str]]:
    """Each row as text, without the empty cells at its end."""
    for row in sheet.iter_rows(max_row=most, values_only=True):
        cells = [_text(value) for value in row]
        while cells and not cells[-1]:
            cells.pop()
        yield cells


def _text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, date):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, float):
        _, _, decimals = repr(value).partition(".")
        if len(decimals) == 3:
            return f"{value!r}0"  # so that 1.234 cannot be taken for thousands
    return " ".join(str(value).splitlines())

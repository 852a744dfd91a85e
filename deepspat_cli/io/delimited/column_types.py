"""Which columns of a text are numbers: foreseen from its first rows, or found from all of them."""

import contextlib
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from deepspat_cli.io import numerals

FRACTION = re.compile(r" *[+-]?(0|[1-9]\d*)?\.\d+([eE][+-]?\d+)? *")
WHOLE = re.compile(r"0|-?[1-9]\d{0,14}")
"""With no leading zero, and few enough digits for a double to hold."""
IDENTIFIER = r"^[+-]?(0\d+|\d{16,})$|^0[xX]"
"""Digits that would lose something as a number."""
NULLS = sorted(
    {case(word) for word in numerals.NOT_NUMBERS for case in (str.lower, str.title, str.upper)}
)
"""The words for a missing number in each usual case, since Arrow matches them exactly."""
FIRST_CELLS = 100
"""A look at this many spares most columns of words a pass over all their cells."""


def shown_decimal(columns: Iterable[Sequence[str]]) -> str | None:
    """The decimal mark that these first cells show. A comma in any one column settles it."""
    texts = (numerals.cleaned(pa.array(cells, pa.string())) for cells in columns)
    marks = {numerals.decimal_mark(numerals.without_limit_signs(text)) for text in texts}
    if "," in marks:
        return ","
    return "." if "." in marks else None


def foreseen_type(cells: Sequence[str], has_role: bool) -> pa.DataType | None:
    """What a column with these first cells can be parsed as. Unused digits may be identifiers."""
    filled = [cell for cell in cells if cell not in NULLS]
    if not filled or not all(re.match(numerals.PLAIN, cell.strip()) for cell in filled):
        return None
    if any(map(FRACTION.fullmatch, filled)):
        return pa.float64()
    return pa.int64() if has_role and all(map(WHOLE.fullmatch, filled)) else None


def numbers_if_lossless(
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

"""Numbers in text, however they are spelt."""

import contextlib
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from deepspat_cli.data.columns import as_text
from deepspat_cli.data.dataset import Array

BLANKS = ("", "na", "n/a", "nan", "null", "#n/a", "<na>", "nat", "\\n")
"""Missing in any column, in any case."""
NOT_NUMBERS = (*BLANKS, "none", "nil", "missing", "n.a.", "-nan", ".", "..", "?", "-", "--", "---")
"""Missing in a column of numbers or dates."""
FILL_VALUES_FROM = 1e20
"""Numbers of this size are the fill values of model output, such as 1e20 and 9.97e36."""

DASHES = "[\u2212\u2013\u2014]"
"""What word processors put for a minus sign."""
SPACERS = "[ '\u2019\u00a0\u202f\u2009]"
"""Spaces and apostrophes that group thousands."""
PLAIN = r"^[+-]?((\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|(?i:inf|infinity))$"
"""A number as a program writes it."""
EITHER_WAY = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
"""Such as 1,234, which is either a fraction or thousands."""
NUMERAL = re.compile(rf"([+-]|{DASHES})?[.,]?\d([\d.,]|{SPACERS})*([eEdD][+-]?\d+)?")
"""Anything that looks like a number, with either decimal mark."""
BELOW = "<\u2264\u2266\u2a7d\uff1c"
ABOVE = ">\u2265\u2267\u2a7e\uff1e"
"""Less and greater: plain, "or equal" in its three shapes, and the full-width form."""
LIMIT_SIGN = f"^[{BELOW}{ABOVE}]=?[ \u00a0\u202f\u2009]*"
"""What makes a limit of the number after it, as in <0.9 or >= 100."""


def _spelling(mark: str) -> str:
    """The pattern of a number with this decimal mark, and perhaps grouped thousands."""
    other = "," if mark == "." else "[.]"
    # One kind of mark does all the grouping, or else 51 24.183 would be millions and no angle.
    grouped = "|".join(rf"[1-9]\d{{0,2}}({gap}\d{{2,3}})*{gap}\d{{3}}" for gap in (other, SPACERS))
    return rf"^[+-]?((\d+|{grouped})([{mark}]\d*)?|[{mark}]\d+)([eEdD][+-]?\d+)?$"


SPELLINGS = {mark: _spelling(mark) for mark in ".,"}


def cleaned(column: pd.Series | pa.Array, missing: Iterable[float | str] = ()) -> pa.Array:
    """A column as trimmed text, null where it spells a missing number."""
    if isinstance(column, pd.Series):
        column = pa.array(as_text(column))
    if isinstance(column, pa.ChunkedArray):  # as that of a long file, or of several, is
        column = column.combine_chunks()
    text = pc.replace_substring_regex(pc.utf8_trim_whitespace(column), DASHES, "-")
    words = pa.array([*NOT_NUMBERS, *(str(code).strip().lower() for code in missing)], text.type)
    return pc.if_else(pc.is_in(pc.utf8_lower(text), words), None, text)


def parse(text: pa.Array, stated: str | None, shown: str | None) -> tuple[Array, Array]:
    """The number in each cell of cleaned `text` or else NaN, and the cells that read two ways.

    The column's own numbers decide its decimal mark. Where they cannot, the `stated` one does,
    and then the one that the rest of the file has `shown`.
    """
    doubtful = np.zeros(len(text), dtype=bool)
    if "," not in (stated, shown):
        with contextlib.suppress(pa.ArrowInvalid):
            return np.asarray(text.cast(pa.float64())), doubtful
    mark = decimal_mark(text) or stated
    if mark is None:
        mark = shown or "."
        if shown != ".":
            unsure = "." if shown == "," else ","
            doubtful = matches(text, EITHER_WAY) & matches(text, f"[{unsure}]")
    spelt = matches(text, SPELLINGS[mark])
    grouping = "," if mark == "." else "."
    bare = pc.replace_substring_regex(text, f"{SPACERS}|[{grouping}]", "")
    bare = pc.replace_substring(bare, ",", ".")
    bare = pc.replace_substring_regex(bare, "[dD]", "e")  # Fortran's exponent
    return np.asarray(pc.if_else(spelt, bare, None).cast(pa.float64())), doubtful


def decimal_mark(text: pa.Array) -> str | None:
    """The mark that most of the numbers which read only one way have, if there are any."""
    point, comma = matches(text, SPELLINGS["."]), matches(text, SPELLINGS[","])
    points, commas = (point & ~comma).sum(), (comma & ~point).sum()
    if points == commas == 0:
        return None
    return "." if points >= commas else ","


def is_numeral(cell: str) -> bool:
    return bool(NUMERAL.fullmatch(cell.strip()))


def is_numeral_or_limit(cell: str) -> bool:
    return is_numeral(re.sub(LIMIT_SIGN, "", cell.strip()))


def without_limit_signs(text: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(text, LIMIT_SIGN, "")


def matches(text: pa.Array, pattern: str) -> Array:
    return np.asarray(pc.match_substring_regex(text, pattern).fill_null(False))

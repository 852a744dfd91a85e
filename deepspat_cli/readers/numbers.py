"""Columns of numbers, however they are spelt."""

import contextlib
import logging
import re
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from deepspat_cli.data.columns import as_text
from deepspat_cli.data.dataset import Array
from deepspat_cli.readers.source import Source

log = logging.getLogger("deepspat")

BLANKS = ("", "na", "n/a", "nan", "null", "#n/a", "<na>", "nat", "\\n")
"""Missing in any column, in any case."""
NOT_NUMBERS = (*BLANKS, "none", "nil", "missing", "n.a.", "-nan", ".", "..", "?", "-", "--", "---")
"""Missing in a column of numbers or dates."""
LIKELY_CODES = np.array(
    [-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, -999999, -32767, -32768],
)
LARGEST = 1e100
CACHED = 2**15
"""The number of values that stay in the processor's cache for a second pass."""

DASHES = "[\u2212\u2013\u2014]"
SPACERS = "[ '\u2019\u00a0\u202f\u2009]"
PLAIN = r"^[+-]?((\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|(?i:inf|infinity))$"
EITHER_WAY = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
NUMERAL = re.compile(rf"([+-]|{DASHES})?[.,]?\d([\d.,]|{SPACERS})*([eEdD][+-]?\d+)?")


def _spelling(mark: str) -> str:
    """The pattern of a number with this decimal mark, and perhaps grouped thousands."""
    other = "," if mark == "." else "[.]"
    grouped = rf"[1-9]\d{{0,2}}(({other}|{SPACERS})\d{{2,3}})*({other}|{SPACERS})\d{{3}}"
    return rf"^[+-]?((\d+|{grouped})([{mark}]\d*)?|[{mark}]\d+)([eEdD][+-]?\d+)?$"


SPELLINGS = {mark: _spelling(mark) for mark in ".,"}


def read_numbers(source: Source, name: str) -> Array:
    """[rows]: a column as floats, with NaN where a value is missing."""
    column = source.frame[name]
    if column.dtype.kind in "biuf":
        values = column.to_numpy(float, na_value=np.nan)
    else:
        text = cleaned(column, source.options.missing)
        values, doubtful = parse(text, source.options.decimal, source.decimal)
        source.refuse(
            name, doubtful, 'could be a decimal or thousands; set data.decimal to "." or ","'
        )
        source.refuse(
            name,
            np.isnan(values) & np.asarray(text.is_valid()),
            "is not a number; correct it, or list it in data.missing",
        )
    for code in numeric_codes(source.options.missing):
        values = np.where(_is_code(values, code), np.nan, values)
    low, high = extent(values)
    if max(-low, high) > LARGEST:
        source.refuse(
            name,
            np.abs(values) > LARGEST,
            "is infinite or too large; correct it, or list it in data.missing",
        )
    return values


def likely_codes(values: Array) -> Iterator[float]:
    """The least or greatest value, if it is a usual code for missing and stands apart."""
    for end in sorted(set(extent(values))):
        usual = np.isclose(end, [*LIKELY_CODES, *-LIKELY_CODES[3:]], rtol=1e-7).any()
        if usual or abs(end) >= 1e20:
            low, high = extent(values[values != end])
            if max(low - end, end - high) > (high - low) / 2:
                yield end


def warn_of_codes(source: Source, name: str, values: Array) -> None:
    for code in likely_codes(values):
        log.warning(
            f"{source.name}: column '{name}' has {code:.7g} in {(values == code).sum():,} "
            f"of its rows; if that means missing, set data.missing: [{code:.7g}]"
        )


def extent(values: Array) -> tuple[float, float]:
    """The least and greatest of the values that are not NaN, or NaN if there are none."""
    low = high = np.nan
    for start in range(0, len(values), CACHED):
        part = np.ascontiguousarray(values[start : start + CACHED])
        low, high = np.fmin.reduce(part, initial=low), np.fmax.reduce(part, initial=high)
    return float(low), float(high)


def numeric_codes(missing: Iterable[float | str]) -> list[float]:
    return [float(code) for code in missing if re.match(PLAIN, str(code))]


def cleaned(column: pd.Series | pa.Array, missing: Iterable[float | str] = ()) -> pa.Array:
    """A column as trimmed text, null where it spells a missing number."""
    if isinstance(column, pd.Series):
        column = pa.array(as_text(column))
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
            doubtful = _matches(text, EITHER_WAY) & _matches(text, f"[{unsure}]")
    spelt = _matches(text, SPELLINGS[mark])
    bare = pc.replace_substring_regex(text, f"{SPACERS}|[{',' if mark == '.' else '.'}]", "")
    bare = pc.replace_substring_regex(pc.replace_substring(bare, ",", "."), "[dD]", "e")
    return np.asarray(pc.if_else(spelt, bare, None).cast(pa.float64())), doubtful


def decimal_mark(text: pa.Array) -> str | None:
    """The mark that most of the numbers which read only one way have, if there are any."""
    point, comma = (_matches(text, pattern) for pattern in SPELLINGS.values())
    points, commas = (point & ~comma).sum(), (comma & ~point).sum()
    if points == commas == 0:
        return None
    return "." if points >= commas else ","


def is_numeral(cell: str) -> bool:
    return bool(NUMERAL.fullmatch(cell.strip()))


def _matches(text: pa.Array, pattern: str) -> Array:
    return np.asarray(pc.match_substring_regex(text, pattern).fill_null(False))


def _is_code(values: Array, code: float) -> Array:
    """Equal to `code`, even after a passage through single precision."""
    if abs(code) >= 1e20:
        return np.isclose(values, code, rtol=1e-6)
    return (values == code) | (values == float(np.float32(code)))

"""Numbers that look like codes for a missing value, and that `data.missing` does not list."""

import json
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.errors import log
from deepspat_cli.io.numerals import FILL_VALUES_FROM
from deepspat_cli.options import suggest
from deepspat_cli.readers.numbers import extent, is_code
from deepspat_cli.readers.options import Code, Codes, Data, names_column
from deepspat_cli.readers.source import Source

LONG_CODE = re.compile(
    r"-99|-?(9\.99+|99\.9+|999+[0-8]?(\.9+)?|8888+(\.8+)?|7777+|6999|3276[78]|65535|214748364[78])"
)
"""Seldom a measurement."""
SHORT_CODE = re.compile(r"-1|-?(9|9\.9|99|777|888)|255")
"""Often a measurement, so more is asked of the evidence."""
LONG_GAP, SHORT_GAP = 0.5, 5.0
"""The gap that sets a code apart by itself, in ranges of the other values."""
NEIGHBOURS = 10
"""The number of distinct values that show how closely a column's tail is filled."""
REPEATED = 3
"""Rows."""


class LikelyCode(NamedTuple):
    column: str
    """As the spec names it."""
    value: float
    message: str


def likely_codes(values: Array) -> list[float]:
    """The usual codes at either end of `values` that stand apart from the other values."""
    if not any(map(_is_usual, extent(values))):
        return []
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    first, last = 0, len(distinct) - 1
    while first < last and distinct[first] < 0 and _is_usual(distinct[first]):
        first += 1
    while first < last and _is_usual(distinct[last]):
        last -= 1
    while first < last and _is_long(distinct[first]):  # such as 999.9 among pressures
        first += 1
    # From the inside out, so that one code does not hide another.
    while first > 0 and not _stands_apart(distinct[first - 1 : last + 1], counts[first - 1]):
        first -= 1
    for beyond in range(last + 1, len(distinct)):
        if _stands_apart(distinct[first : beyond + 1][::-1], counts[beyond]):
            break
        last = beyond
    return [_as_written(code) for code in (*distinct[:first], *distinct[last + 1 :])]


def _stands_apart(ordered: Array, count: int) -> bool:
    """Whether the first of the distinct values, which is in `count` rows, is not of the rest.

    It is far from them; or it recurs, well beyond their tail; or it alone is negative.
    """
    code, rest = ordered[0], ordered[1:]
    gap, is_long = abs(code - rest[0]), _is_long(code)
    if not is_long and (len(rest) < 3 or (code == -1 and count < REPEATED)):
        return False
    if gap > (LONG_GAP if is_long else SHORT_GAP) * np.ptp(rest):
        return True
    if count >= REPEATED and gap > np.ptp(rest[:NEIGHBOURS]):
        return True
    is_next_step = np.isclose(gap, abs(rest[0] - rest[1]))  # as on a coarse grid
    return bool(code < 0 <= rest[0] and not is_next_step)


def _is_usual(value: float) -> bool:
    return _is_long(value) or bool(SHORT_CODE.fullmatch(f"{value:.7g}"))


def _is_long(value: float) -> bool:
    if not np.isfinite(value):
        return False
    return abs(value) >= FILL_VALUES_FROM or bool(LONG_CODE.fullmatch(str(_as_written(value))))


def _as_written(value: float) -> int | float:
    """Without the digits that single precision adds."""
    is_whole = value % 1 == 0 and abs(value) < 2**53
    return int(value) if is_whole else float(f"{value:.7g}")


def with_codes(
    options: Data, likely: Mapping[str, list[float]], columns: Mapping[str, Array]
) -> Codes:
    """`data.missing` with the codes that are `likely` in some of the `columns`.

    It goes by column if a code of one is an ordinary value of another.
    """
    codes = sorted({code for listed in likely.values() for code in listed})
    clashes = any(
        is_code(values, code).any()
        for name, values in columns.items()
        for code in codes
        if code not in likely.get(name, ())
    )
    if isinstance(options.missing, list) and not clashes:
        return [*options.missing, *codes]
    stated = options.missing if isinstance(options.missing, dict) else columns
    by_column: dict[str, list[Code]] = {
        name: [*options.missing_in(name), *likely.get(name, ())] for name in (*stated, *likely)
    }
    return {name: listed for name, listed in by_column.items() if listed}


def warn_of_codes(source: Source, columns: Mapping[str, Array]) -> list[LikelyCode]:
    """Gives the codes of which it has warned."""
    likely = {name: likely_codes(values) for name, values in columns.items()}
    cure = json.dumps(with_codes(source.options, likely, columns), ensure_ascii=False)
    warned = []
    for name, codes in likely.items():
        for code in codes:
            message = (
                f"column '{name}' has {code} in {is_code(columns[name], code).sum():,} of its "
                f"rows; if that means missing, set data.missing: {cure}"
            )
            log.warning(f"{source.name}: {message}")
            warned.append(LikelyCode(name, code, message))
    return warned


def warn_of_unused_keys(source: Source) -> None:
    """Under a misspelt column in `data.missing`, the codes would be used as measurements."""
    missing, columns = source.options.missing, list(source.frame)
    for key in missing if isinstance(missing, dict) else ():
        if not any(names_column(key, column) for column in columns):
            log.warning(
                f"{source.name}: data.missing names '{key}', but no such column is read; "
                f"{suggest(key, columns)}"
            )

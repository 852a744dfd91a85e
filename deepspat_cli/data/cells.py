"""How a value is written in a table or a message, on the terminal and in the report alike."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

MOST_NAMED = 5
"""Rows or features whose numbers a message gives."""


def cell(value: Any) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if pd.api.types.is_bool(value):
        return "yes" if value else "no"
    if pd.api.types.is_float(value):
        return f"{value:.1f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"
    return str(value)


def facts(values: dict[str, Any]) -> pd.DataFrame:
    """A table of names and values."""
    return pd.DataFrame({"fact": list(values), "value": map(cell, values.values())})


def counted(count: int, noun: str) -> str:
    """Such as "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def span(points: Any) -> str:
    """Of `points` [N, D], such as "0 to 10 by 5 to 8"."""
    return " by ".join(f"{axis.min():.7g} to {axis.max():.7g}" for axis in points.T)


def by_reason(counts: Mapping[str, int]) -> str:
    """Such as "3 (no response), 1,200 (outside the mask)"."""
    return ", ".join(f"{count:,} ({why})" for why, count in counts.items())


def those_that_have(noun: str, numbers: Sequence[object], count: int) -> str:
    """Such as "row 3 has" or "rows 3, 8 have". `numbers` are those of the first of `count`."""
    if count == 1:
        return f"{noun} {numbers[0]} has"
    more = f" and {count - MOST_NAMED:,} more" if count > MOST_NAMED else ""
    return f"{noun}s {', '.join(map(str, numbers[:MOST_NAMED]))}{more} have"

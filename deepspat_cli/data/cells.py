"""How a value is written in a table, on the terminal and in the report alike."""

from typing import Any

import pandas as pd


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

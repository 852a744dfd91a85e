"""Columns of numbers, and the codes that stand for a missing one."""

import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from deepspat_cli.data.dataset import Array
from deepspat_cli.io.numerals import FILL_VALUES_FROM, LIMIT_SIGN, PLAIN, cleaned, matches, parse
from deepspat_cli.readers.angles import NO_AXIS, parse_angles
from deepspat_cli.readers.source import Source

LARGEST = 1e100
"""Leaves room to square and sum values without overflow."""
CACHED = 2**15
"""The number of values that stay in the processor's cache for a second pass."""
NO_COORDINATE = (
    "is not a number, nor an angle such as 51\u00b024'11\"N; correct it, or list it in data.missing"
)


def read_numbers(source: Source, name: str) -> Array:
    """[rows]: a column as floats, with NaN where a value is missing."""
    column = source.frame[name]
    if column.dtype.kind in "biuf":
        values = column.to_numpy(float, na_value=np.nan)
    else:
        text = cleaned(column, source.options.missing_in(name))
        values, doubtful = parse(text, source.options.decimal, source.decimal)
        unread = np.isnan(values) & np.asarray(text.is_valid())
        if unread.any():
            _refuse_limits(source, name, text)
        if unread.any() and source.options.plane_axis(name) is not None:
            values = np.where(unread, _read_angles(source, name, text, unread), values)
            unread &= np.isnan(values)
            source.refuse(name, unread, NO_COORDINATE)
        refuse_unread(source, name, doubtful, unread)
    values = without_codes(values, source.options.missing_in(name))
    refuse_too_large(source, name, values)
    return values


def refuse_unread(source: Source, name: str, doubtful: Array, unread: Array) -> None:
    """Refuse the cells that are numbers in two ways, and those that are in none."""
    source.refuse(name, doubtful, 'could be a decimal or thousands; set data.decimal to "." or ","')
    source.refuse(name, unread, "is not a number; correct it, or list it in data.missing")


def refuse_too_large(source: Source, name: str, values: Array) -> None:
    low, high = extent(values)
    if max(-low, high) > LARGEST:
        problem = "is infinite or too large; correct it, or list it in data.missing"
        source.refuse(name, np.abs(values) > LARGEST, problem)


def without_codes(values: Array, missing: Iterable[float | str]) -> Array:
    """`values` with NaN for each of the numbers among `missing`."""
    for code in missing:
        if re.match(PLAIN, str(code)):
            values = np.where(is_code(values, float(code)), np.nan, values)
    return values


def extent(values: Array) -> tuple[float, float]:
    """The least and greatest of the values that are not NaN, or NaN if there are none."""
    low = high = np.nan
    for start in range(0, len(values), CACHED):
        part = np.ascontiguousarray(values[start : start + CACHED])
        low, high = np.fmin.reduce(part, initial=low), np.fmax.reduce(part, initial=high)
    return float(low), float(high)


def _read_angles(source: Source, name: str, text: pa.Array, unread: Array) -> Array:
    options = source.options
    degrees, axes = parse_angles(text, packed=options.geographic)
    if unread.sum() < (len(text) - text.null_count) / 2:  # among decimals, 12 5 is a slip
        degrees[matches(text, r"^[\d\s.,+-]*$")] = np.nan
    marked = (axes != NO_AXIS) & ~np.isnan(degrees)
    if marked.any():
        axis = options.plane_axis(name) if options.geographic else np.median(axes[marked]).round()
        source.refuse(
            name,
            marked & (axes != axis),
            f"is a {'longitude' if axis else 'latitude'}, unlike this coordinate; correct it, "
            "or give data.coords as [longitude, latitude]",
        )
    return degrees


def has_angles(source: Source, name: str) -> bool:
    """Whether a column that reads as coordinates has cells that are not plain numbers."""
    if source.frame[name].dtype.kind in "biuf":
        return False
    text = cleaned(source.frame[name], source.options.missing_in(name))
    values, _ = parse(text, source.options.decimal, source.decimal)
    return bool(np.isnan(values).sum() > text.null_count)


def _refuse_limits(source: Source, name: str, text: pa.Array) -> None:
    cure = "write a number, or list it in data.missing"
    if name in source.options.covariates:
        cure += "; if the cells are classes, name the column in data.factors"
    limits = matches(text, LIMIT_SIGN) & matches(text, r"\d")
    source.refuse(name, limits, f"is a limit, and only a response can be censored; {cure}")


def is_code(values: Array, code: float) -> Array:
    """Equal to `code`, even after a passage through single precision."""
    if abs(code) >= FILL_VALUES_FROM:
        return np.isclose(values, code, rtol=1e-6)
    return (values == code) | (values == float(np.float32(code)))

"""Columns of responses, whose cells may be censored: known only to lie beyond a limit.

The wide layout has a column of the response for each replicate.
"""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from deepspat_cli.data.columns import as_text, free_name
from deepspat_cli.data.dataset import Array
from deepspat_cli.errors import InputError
from deepspat_cli.io import numerals
from deepspat_cli.io.request import Request
from deepspat_cli.readers import numbers
from deepspat_cli.readers.source import Source

NO_LIMIT = (
    rf"(?i)^([{numerals.BELOW}{numerals.ABOVE}]\D*|n[./]?[dq]\.?|b\.?[dq]\.?l\.?|b?lo[dq]|mdl"
    r"|not detected|non-? ?detect(ed)?|below \D*)$"
)
"""How laboratories say that a value is censored without saying where, such as <LOD or ND."""
TRUE, FALSE = "^(?i:true|t|yes|y|present)$", "^(?i:false|f|no|n|absent)$"


class Response(NamedTuple):
    values: Array
    """[rows]: the measurement, or the limit of a censored cell. NaN where it is missing."""
    censoring: Array
    """[rows]: as `Dataset.censoring`."""

    def measured(self) -> Array:
        """The values that are not limits."""
        return self.values[self.censoring == 0]


def read_response(source: Source, name: str) -> Response:
    column = source.frame[name]
    censoring = np.zeros(len(column), dtype=np.int8)
    if column.dtype.kind in "biuf":
        return Response(numbers.read_numbers(source, name), censoring)

    text = numerals.cleaned(column, source.options.missing_in(name))
    if (truths := _truth_values(text)) is not None:
        return Response(truths, censoring)
    source.refuse(
        name,
        numerals.matches(text, NO_LIMIT),
        "gives no limit; write the limit, as in <0.9, or list it in data.missing",
    )
    censoring[numerals.matches(text, f"^[{numerals.BELOW}]")] = -1
    censoring[numerals.matches(text, f"^[{numerals.ABOVE}]")] = 1
    censored = censoring != 0
    if not censored.any():
        return Response(numbers.read_numbers(source, name), censoring)

    values, doubtful = _parse(source, text, censored)
    numbers.refuse_unread(source, name, doubtful, np.isnan(values) & np.asarray(text.is_valid()))
    values[~censored] = numbers.without_codes(values[~censored], source.options.missing_in(name))
    numbers.refuse_too_large(source, name, values)
    return Response(values, censoring)


def has_limits(source: Source, name: str) -> bool:
    column = source.frame[name]
    if column.dtype.kind in "biuf":
        return False
    return bool(numerals.matches(numerals.cleaned(column), numerals.LIMIT_SIGN).any())


def holds_truths(source: Source, name: str) -> bool:
    column = source.frame[name]
    return column.dtype.kind == "b" or _truth_values(numerals.cleaned(column)) is not None


def _truth_values(text: pa.Array) -> Array | None:
    """Ones and zeros, if every cell that has a value is one of the words for them."""
    present = np.asarray(text.is_valid())
    if not present.any() or not re.match(f"{TRUE}|{FALSE}", text[int(present.argmax())].as_py()):
        return None
    ones, zeros = numerals.matches(text, TRUE), numerals.matches(text, FALSE)
    return np.where(present, ones, np.nan) if np.all(ones | zeros | ~present) else None


def _parse(source: Source, text: pa.Array, censored: Array) -> tuple[Array, Array]:
    """As `numerals.parse`, for the limits and the measurements apart.

    Their decimal marks can differ: a workbook stores a number, but keeps "<0,9" as it was typed.
    Where one kind of cell does not show its mark, the other's counts.
    """
    limits = numerals.without_limit_signs(pc.filter(text, censored))
    measured = pc.filter(text, ~censored)
    values, doubtful = np.empty(len(text)), np.empty(len(text), dtype=bool)
    for rows, cells, others in ((censored, limits, measured), (~censored, measured, limits)):
        shown = numerals.decimal_mark(others) or source.decimal
        values[rows], doubtful[rows] = numerals.parse(cells, source.options.decimal, shown)
    return values, doubtful


def melt(source: Source, request: Request) -> tuple[Source, str, str, Response]:
    """A wide table in the long layout, the names of its response and replicate, and the response.

    That is read from the file's own columns, so that a fault is reported in its place.
    """
    columns = request.matching(list(source.frame.columns))
    others = source.frame.drop(columns=columns)
    replicate = source.options.replicate or free_name("replicate", others.columns)
    if replicate in others:
        raise InputError(
            f"{source.name} has a column '{replicate}', but in the wide layout data.replicate is a "
            "new name for the response columns' labels; choose another"
        )
    stem = re.sub(r"\[.*?\]|[*?]", "", str(request.pattern)).strip("_.- ")
    taken = [*others.columns, replicate]
    response = stem if stem and stem not in taken else free_name("value", taken)

    long = replace(source, frame=others, grid=None).repeated(len(columns))
    frame, codes = long.frame, np.repeat(np.arange(len(columns)), len(others))
    frame[replicate] = pd.Categorical.from_codes(codes, columns)
    values, censoring = zip(*(read_response(source, name) for name in columns), strict=True)
    stacked = Response(np.concatenate(values), np.concatenate(censoring))
    if stacked.censoring.any():  # as numbers, limits would pass for measurements in the outputs
        as_written = [as_text(source.frame[name]) for name in columns]
        frame[response] = pd.concat(as_written, ignore_index=True)
    else:
        frame[response] = stacked.values
    units = {response: source.units[columns[0]]} if columns[0] in source.units else {}
    return replace(long, units=source.units | units), response, replicate, stacked

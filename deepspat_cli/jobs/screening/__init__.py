"""Values that would mislead a fit: copies of other rows, and wild ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.jobs.screening import repeats, wild_values
from deepspat_cli.models.base import Finding
from deepspat_cli.readers import Table
from deepspat_cli.readers.missing_codes import LikelyCode
from deepspat_cli.readers.numbers import is_code
from deepspat_cli.spec import Spec

NAMED = 5
"""The most rows whose numbers a message gives."""


class Screened(NamedTuple):
    table: Table
    findings: list[Finding]
    of_codes: Sequence[Finding] = ()
    """For the verdict alone, since the reader has warned of these."""


def screened(table: Table, spec: Spec, name: str, fitted: Dataset | None = None) -> Screened:
    """The `table` of the file `name`, without the values that are not to be used.

    fitted: the rows that these are to join. They are judged together, and all of those stay.
    """
    found = Screened(table, [])
    if table.data.partner is not None:
        return found
    if spec.data.repeats != "keep":
        found = _without_copies(found, spec, name, fitted)
    if spec.data.outliers != "keep":
        found = _without_wild_values(found, spec, name, fitted)
        of_codes = [_of_code(code, found.table, spec, name) for code in table.codes]
        found = found._replace(of_codes=of_codes)
    return found


def _without_copies(so_far: Screened, spec: Spec, name: str, fitted: Dataset | None) -> Screened:
    table = so_far.table
    data, first = _joined(fitted, table)
    copies = repeats.copies(data, always=spec.data.repeats == "drop")[first:]
    if not copies.any():
        return so_far
    rows = np.logical_or.reduce(copies, axis=1)
    text = (
        f"In {name}, {_numbers(table, rows)} the same place, time and value as "
        f"{'a fitted or ' * (fitted is not None)}an earlier row. Copies would pass for "
        "measurements without noise, so each value counts once. If they are separate "
        "measurements, set `data.repeats: keep`."
    )
    finding = Finding(text, doubtful=spec.data.repeats == "auto")
    return Screened(_without(table, copies, "repeated"), [*so_far.findings, finding])


def _without_wild_values(
    so_far: Screened, spec: Spec, name: str, fitted: Dataset | None
) -> Screened:
    table, findings = so_far.table, list(so_far.findings)
    data, first = _joined(fitted, table)
    has_wild_covariate = np.zeros(len(data), dtype=bool)
    for column, values in data.numeric_covariates().items():
        wild = wild_values.among(values)
        has_wild_covariate |= wild
        if (unnamed := wild & ~_are_codes(table, column, values))[first:].any():
            text = _described(table, name, column, values, unnamed, wild)
            findings.append(
                Finding.doubt(
                    f"{text} Such a value all but sets its coefficient. Correct it or list it in "
                    "data.missing or, if it is right, use the covariate's logarithm or set "
                    "`data.outliers: keep`."
                )
            )
    unused, are_codes = np.zeros((2, *data.values.shape), dtype=bool)
    for p, column in enumerate(data.encoding.responses):
        if not (wild := wild_values.of_response(data, p))[first:].any():
            continue
        if spec.data.outliers == "drop":
            unused[:, p] = wild
        elif spec.model.is_swayed_by_wild_values():
            unused[:, p] = wild & ~has_wild_covariate & ~wild_values.corroborated(data, p, wild)
        are_codes[:, p] = _are_codes(table, spec.data.responses[p], data.values[:, p])
        unnamed = wild & ~are_codes[:, p]
        for outcome, rows in {
            _LEFT_OUT: unnamed & unused[:, p],
            _KEPT: unnamed & ~unused[:, p],
        }.items():
            if rows[first:].any():
                text = _described(table, name, column, data.values[:, p], rows, wild)
                findings.append(Finding(f"{text} {outcome}", spec.data.outliers == "auto"))
    are_all_codes = are_codes[unused].all()
    reason = "likely code for missing" if are_all_codes else "wild value"
    return Screened(_without(table, unused[first:], reason), findings)


_LEFT_OUT = (
    "Such a value would distort the whole map, so it is left out. Correct it or list it in "
    "data.missing or, if it is right, set `data.outliers: keep` and try `model.family: student_t`."
)
_KEPT = (
    "Such a value is used, and may sway the results. Correct it, list it in data.missing or set "
    "`data.outliers: drop`; if it is right, set `data.outliers: keep`."
)


def _are_codes(table: Table, column: str, values: Array) -> Array:
    found = np.zeros(len(values), dtype=bool)
    for code in table.codes:
        if code.column == column:
            found |= is_code(values, code.value)
    return found


def _of_code(code: LikelyCode, table: Table, spec: Spec, name: str) -> Finding:
    """What has become of the `code` in the screened `table`."""
    responses = dict(zip(spec.data.responses, table.data.values.T, strict=True))
    if code.column in responses and not is_code(responses[code.column], code.value).any():
        outcome = "It is far from all other values, so it is left out"
    else:
        outcome = "Until then it is used as a measurement"
    return Finding.doubt(
        f"In {name}, {code.message}. {outcome}. If it is right, set `data.outliers: keep`."
    )


def _joined(fitted: Dataset | None, table: Table) -> tuple[Dataset, int]:
    """All the rows, and where those of the `table` begin."""
    return (table.data, 0) if fitted is None else (fitted.followed_by(table.data), len(fitted))


def _described(
    table: Table, name: str, column: str, values: Array, rows: Array, wild: Array
) -> str:
    """The masks `rows` and `wild` are over `values`, whose last are those of the `table`."""
    rest, own = values[~wild], slice(-len(table.data), None)
    shown = ", ".join(f"{value:.7g}" for value in np.unique(values[own][rows[own]])[:NAMED])
    return (
        f"In {name}, {_numbers(table, rows[own])} a wild value of '{column}': {shown}, where the "
        f"others lie from {np.nanmin(rest):.4g} to {np.nanmax(rest):.4g}."
    )


def _numbers(table: Table, rows: Array) -> str:
    """Such as "rows 3, 8 have", for a mask of the kept `rows`."""
    count, numbers = int(rows.sum()), table.row_numbers(np.flatnonzero(rows)[:NAMED])
    if count == 1:
        return f"row {numbers[0]} has"
    more = f" and {count - NAMED:,} more" * (count > NAMED)
    return f"rows {', '.join(numbers)}{more} have"


def _without(table: Table, unused: Array, reason: str) -> Table:
    """A row stays if any of its values [N, P] does."""
    if not unused.any():
        return table
    data = table.data
    values = np.where(unused, np.nan, data.values)
    censoring = None if data.censoring is None else np.where(unused, np.int8(0), data.censoring)
    emptied = replace(table, data=replace(data, values=values, censoring=censoring))
    return emptied.keeping(np.logical_or.reduce(np.isfinite(values), axis=1), reason)

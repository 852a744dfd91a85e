"""Values that would mislead a fit: copies of other rows, and wild ones."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from deepspat_cli.data.cells import MOST_NAMED, those_that_have
from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.jobs.screening import repeats, wild_values
from deepspat_cli.models.base import Finding
from deepspat_cli.readers import Table
from deepspat_cli.readers.missing_codes import LikelyCode
from deepspat_cli.readers.numbers import is_code
from deepspat_cli.spec import Spec

REPEATED, WILD, CODE = "repeated", "wild value", "likely code for missing"
REASONS = frozenset([REPEATED, WILD, CODE])
"""For which it leaves rows out."""


class Screened(NamedTuple):
    table: Table
    findings: list[Finding]
    of_codes: Sequence[Finding] = ()
    """For the verdict alone, since the reader has warned of these."""


def screened(table: Table, spec: Spec, name: str, fitted: Dataset | None = None) -> Screened:
    """The `table` of the file `name`, without the values that are not to be used.

    fitted: the rows that these are to join. They are judged together, and all of those stay.
    """
    if table.data.partner is not None:
        return Screened(table, [])
    findings: list[Finding] = []
    if spec.data.repeats != "keep":
        table, findings = _without_copies(table, spec, name, fitted)
    if spec.data.outliers == "keep":
        return Screened(table, findings)
    table, of_wild_values = _without_wild_values(table, spec, name, fitted)
    of_codes = [_of_code(code, table, spec, name) for code in table.codes]
    return Screened(table, findings + of_wild_values, of_codes)


def of_test_rows(test: Table, fitted: Dataset, name: str) -> list[Finding]:
    """They are scored as they are, but those that were fitted too are not held out."""
    if fitted.partner is not None:
        return []
    copies = repeats.copies(fitted.followed_by(test.data), always=False)[len(fitted) :]
    rows = np.logical_or.reduce(copies & ~repeats.copies(test.data, always=True), axis=1)
    text = (
        "the same place, time and value as a fitted row. They are not held out, and so flatter "
        "the scores; remove them from one of the two files."
    )
    return [Finding.doubt(f"In {name}, {_numbers(test, rows)} {text}")] if rows.any() else []


def _without_copies(
    table: Table, spec: Spec, name: str, fitted: Dataset | None
) -> tuple[Table, list[Finding]]:
    data, first = _joined(fitted, table)
    copies = repeats.copies(data, always=spec.data.repeats == "drop")[first:]
    if not copies.any():
        return table, []
    rows = np.logical_or.reduce(copies, axis=1)
    text = (
        f"In {name}, {_numbers(table, rows)} the same place, time and value as "
        f"{'a fitted or ' * (fitted is not None)}an earlier row. Copies would pass for "
        "measurements without noise, so each value counts once. If they are separate "
        "measurements, set `data.repeats: keep`."
    )
    return _without(table, copies, REPEATED), [Finding(text, doubtful=spec.data.repeats == "auto")]


def _without_wild_values(
    table: Table, spec: Spec, name: str, fitted: Dataset | None
) -> tuple[Table, list[Finding]]:
    findings = []
    data, first = _joined(fitted, table)

    def tell(column: str, values: Array, rows: Array, wild: Array, outcome: str) -> None:
        """Codes for a missing value have a finding of their own."""
        if (rows := rows & ~_are_codes(table, column, values))[first:].any():
            text = f"{_described(table, name, column, values, rows, wild)} {outcome}"
            findings.append(Finding(text, doubtful=spec.data.outliers == "auto"))

    has_wild_covariate = np.zeros(len(data), dtype=bool)
    for column, values in data.numeric_covariates().items():
        wild = wild_values.among(values)
        has_wild_covariate |= wild
        tell(column, values, wild, wild, _OF_COVARIATE)

    unused, are_all_codes = np.zeros(data.values.shape, dtype=bool), True
    for p, (column, values) in enumerate(zip(data.encoding.responses, data.values.T, strict=True)):
        named, is_slip = _wild_responses(data, p, spec)
        are_codes = _are_codes(table, column, values)
        if spec.data.outliers == "drop":
            unused[:, p] = named
        else:  # the rows of --given are few and chosen, and only a refit could change the spec
            unused[:, p] = is_slip & ~has_wild_covariate & (fitted is None or are_codes)
        are_all_codes &= bool(are_codes[unused[:, p]].all())
        tell(column, values, unused[:, p], named, _left_out(data))
        tell(column, values, named & ~unused[:, p], named, _KEPT if fitted is None else _GIVEN)
        if spec.model.is_swayed_by_wild_values() and not named.any():
            group = wild_values.second_population(data, p)
            tell(column, values, group, group, _GROUP)
    return _without(table, unused[first:], CODE if are_all_codes else WILD), findings


def _wild_responses(data: Dataset, response: int, spec: Spec) -> tuple[Array, Array]:
    """[N] each: the values to name, and those among them that are surely slips."""
    wild = wild_values.of_response(data, response)
    if not spec.model.is_swayed_by_wild_values():
        return wild, np.zeros(len(data), dtype=bool)
    wild |= wild_values.among_neighbours(data, response)
    named = wild | wild_values.of_response(data, response, significance=1.0)
    return named, wild & ~wild_values.corroborated(data, response, wild)


def _left_out(data: Dataset) -> str:
    suits_a_family = data.values.shape[1] == 1 and data.censoring is None and data.error_sd is None
    return (
        "Such a value would distort the whole map, so it is left out. Correct it or list it in "
        "data.missing or, if it is right, set `data.outliers: keep`"
        f"{' and try `model.family: student_t`' * suits_a_family}."
    )


_OF_COVARIATE = (
    "Such a value all but sets its coefficient. Correct it or list it in data.missing or, if it is "
    "right, use the covariate's logarithm or set `data.outliers: keep`."
)
_GROUP = (
    "They are a group of their own, as codes for a missing value or another unit would make, and "
    "are used. Correct them or list them in data.missing; if they are right, add a covariate that "
    "tells the groups apart or set `data.outliers: keep`."
)
_KEPT = (
    "Such a value is used, and may sway the results. Correct it, list it in data.missing or set "
    "`data.outliers: drop`; if it is right, set `data.outliers: keep`."
)
_GIVEN = "Such a value is used, and may sway the results. If it is a slip, correct it."


def _are_codes(table: Table, column: str, values: Array) -> Array:
    are_codes = np.zeros(len(values), dtype=bool)
    for code in table.codes:
        if code.column == column:
            are_codes |= is_code(values, code.value)
    return are_codes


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
    rest, in_table = values[~wild], slice(-len(table.data), None)
    shown = ", ".join(
        f"{value:.7g}" for value in np.unique(values[in_table][rows[in_table]])[:MOST_NAMED]
    )
    effort = table.data.encoding.effort
    what = f"'{column}'"
    if effort and column in table.data.encoding.responses:
        what += f" for its '{effort.column}'"
    return (
        f"In {name}, {_numbers(table, rows[in_table])} a wild value of {what}: {shown}, where the "
        f"others lie from {np.nanmin(rest):.4g} to {np.nanmax(rest):.4g}."
    )


def _numbers(table: Table, rows: Array) -> str:
    """Such as "rows 3, 8 have", for a mask of the kept `rows`."""
    numbers = table.row_numbers(np.flatnonzero(rows)[:MOST_NAMED])
    return those_that_have("row", numbers, int(rows.sum()))


def _without(table: Table, unused: Array, reason: str) -> Table:
    """A row stays if any of its values [N, P] does."""
    if not unused.any():
        return table
    data = table.data
    values = np.where(unused, np.nan, data.values)
    censoring = None if data.censoring is None else np.where(unused, np.int8(0), data.censoring)
    emptied = replace(table, data=replace(data, values=values, censoring=censoring))
    return emptied.keeping(np.logical_or.reduce(np.isfinite(values), axis=1), reason)

"""--total: the rows to sum, the weight of each, and the layers that each get a total."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from deepspat_cli.data.cells import by_reason, counted
from deepspat_cli.data.dataset import Array, Dataset, Encoding, distinct, groups
from deepspat_cli.errors import InputError, log
from deepspat_cli.jobs.layers import Labels, layer_numbers, title
from deepspat_cli.jobs.run_targets import rows_for
from deepspat_cli.jobs.targets import Targets, warn_of_new_replicates
from deepspat_cli.models.base import Fitted
from deepspat_cli.options import suggest
from deepspat_cli.readers import Data, Rasters, Supplied, Table, time_labels
from deepspat_cli.readers.labels import in_order, label, listed, not_fitted, only_fitted_levels
from deepspat_cli.runs.run import Run

LEAST_REPEATED = 0.9
"""The share of the places that each value of a covariate has, if the targets are copied for it."""


class SummedRows(NamedTuple):
    data: Dataset
    """With one unit of any effort."""
    weights: Array  # [N]
    layers: list[tuple[Labels, Array]]
    """In the order of the times, each with the numbers of its rows whose weight is positive."""

    @classmethod
    def read(
        cls, run: Run, fitted: Fitted, targets: Targets, weight: str | float | None
    ) -> SummedRows:
        encoding, supplied = fitted.encoding, targets.supplied()
        _check_surveyed(encoding, supplied)
        if weight is not None:
            encoding = _without_effort(encoding, supplied)
        defaults = _defaults(fitted, run.spec.data, targets)
        numbers = [weight] if isinstance(weight, str) else []
        table = rows_for(
            run, fitted, targets._replace(defaults=defaults, numbers=numbers), encoding
        )
        assert table
        subject = str(targets.files[0]) if targets.files else "the grid"
        weights = table.data.efforts if weight is None else _weights(table, weight, subject)
        layers = _layers(table, supplied, weights)

        for name in table.defaulted:
            log.info(
                f"{subject} has no '{name}', so there is a total for each of its "
                f"{counted(len(defaults[name]), 'fitted value')}"
            )
        effort = fitted.encoding.effort
        if effort and effort.column in table.frame and weight not in (None, effort.column):
            log.warning(
                f"--weight takes the place of the {effort.key}, so the column "
                f"'{effort.column}' is not used; to count both, weigh by their product"
            )
        warn_of_new_replicates(table, fitted.encoding)
        _warn_of_left_out(table)
        _warn_of_unlike_layers(table.data, layers)
        layers = [(labels, rows[weights[rows] > 0]) for labels, rows in layers]
        return cls(replace(table.data, effort=None), weights, layers)


def _check_surveyed(encoding: Encoding, supplied: Supplied) -> None:
    """Refuse a time or a replicate that is a factor too, and has no fitted level."""
    replicates = listed(supplied.replicates, encoding.replicates)
    for option, name, values in (
        ("--time", encoding.time.column if encoding.time else "", supplied.times),
        ("--replicate", encoding.replicate or "", replicates),
    ):
        levels = encoding.levels.get(name) if name in encoding.all_covariates else None
        if levels and (new := [label(value) for value in values if label(value) not in levels]):
            more = f" (like {len(new) - 1:,} more)" if len(new) > 1 else ""
            raise InputError(
                f"{option} {new[0]}{more} {not_fitted(levels)}. {only_fitted_levels(name)}. "
                f"With no {option}, each fitted one gets a total"
            )


def _without_effort(encoding: Encoding, supplied: Supplied) -> Encoding:
    """A weight is so many units of exposure, or so many trials."""
    if (effort := encoding.effort) and effort.column in supplied.covariates:
        raise InputError(
            f"--weight takes the place of the {effort.key}; leave out --covariate {effort.column}, "
            "or leave out --weight"
        )
    return encoding.model_copy(update={"effort": None})


def _defaults(fitted: Fitted, options: Data, targets: Targets) -> dict[str, Sequence[str]]:
    """The fitted times or, in a run whose years can only be a factor, each factor's levels."""
    encoding = fitted.encoding
    if encoding.time and fitted.times is not None:
        return {encoding.time.column: [label(t) for t in time_labels(fitted.times, encoding)]}
    if encoding.replicate:  # rows that have none get every fitted one anyway
        return {}
    rasters = Rasters(options, targets.files[1:])
    factors = [name for name in encoding.all_covariates if name in encoding.levels]
    return {name: encoding.levels[name] for name in factors if not rasters.may_have(name)}


def _weights(table: Table, weight: str | float, subject: str) -> Array:
    """[N]. Rows that are not summed, as outside the mask, need none."""
    if weight not in table.frame:
        return np.full(len(table.data), _one_weight(weight, table, subject))
    try:
        weights = table.frame.loc[table.kept, weight].to_numpy(float, na_value=np.nan)
    except ValueError:
        raise InputError(f"--weight {weight}: that column does not hold numbers") from None
    for problem, is_faulty in (("missing", np.isnan(weights)), ("negative", weights < 0)):
        if is_faulty.any():
            places = len(distinct(table.data.coords[is_faulty])[0])
            raise InputError(
                f"{subject}: the weight '{weight}' is {problem} at {counted(places, 'target')}, "
                f"first {_where(table, int(is_faulty.argmax()))}; correct it, or write 0 to leave "
                "a target out"
            )
    return weights


def _where(table: Table, row: int) -> str:
    """The cells of a grid have no row numbers that a user could look up."""
    if table.grid is None:
        return f"in row {table.row_numbers([row])[0]}"
    place = table.frame.loc[table.kept, table.data.encoding.coords].iloc[row]
    return "at " + ", ".join(f"{name} {value:.8g}" for name, value in place.items())


def _one_weight(weight: str | float, table: Table, subject: str) -> float:
    try:
        number = float(weight)
    except ValueError:
        cure = "give a number, or a variable or band of the first --at file"
        if table.grid is None:
            cure = suggest(str(weight), [n for n in table.frame if n not in table.defaulted])
        raise InputError(
            f"--weight: {subject} has no column '{weight}', nor is that a number; {cure}"
        ) from None
    if not 0 < number < math.inf:
        raise InputError(f"--weight {weight}: give a column, or a positive number such as 4")
    return number


def _layers(table: Table, supplied: Supplied, weights: Array) -> list[tuple[Labels, Array]]:
    further = list(table.defaulted)
    labels, layer = layer_numbers(table, supplied, further)
    if copied := _copied_for(table.data, layer):
        labels, layer = layer_numbers(table, supplied, [*further, copied])
    layers = [(labels[number], rows) for number, rows in groups(layer).items()]
    for its_labels, rows in layers:
        if not weights[rows].any():
            raise InputError(
                f"every weight is 0{title(its_labels, ' for ')}, so there is nothing to sum; check "
                "--weight, or leave those rows out"
            )
    replicates = in_order(table.data.encoding.replicates)
    return sorted(layers, key=lambda one: _rank(table.data.take(one[1][:1]), one[0], replicates))


def _copied_for(rows: Dataset, layer: Array) -> str | None:
    """The covariate or group, such as a year that is no `data.time`, for which the rows repeat."""
    place = distinct(np.c_[layer, rows.coords])[1]
    if (places := place.max() + 1) == len(rows):
        return None
    terms = rows.covariate_terms() | {
        name: [rows.members_of(name)] for name in rows.encoding.groups
    }
    labelled = {*rows.encoding.levels, *rows.encoding.groups}
    for name in sorted(terms, key=lambda name: name not in labelled):
        values, value = distinct(np.column_stack([np.zeros(len(rows)), *terms[name]]))
        pairs = len(np.unique(place * len(values) + value))
        if len(values) > 1 and pairs >= LEAST_REPEATED * places * len(values):
            return name
    return None


def _rank(row: Dataset, labels: Labels, replicates: list[str]) -> list[float]:
    """Of a layer, from one `row`: by its time, its replicate, its level, covariates and groups."""
    rank = [float(row.times[0])]
    if row.replicate is not None:
        rank.append(replicates.index(row.encoding.replicates[row.replicate[0]]))
    rank += row.coords[0, row.encoding.map_axes :].tolist()
    for name, terms in row.covariate_terms().items():
        if name in labels:  # for a factor this is the number of its level
            rank.append(sum(number * float(term[0]) for number, term in enumerate(terms, 1)))
    for name, levels in row.encoding.groups.items():
        if name in labels:
            places = {level: place for place, level in enumerate(in_order(levels))}
            rank.append(places.get(label(labels[name]), -1))
    return rank


def _warn_of_left_out(table: Table) -> None:
    """A raster's empty cells are no surprise, but a table's are."""
    dropped = {why: count for why, count in table.dropped.items() if why != "outside the mask"}
    if dropped:
        reasons = by_reason(dropped)
        tell = log.warning if table.grid is None else log.info
        tell(f"rows left out of the totals: {reasons}")


def _warn_of_unlike_layers(data: Dataset, layers: list[tuple[Labels, Array]]) -> None:
    place = distinct(data.places)[1]
    each = [np.unique(place[rows]) for _, rows in layers]
    if repeats := len(data) - sum(map(len, each)):
        log.warning(
            f"the totals take {counted(repeats, 'row')} at the place of another, and so count "
            "those places more than once. If they are other years, the model does not know of "
            "them; give each place once, or fit with the year as data.time"
        )
    if not all(np.array_equal(each[0], places) for places in each):
        counts = [len(places) for places in each]
        log.warning(
            f"the totals are over different places, from {min(counts):,} to {max(counts):,} of "
            "them, so they cannot be compared as an index; for that, give the same targets to each"
        )

"""A source's columns as the numbers of a Dataset, for fitting and for prediction alike."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from deepspat_cli.data import calendars
from deepspat_cli.data.crs import east_first
from deepspat_cli.data.dataset import Array, Dataset, Effort, Encoding
from deepspat_cli.data.grid import Georeference, Grid
from deepspat_cli.errors import InputError, NoRowsError, UncoveredError, log
from deepspat_cli.geometry.projection import to_model_coords
from deepspat_cli.readers import geography
from deepspat_cli.readers.dates import Dates, holds_dates, read_dates, read_plain_times
from deepspat_cli.readers.labels import LabelColumn, not_fitted, only_fitted_levels, read_labels
from deepspat_cli.readers.missing_codes import LikelyCode
from deepspat_cli.readers.numbers import read_numbers
from deepspat_cli.readers.responses import Response
from deepspat_cli.readers.source import Source


@dataclass(frozen=True)
class Table:
    frame: pd.DataFrame
    """All the rows in the file's order, with the user's own columns."""
    data: Dataset
    """The rows `frame[kept]`."""
    kept: Array
    dropped: dict[str, int]
    """The number of the other rows, by the first reason that applies to each."""
    grid: Grid | None = None
    """Set when the rows of `frame` are the cells of a grid."""
    codes: Sequence[LikelyCode] = ()
    """Values in `data` that look like codes for a missing one. The user has been warned of them."""
    parts: dict[str, int] = field(default_factory=dict)
    """If the rows are those of several files, the number from each in turn."""
    rasters: Sequence[Path] = ()
    """Those from which covariates were sampled."""
    defaulted: Sequence[str] = ()
    """The columns that the file lacks, and for whose default values its rows were repeated."""

    def row_numbers(self, rows: Array | Sequence[int]) -> list[str]:
        """Such as "12", or "12 of b.csv", for these indexes into `data`."""
        in_frame = np.flatnonzero(self.kept)[np.asarray(rows, dtype=int)]
        if not self.parts:
            return [str(row + 1) for row in in_frame]
        files, starts = list(self.parts), np.cumsum([0, *self.parts.values()])
        in_frame %= starts[-1]  # the wide layout repeats the rows
        parts = np.searchsorted(starts, in_frame, side="right") - 1
        return [
            f"{row - starts[part] + 1} of {files[part]}"
            for row, part in zip(in_frame, parts, strict=True)
        ]

    def keeping(self, rows: Array, reason: str) -> Table:
        """With only those of the kept rows that the mask `rows` picks. The frame stays whole."""
        if rows.all():
            return self
        kept = self.kept.copy()
        kept[self.kept] = rows
        dropped = self.dropped | {reason: int((~rows).sum())}
        return replace(self, data=self.data.take(rows), kept=kept, dropped=dropped)


class RowReader:
    """Reads each role's columns from a source, and keeps count of the rows that lack one."""

    def __init__(self, source: Source, selected: Array | None = None) -> None:
        self._whole = source
        self._selected = np.ones(len(source.frame), dtype=bool) if selected is None else selected
        self.source = source.only(self._selected)
        self.kept = np.ones(len(self.source.frame), dtype=bool)
        self.dropped = {"not selected": len(source.frame) - len(self.kept)}
        self.sites: list[Array] = []
        """[N, D] in the user's units: one array, or two in the pairs layout."""
        self.values: Array | None = None
        self.censoring: Array | None = None
        self.error_sd: Array | None = None
        self.effort: Array | None = None
        self.time: Array | Dates | None = None
        self.replicate: LabelColumn | None = None
        self.covariates: dict[str, Array | LabelColumn] = {}
        self.groups: dict[str, LabelColumn] = {}
        self.codes: list[LikelyCode] = []
        self._respelt: dict[str, pd.Series] = {}
        self._sampled: dict[str, Path] = {}

    def take_responses(self, responses: list[Response]) -> None:
        """Each is of the selected rows."""
        self.values = np.column_stack([response.values for response in responses])
        if any(response.censoring.any() for response in responses):
            self.censoring = np.column_stack([response.censoring for response in responses])
        self._drop("no response", _unobserved(self.values))

    def read_errors(self, names: list[str]) -> None:
        """A value whose error is missing is not used. Where there is no value, the error is 0."""
        errors = self._matrix(names)
        for name, column in zip(names, errors.T, strict=True):
            problem = "is negative, and an sd cannot be; correct it, or list it in data.missing"
            self.source.refuse(name, self.kept & (column < 0), problem)
        if self.values is not None:
            self.values = np.where(np.isnan(errors), np.nan, self.values)
            self._drop("no error_sd", _unobserved(self.values))
        self.error_sd = np.nan_to_num(errors)

    def read_effort(self, effort: Effort) -> None:
        self.effort = amounts = read_numbers(self.source, effort.column)
        self._drop(f"no {effort.key}", np.isnan(amounts))
        cure = "correct it, or list it in data.missing to leave the row out"
        faults = {f"is not positive, and data.{effort.key} must be; {cure}": amounts <= 0}
        if effort.key == "trials":
            faults["is not a whole number of trials; correct it"] = amounts % 1 != 0
        for problem, rows in faults.items():
            self.source.refuse(effort.column, self.kept & rows, problem)

    def read_sites(self, names: list[str], geographic: bool) -> None:
        points = self._matrix(names)
        for name, column in zip(names, points.T, strict=True):
            self._drop("no coordinate", np.isnan(column))
            if self.source.frame[name].dtype.kind not in "iuf":
                self._respelt[name] = pd.Series(column)
        if geographic:
            geography.check_degrees(self.source, names, points, self.kept)
        self.sites.append(points)

    def read_time(self, name: str, encoding: Encoding | None) -> None:
        """Dates or numbers: as in the `encoding` of a fit or, with none, as the column has them."""
        axis = encoding.time if encoding else None
        dated = holds_dates(self.source, name) if axis is None else axis.origin is not None
        if dated:
            self.time = read_dates(self.source, name, axis.calendar if axis else None)
            self._drop("no time", self.time.codes < 0)
            if self.time.respelt:
                self._respelt[name] = self.time.iso()
        else:
            self.time = read_plain_times(self.source, name)
            self._drop("no time", np.isnan(self.time))

    def read_replicate(self, name: str) -> None:
        self.replicate = read_labels(self.source, name)
        self._drop("no replicate", self.replicate.codes < 0)

    def read_groups(self, names: Iterable[str], are_needed: bool) -> None:
        """Only rows to be fitted need a level. Others may lack one, or the whole column."""
        for name in names:
            if name in self.source.frame:
                self.groups[name] = read_labels(self.source, name)
            else:
                self.groups[name] = LabelColumn(np.full(len(self.kept), -1), [])
            if are_needed:
                self._drop("no group", self.groups[name].codes < 0)

    def read_covariate(self, name: str, factor: bool) -> None:
        column = read_labels(self.source, name) if factor else read_numbers(self.source, name)
        self.covariates[name] = column
        lacking = column.codes < 0 if isinstance(column, LabelColumn) else np.isnan(column)
        self._drop("no covariate", lacking)

    def keep_to_levels(self, name: str, levels: list[str]) -> None:
        """A table with any other level of the factor is refused, as that is most likely a slip.

        A map may well have a rare class that no site had, so its cells are only left out.
        """
        column = self.covariates[name]
        assert isinstance(column, LabelColumn)
        if not (unknown := self.kept & (column.among(levels) < 0)).any():
            return
        origin = f"from {self._sampled[name]} " if name in self._sampled else ""
        source = self.source
        if source.frame[name].dtype.kind == "f":  # the code 90.0 is the level 90
            labels = pd.Categorical.from_codes(column.codes, column.names)
            source = replace(source, frame=source.frame.assign(**{name: labels}))
        fault = source.fault(name, unknown, origin + not_fitted(levels))
        if not origin and self._whole.grid is None:
            if name in (source.options.time, source.options.replicate):
                raise InputError(f"{fault}. {only_fitted_levels(name)}")
            raise InputError(f"{fault}; correct it, or leave the cell empty")
        if unknown.sum() == self.kept.sum():
            raise UncoveredError(
                f"{fault}; fit with the raster's own codes, or with the raster in data.rasters"
            )
        log.warning(f"{fault}. Such rows are left out; to keep them, merge it with one of those.")
        self._drop("level not fitted", unknown)

    def add_column(self, name: str, column: Any, unit: str | None = None) -> None:
        """A `column` for the selected rows, which is then read as the file's own are."""
        source = self.source
        units = source.units | ({name: unit} if unit else {})
        self.source = replace(source, frame=source.frame.assign(**{name: column}), units=units)
        self._respelt[name] = pd.Series(column)

    def add_sampled(self, name: str, column: Any, unit: str | None, raster: Path) -> None:
        self.add_column(name, column, unit)
        self._sampled[name] = raster

    def assume_crs(self, crs: str) -> None:
        """For sites whose file states none."""
        reference = Georeference(crs, east_first(self.source.options.coords))
        self.source = replace(self.source, reference=reference)

    def finish(self) -> None:
        """Once every role is read, cut each to the kept rows. Refuses if there are none."""
        if not self.kept.any():
            reasons = ", ".join(f"{n:,} with {why}" for why, n in self.dropped.items() if n)
            raise NoRowsError(
                f"{self.source.name} has no rows that can be used"
                + (f": {reasons.replace('with not', 'not')}" if reasons else "")
            )
        if not self.kept.all():
            self._cut_to_kept()
        if self.values is not None and self.censoring is not None:
            censoring = np.where(np.isnan(self.values), np.int8(0), self.censoring)
            self.censoring = censoring if censoring.any() else None

    def _cut_to_kept(self) -> None:
        index = np.flatnonzero(self.kept)

        def cut(column: Any) -> Any:
            if isinstance(column, LabelColumn | Dates):
                return column._replace(codes=column.codes[index])
            return None if column is None else column.take(index, axis=0)

        self.sites = [cut(points) for points in self.sites]
        self.covariates = {name: cut(column) for name, column in self.covariates.items()}
        self.groups = {name: cut(column) for name, column in self.groups.items()}
        self.values, self.error_sd = cut(self.values), cut(self.error_sd)
        self.censoring, self.effort = cut(self.censoring), cut(self.effort)
        self.time, self.replicate = cut(self.time), cut(self.replicate)

    def table(self, encoding: Encoding) -> Table:
        """The kept rows as numbers. `encoding` gains any replicates and levels of groups."""
        self._warn_of_units(encoding)
        geography.check_angles(self.source, encoding)
        columns: dict[str, Any] = {"values": self.values, "censoring": self.censoring}
        columns |= {"error_sd": self.error_sd, "effort": self.effort, "time": self.time}
        if self.replicate:
            labels = dict.fromkeys([*encoding.replicates, *self.replicate.used()])
            encoding = encoding.model_copy(update={"replicates": list(labels)})
            columns["replicate"] = self.replicate.among(encoding.replicates)
        if self.groups:
            encoding, columns["membership"] = self._membership(encoding)
        if isinstance(self.time, Dates) and encoding.time:
            columns["time"] = calendars.to_days(self.time.dates, encoding.time)[self.time.codes]
            columns["months"] = calendars.months(self.time.dates)[self.time.codes]
        if self.covariates:
            columns["covariates"] = self._design(encoding.covariates, encoding)
            columns["variance_covariates"] = self._design(encoding.variance_covariates, encoding)
        columns = {name: column for name, column in columns.items() if column is not None}
        coords, *partner = (to_model_coords(points, encoding) for points in self.sites)
        if partner:
            columns["partner"] = partner[0]

        kept = self._selected.copy()
        kept[self._selected] = self.kept
        dropped = {reason: count for reason, count in self.dropped.items() if count}
        data = Dataset.at(encoding, coords, **columns)
        whole, rasters = self._whole, list(dict.fromkeys(self._sampled.values()))
        return Table(
            self._frame(), data, kept, dropped, whole.grid, self.codes, whole.parts, rasters
        )

    def _membership(self, encoding: Encoding) -> tuple[Encoding, Array]:
        labels = {
            name: list(dict.fromkeys([*known, *self.groups[name].used()]))
            for name, known in encoding.groups.items()
        }
        codes = np.column_stack([self.groups[name].among(labels[name]) + 1 for name in labels])
        return encoding.model_copy(update={"groups": labels}), codes

    def _warn_of_units(self, encoding: Encoding) -> None:
        degrees = encoding.coords[:2] if encoding.projection else []
        for name, fitted in encoding.units.items():
            if name not in degrees and (stated := self.source.units.get(name, fitted)) != fitted:
                log.warning(
                    f"{self.source.name}: column '{name}' is in '{stated}', but was fitted in "
                    f"'{fitted}'; units are not converted"
                )

    def _frame(self) -> pd.DataFrame:
        """The file's rows, with coordinates as numbers, dates in ISO's form, and sampled values."""
        frame = self._whole.frame.reset_index(drop=True)
        for name, column in self._respelt.items():
            frame[name] = column.set_axis(np.flatnonzero(self._selected))
        return frame

    def _design(self, names: list[str], encoding: Encoding) -> Array:
        terms = [np.empty((len(self.sites[0]), 0))]
        for name in names:
            column = self.covariates[name]
            if isinstance(column, LabelColumn):
                levels = encoding.levels[name]
                terms.append(column.among(levels)[:, None] == np.arange(1, len(levels)))
            else:
                terms.append(column[:, None])
        return np.hstack(terms)

    def _matrix(self, names: list[str]) -> Array:
        return np.column_stack([read_numbers(self.source, name) for name in names])

    def _drop(self, reason: str, lacking: Array) -> None:
        self.dropped[reason] = self.dropped.get(reason, 0) + int((self.kept & lacking).sum())
        self.kept &= ~lacking


def _unobserved(values: Array) -> Array:
    """[N]: whether a row of `values` [N, P] has no response at all."""
    return np.logical_and.reduce(np.isnan(values), axis=1)

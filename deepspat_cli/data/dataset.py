"""Validated rows as numbers: what the readers make and the models take.

Dimension letters, used throughout the package:

    N rows          S distinct sites     D coordinates
    P responses     Q trend columns      R replicates
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from itertools import chain, islice
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from deepspat_cli.data.crs import WGS84, axis_unit, length_symbol
from deepspat_cli.options import Options

Array = NDArray[Any]

TRIED_FOR_TIES = 5000
"""So many rows show whether coordinates lie on a grid, or have been rounded."""


class TimeAxis(Options):
    """How a time column becomes a number."""

    column: str
    unit: str | None = None
    """For dates, the unit of the numbers. None where the column holds plain numbers."""
    origin: str | None = None
    """For dates, the date that is time zero."""
    calendar: str = "standard"


class Effort(Options):
    """The column of each row's trials or exposure."""

    key: Literal["trials", "exposure"]
    column: str


class Encoding(Options):
    """How a table's columns become numbers. It is learnt in the fit and stored in the run."""

    coords: list[str]
    responses: list[str]
    covariates: list[str] = []
    variance_covariates: list[str] = []
    levels: dict[str, list[str]] = {}
    """The levels of each text covariate. The first is the baseline."""
    time: TimeAxis | None = None
    replicate: str | None = None
    replicates: list[str] = []
    """The label of each replicate code."""
    error_sd: list[str] = []
    """The column of known measurement errors for each response, if there are any."""
    projection: tuple[float, float] | None = None
    """For degrees, the longitude and latitude of the sites' centre. The plane touches it."""
    sphere: bool = False
    """Whether degrees become three Cartesian coordinates, and are not projected onto a plane."""
    own_vertical: bool = False
    """Whether a third coordinate has a range of its own, in its own unit."""
    least_longitude: float = -180.0
    """Where the user's longitudes begin: -180, or 0 if they run to 360."""
    units: dict[str, str] = {}
    crs: str | None = None
    """Of the user's first two coordinates, if the spec or the file states it. See `user_crs`."""
    effort: Effort | None = None
    groups: dict[str, list[str]] = {}
    """The labels of each column of `data.groups`. Rows that are read later add theirs."""

    @property
    def map_axes(self) -> int:
        """How many of `Dataset.coords` say where on the map a row is, if it has so many."""
        return 3 if self.sphere else 2

    @property
    def user_crs(self) -> str | None:
        """`crs`, or WGS84 for degrees that state none."""
        return self.crs or (WGS84 if self.projection else None)

    @property
    def length_unit(self) -> str | None:
        """The symbol of the unit of the model's horizontal lengths, if it is known."""
        if self.projection:
            return "km"
        if self.crs:
            return length_symbol(axis_unit(self.crs))
        stated = {length_symbol(self.units.get(name, "")) for name in self.coords[:2]}
        return stated.pop() if len(stated) == 1 else None

    @property
    def all_covariates(self) -> list[str]:
        """Those of the trend and of the variance, each once."""
        return list(dict.fromkeys([*self.covariates, *self.variance_covariates]))

    @property
    def factors(self) -> list[str]:
        """The trend's covariates that are categories."""
        return [name for name in self.covariates if name in self.levels]

    @property
    def time_factor(self) -> str | None:
        """The column of the time, or else of the replicate, if it is among the `factors`."""
        column = self.time.column if self.time else self.replicate
        return column if column in self.factors else None

    def terms(self, columns: list[str]) -> list[str]:
        """The names of the design columns that `columns` expand to, without the intercept."""
        names = []
        for column in columns:
            if column in self.levels:
                names += [f"{column}.{level}" for level in self.levels[column][1:]]
            else:
                names.append(column)
        return names


@dataclass(frozen=True)
class Dataset:
    """Rows that have all their coordinates and covariates. Only `values` may hold NaN."""

    encoding: Encoding
    coords: Array  # [N, D], in km where the data are geographic; one more on the sphere
    values: Array  # [N, P], NaN where a response was not observed
    covariates: Array  # [N, terms of encoding.covariates]
    variance_covariates: Array  # [N, terms of encoding.variance_covariates]
    time: Array | None = None  # [N]; for extremes, that of the row's replicate
    months: Array | None = None  # [N], 12 * year + month - 1, where the times are dates
    replicate: Array | None = None  # [N], codes into encoding.replicates; -1 for a new one
    error_sd: Array | None = None  # [N, P]
    partner: Array | None = None  # [N, D], the second site of each row in the pairs layout
    group: Array | None = None  # [N], codes of the column that validation holds out by
    censoring: Array | None = None
    """[N, P] int8: -1 where the true value is below `values`, which then holds the limit, +1 where
    it is above, and 0 where it was measured or is missing. None if no cell is censored."""
    effort: Array | None = None  # [N], the trials or the exposure; see `efforts`
    membership: Array | None = None
    """[N, columns of encoding.groups]: the number of each row's label, from 1. It is 0 for none."""
    position: Array | None = None  # [N], where each row stood before `sorted`

    @classmethod
    def at(cls, encoding: Encoding, coords: Array, **columns: Any) -> Dataset:
        """Rows at `coords`. Unless given, nothing is observed and every covariate is zero."""
        blank = {"values": np.full((len(coords), len(encoding.responses)), np.nan)}
        for role in ("covariates", "variance_covariates"):
            blank[role] = np.zeros((len(coords), len(encoding.terms(getattr(encoding, role)))))
        return cls(encoding, np.asarray(coords, dtype=float), **(blank | columns))

    @classmethod
    def from_arrays(cls, encoding: Encoding, arrays: dict[str, Array]) -> Dataset:
        """The rows whose `arrays()` are among `arrays`."""
        names = [field.name for field in fields(cls) if f"data.{field.name}" in arrays]
        return cls(encoding, **{name: arrays[f"data.{name}"] for name in names})

    def arrays(self) -> dict[str, Array]:
        columns = {f"data.{field.name}": getattr(self, field.name) for field in fields(self)}
        return {name: column for name, column in columns.items() if isinstance(column, np.ndarray)}

    @property
    def places(self) -> Array:
        """Where each row is on the map, whatever its depth."""
        return self.coords[:, : self.encoding.map_axes]

    @property
    def times(self) -> Array:
        """[N]: `time`, which is zero for rows that state none."""
        return np.zeros(len(self)) if self.time is None else self.time

    @property
    def efforts(self) -> Array:
        """[N]: `effort`, which is one for rows that state none."""
        return np.ones(len(self)) if self.effort is None else self.effort

    @property
    def occasions(self) -> list[Array]:
        """[N] each: the time and the replicate, where the rows have them."""
        return [labels for labels in (self.time, self.replicate) if labels is not None]

    def members_of(self, column: str) -> Array:
        """[N]: `membership` in one column of the groups, which is 0 for rows that state none."""
        if self.membership is None:
            return np.zeros(len(self), dtype=int)
        return self.membership[:, list(self.encoding.groups).index(column)]

    def covariate_terms(self) -> dict[str, list[Array]]:
        """The design columns [N] of each covariate, of the trend or of the variance."""
        encoding, columns = self.encoding, chain(self.covariates.T, self.variance_covariates.T)
        names = (*encoding.covariates, *encoding.variance_covariates)
        return {name: list(islice(columns, len(encoding.terms([name])))) for name in names}

    def covariates_by_level(self) -> tuple[Array, Array]:
        """The trend's columns [N, C] with one for each factor's baseline too, and the number [C] of
        the covariate that each belongs to."""
        terms, each = self.covariate_terms(), []
        for name in self.encoding.covariates:
            is_factor = name in self.encoding.levels
            baseline = [np.ones(len(self)) - sum(terms[name])] if is_factor else []
            each.append(np.column_stack([*baseline, *terms[name]]))
        return np.hstack(each), np.repeat(np.arange(len(each)), [part.shape[1] for part in each])

    def rows_of_levels(self, factor: str) -> dict[str, Array]:
        """A mask [N] for each."""
        masks = [term == 1 for term in self.covariate_terms()[factor]]
        return dict(
            zip(self.encoding.levels[factor], [~np.any(masks, axis=0), *masks], strict=True)
        )

    def with_covariate(self, name: str, terms: Array) -> Dataset:
        """With the design columns of one covariate set to `terms` [k] or [N, k]."""
        changed = {}
        for role in ("covariates", "variance_covariates"):
            names, changed[role] = getattr(self.encoding, role), getattr(self, role).copy()
            if name in names:
                start = len(self.encoding.terms(names[: names.index(name)]))
                changed[role][:, start : start + terms.shape[-1]] = terms
        return replace(self, **changed)

    def numeric_covariates(self) -> dict[str, Array]:
        """[N] for each covariate that is no factor."""
        terms = self.covariate_terms()
        return {name: terms[name][0] for name in terms if name not in self.encoding.levels}

    def __len__(self) -> int:
        return len(self.coords)

    def followed_by(self, other: Dataset) -> Dataset:
        """The rows of both, with the encoding of `other`, which may know more labels."""
        if self.position is not None:
            other = replace(other, position=len(self) + other.positions)
        mine, theirs = self.arrays(), other.arrays()
        joined = {}
        for name, column in (mine | theirs).items():
            blank = np.zeros((len(self) + len(other), *column.shape[1:]), column.dtype)
            parts = mine.get(name, blank[: len(self)]), theirs.get(name, blank[len(self) :])
            joined[name] = np.concatenate(parts)
        return Dataset.from_arrays(other.encoding, joined)

    def sorted(self) -> Dataset:
        """In an order that depends on the rows alone, and not on how their file lists them.

        A fit draws random samples and orderings of its rows, and so would change with theirs.
        """
        keys = [self.replicate, self.time, self.coords, np.nan_to_num(self.values, nan=np.inf)]
        keys += [self.covariates, self.variance_covariates, self.error_sd, self.censoring]
        keys += [self.effort, self.membership]
        order = _lexical_order(np.column_stack([key for key in keys if key is not None]))
        return replace(self.take(order), position=order)

    @property
    def positions(self) -> Array:
        """[N]: `position`, which for rows that were never sorted is their own."""
        return np.arange(len(self)) if self.position is None else self.position

    def unsorted(self) -> Dataset:
        if self.position is None:
            return self
        return replace(self.take(np.argsort(self.position)), position=None)

    def take(self, rows: Array | slice) -> Dataset:
        """The rows that an index, a mask or a slice picks."""
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        picked: dict[str, Any] = {
            name: column[rows] for name, column in columns.items() if isinstance(column, np.ndarray)
        }
        if "censoring" in picked and not picked["censoring"].any():
            picked["censoring"] = None
        return replace(self, **picked)


def distinct(rows: Array) -> tuple[Array, Array]:
    """The distinct rows [S, D] of `rows` [N, D], sorted, and the index [N] of each row in them."""
    order = _lexical_order(rows)
    ordered = rows[order]
    first = np.ones(len(rows), dtype=bool)
    first[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    index = np.empty(len(rows), dtype=np.intp)
    index[order] = np.cumsum(first) - 1
    return ordered[first], index


def groups(codes: Array) -> dict[int, Array]:
    """The positions of each code, in their order."""
    order = np.argsort(codes, kind="stable")
    values, starts = np.unique(codes[order], return_index=True)
    return dict(zip(values.tolist(), np.split(order, starts[1:]), strict=True))


def _lexical_order(rows: Array) -> Array:
    """Scattered sites differ in their first coordinate, and to sort by that is much quicker."""
    if len(rows) > TRIED_FOR_TIES and len(np.unique(rows[:TRIED_FOR_TIES, 0])) == TRIED_FOR_TIES:
        order = np.argsort(rows[:, 0])
        if (np.diff(rows[order, 0]) > 0).all():
            return order
    return np.lexsort(rows.T[::-1])

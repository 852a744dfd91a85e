"""A data set as a table of replicates by sites, with their times and their covariates."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array, Dataset, Encoding, distinct
from deepspat_cli.geometry import Geometry, geometry_of
from deepspat_cli.models.extremes.series import Block

STEPS_IN_DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 30.4, "year": 365.25}
STEP_TOLERANCE = 0.03
"""Months, and the years of the models' calendars, differ in length by less."""
LEAST_YEARS = 10
"""With fewer, their spread says too little, and a series is cut into equal parts instead."""
PARTS = 20


class Timeline(NamedTuple):
    """The unit of the replicates, how many make a year, and which are independent."""

    unit: str
    """What one replicate stands for, such as `day`."""
    blocks: Array
    """[T]: runs of replicates that are taken to be independent of each other, numbered from 0."""
    per_year: float | None = None
    """The replicates in a year, where they are dated."""
    steps: Array | None = None
    """[T]: the time in steps, for a series whose replicates are its single times."""

    @classmethod
    def of(cls, data: Dataset, block: Block | None = None) -> Timeline:
        assert data.replicate is not None
        _, first_rows = np.unique(data.replicate, return_index=True)
        each_alone = np.arange(len(first_rows))
        if block == "year":
            return cls("year", each_alone, per_year=1.0)
        name = (data.encoding.replicate or "").lower()
        unit = block or (name if name in STEPS_IN_DAYS else "replicate")
        if data.time is None:
            return cls(unit, each_alone)

        times = data.time[first_rows]
        # The members of an ensemble follow each other, and time starts again with each.
        member = np.cumsum(np.diff(times, prepend=times[0]) < 0)
        step = float(np.median(np.abs(np.diff(times)))) if len(times) > 1 else 1.0
        steps = (
            None if block else np.round((times - times.min() + 2 * member * np.ptp(times)) / step)
        )
        parts = each_alone * min(PARTS, len(times)) // len(times)
        if data.months is None:
            return cls(unit, parts, steps=steps)
        months = data.months[first_rows]
        years = np.unique(np.c_[member, months // 12], axis=0, return_inverse=True)[1]
        blocks = years if years.max() + 1 >= LEAST_YEARS else parts
        unit = block or _step_name(step)
        return cls(unit, blocks, 1.0 if unit == "year" else _per_year(member, months), steps)

    def groups(self, most: int) -> list[Array]:
        """Masks [T] of whole blocks: one for each, or neighbours joined to give `most`."""
        group = joined_blocks(self.blocks, most)
        return [group == number for number in range(group.max() + 1)]


def joined_blocks(blocks: Array, most: int) -> Array:
    """The same `blocks` [T], numbered from 0, with neighbours joined if there are over `most`."""
    labels, block = np.unique(blocks, return_inverse=True)
    return block * min(most, len(labels)) // len(labels)


class SitePanel(NamedTuple):
    sites: Array  # [S, D], sorted
    values: Array  # [T, S], NaN where nothing was observed
    covariates: Array  # [T, S, Q], likewise
    timeline: Timeline
    geometry: Geometry

    @classmethod
    def of(cls, data: Dataset, block: Block | None = None) -> SitePanel:
        sites, _ = distinct(data.coords)
        values, covariates = tabled(data, data.values[:, 0]), tabled(data, data.covariates)
        return cls(
            sites, values, covariates, Timeline.of(data, block), geometry_of(sites, data.encoding)
        )


def tabled(data: Dataset, cells: Array) -> Array:
    """[T, S, ...]: `cells` [N, ...] by replicate and site, with NaN where there is no row."""
    assert data.replicate is not None
    sites, column = distinct(data.coords)
    codes, row = np.unique(data.replicate, return_inverse=True)
    table = np.full((len(codes), len(sites), *cells.shape[1:]), np.nan)
    table[row, column] = cells
    return table


def joined(known: Dataset, new: Dataset) -> tuple[SitePanel, Array]:
    """One panel of both data sets, and a mask [T, S] of the cells that come from `new`."""
    # Labels mean the same in two data sets, where codes need not.
    labels = np.hstack(
        [np.array(data.encoding.replicates)[data.replicate] for data in (known, new)]
    )
    both = Dataset.at(
        known.encoding,
        np.vstack([known.coords, new.coords]),
        values=np.vstack([known.values, new.values]),
        covariates=np.vstack([known.covariates, new.covariates]),
        replicate=np.unique(labels, return_inverse=True)[1],
    )
    return SitePanel.of(both), tabled(both, np.arange(len(both)) >= len(known)) == 1


def sites_of(data: Dataset) -> Array:
    """[S, D]: the distinct sites, in a panel's order. Both ends count in the pairs layout."""
    ends = [data.coords] if data.partner is None else [data.coords, data.partner]
    sites, _ = distinct(np.vstack(ends))
    return sites


def replicate_labels(data: Dataset) -> list[str]:
    """Of the rows of the panel of `data`."""
    assert data.replicate is not None
    return [data.encoding.replicates[code] for code in np.unique(data.replicate)]


def _step_name(days: float) -> str:
    for name, length in STEPS_IN_DAYS.items():
        if abs(days / length - 1) < STEP_TOLERANCE:
            return name
    return f"{days * 24:.3g}-hour step" if days < 1 else f"{days:.3g}-day step"


def _per_year(member: Array, months: Array) -> float:
    """The usual count in each calendar month, summed: so April to October has 214 days."""
    seen, counts = np.unique(np.c_[member, months], axis=0, return_counts=True)
    calendar_month = seen[:, 1] % 12
    return float(sum(np.median(counts[calendar_month == m]) for m in np.unique(calendar_month)))


def term_indexes(encoding: Encoding, names: list[str]) -> list[int]:
    """The columns of `Dataset.covariates` that belong to the covariates `names`."""
    terms = encoding.terms(encoding.covariates)
    return [terms.index(term) for term in encoding.terms(names)]


def of_time_alone(data: Dataset) -> list[str]:
    """The covariates that are the same at every site of a replicate, such as the year."""
    assert data.replicate is not None
    _, first, replicate = np.unique(data.replicate, return_index=True, return_inverse=True)
    alike = (data.covariates == data.covariates[first][replicate]).all(axis=0)
    encoding = data.encoding
    return [name for name in encoding.covariates if alike[term_indexes(encoding, [name])].all()]


def at_latest(data: Dataset) -> Dataset:
    """A row for each site, with the covariates of the last replicate, or else of its own last."""
    assert data.replicate is not None
    encoding, (sites, site) = data.encoding, distinct(data.coords)
    in_order = np.argsort(data.replicate, kind="stable")
    last_rows = np.empty(len(sites), dtype=int)
    last_rows[site[in_order]] = in_order
    covariates, shared = data.covariates[last_rows], term_indexes(encoding, of_time_alone(data))
    covariates[:, shared] = data.covariates[in_order[-1], shared]
    return Dataset.at(encoding, sites, covariates=covariates)


def with_all_covariates(rows: Dataset, encoding: Encoding, known: Array) -> Dataset:
    """`rows` with all the covariates of `encoding`. Those that they lack are from `known` [Q]."""
    covariates = np.tile(known, (len(rows), 1))
    covariates[:, term_indexes(encoding, rows.encoding.covariates)] = rows.covariates
    return replace(rows, encoding=encoding, covariates=covariates)

"""From a series at each site to independent replicates: seasons, and block maxima."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli.data.dataset import Array, Dataset, distinct
from deepspat_cli.errors import InputError, RowsError
from deepspat_cli.geometry.projection import place_name

log = logging.getLogger("deepspat")

Block = Literal["month", "year"]


class Panel(NamedTuple):
    """Replicates by sites."""

    sites: Array  # [S, D]
    values: Array  # [T, S], NaN where nothing was observed

    @classmethod
    def of(cls, coords: Array, replicate: Array, values: Array) -> Panel:
        (sites, site), (labels, row) = distinct(coords), np.unique(replicate, return_inverse=True)
        table = np.full((len(labels), len(sites)), np.nan)
        table[row, site] = values
        return cls(sites, table)


def check_one_site_in_each_place(data: Dataset) -> None:
    if data.partner is not None:
        if len(twins := np.flatnonzero((data.coords == data.partner).all(axis=1))):
            raise RowsError("a pair has both its sites at one place; remove it", (twins[0],))
        return
    labels = [column for column in (data.time, data.replicate) if column is not None]
    _, cell = distinct(np.column_stack([data.coords, *labels]))
    if len(repeats := np.flatnonzero(np.bincount(cell)[cell] > 1)):
        raise RowsError(
            f"two sites are at one place ({place_name(data.coords[repeats[0]], data.encoding)}), "
            "or one has two values in a replicate; remove one, or give it its own coordinates",
            tuple(np.flatnonzero(cell == cell[repeats[0]])[:2]),
        )


def in_season(data: Dataset, season: list[int]) -> Dataset:
    inside = np.isin(_months(data, "season") % 12 + 1, season)
    if not inside.any():
        raise InputError(f"no date falls in the months {season}; change model.season")
    return data.take(inside)


def by_time(data: Dataset) -> Dataset:
    """Each distinct time as a replicate."""
    assert data.time is not None
    return _relabelled(data, data.time)


def at_complete_sites(data: Dataset, share: float) -> Dataset:
    assert data.replicate is not None
    site = distinct(data.coords)[1]
    complete = np.bincount(site)[site] >= share * len(np.unique(data.replicate))
    if not complete.any():
        raise InputError("no site has enough replicates; lower model.site_completeness")
    if lost := len(np.unique(site[~complete])):
        log.warning("%d of %d sites fall short of model.site_completeness", lost, site.max() + 1)
    return data.take(complete)


def block_extremes(
    data: Dataset, block: Block, season: list[int], completeness: float, minima: bool
) -> Dataset:
    """The extreme of each block at each site, where enough of the block was observed.

    A season that runs over New Year, such as [12, 1, 2], belongs to the year in which it ends.
    """
    months = _months(data, "block")
    if block == "year":
        begins = [month for month in season if (month - 2) % 12 + 1 not in season]
        wraps = {1, 12} <= set(season) and begins
        period = (months + (13 - max(begins) if wraps else 0)) // 12
        kind = np.zeros_like(period)
    else:
        period, kind = months, months % 12
    member = np.zeros_like(period) if data.replicate is None else data.replicate
    cells = pd.DataFrame(
        {"site": distinct(data.coords)[1], "member": member, "period": period, "kind": kind}
    )
    groups = cells.assign(value=data.values[:, 0]).groupby([*cells], sort=False)["value"]
    counts = groups.size()
    # A full block is as long as the site's longest of its kind, whatever its calendar and step.
    complete = counts >= completeness * counts.groupby(["site", "kind"]).transform("max")
    if gappy := (~complete).sum():
        log.warning("%d of %d blocks fall short of model.completeness", gappy, len(complete))
    rows = (groups.idxmin() if minima else groups.idxmax())[complete].to_numpy()
    stamp = np.round(period // 12 + (period % 12 + 1) / 100, 2) if block == "month" else period
    return _relabelled(data.take(rows), stamp[rows])


def _relabelled(data: Dataset, stamp: Array) -> Dataset:
    """`data` without time, and with a replicate for each `stamp` of each of its replicates."""
    encoding, member = data.encoding, data.replicate
    found, codes = distinct(np.c_[np.zeros(len(data)) if member is None else member, stamp])
    names = [""] if member is None else [f"{name} " for name in encoding.replicates]
    relabelled = {
        "time": None,
        "replicate": "replicate",
        "replicates": [f"{names[int(code)]}{value:.15g}" for code, value in found],
    }
    encoding = encoding.model_copy(update=relabelled)
    return replace(data, encoding=encoding, time=None, months=None, replicate=codes)


def _months(data: Dataset, key: str) -> Array:
    if data.months is None:
        raise InputError(f"model.{key} needs dates; set data.time to a column of dates")
    return data.months

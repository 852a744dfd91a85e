"""From a series at each site to independent replicates: seasons, and block maxima."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise
from typing import Literal

import numpy as np
import pandas as pd

from deepspat_cli.data import calendars
from deepspat_cli.data.dataset import Array, Dataset, distinct
from deepspat_cli.errors import InputError, RowsError, log
from deepspat_cli.geometry.projection import place_name

Block = Literal["month", "year"]


def check_one_site_in_each_place(data: Dataset) -> None:
    if data.partner is not None:
        twins = np.flatnonzero((data.coords == data.partner).all(axis=1))
        if len(twins):
            raise RowsError("a pair has both its sites at one place; remove it", (twins[0],))
        return
    labels = [column for column in (data.time, data.replicate) if column is not None]
    _, cell = distinct(np.column_stack([data.coords, *labels]))
    repeats = np.flatnonzero(np.bincount(cell)[cell] > 1)
    if len(repeats):
        clashing = np.flatnonzero(cell == cell[repeats[0]])
        raise RowsError(
            f"two sites are at one place ({place_name(data.coords[repeats[0]], data.encoding)}), "
            "or one has two values in a replicate; remove one, or give it its own coordinates",
            (clashing[0], clashing[1]),
        )


def in_season(data: Dataset, season: list[int]) -> Dataset:
    inside = np.isin(_months(data, "season") % 12 + 1, season)
    if not inside.any():
        raise InputError(f"no date falls in the months {season}; change model.season")
    return data.take(inside)


def by_time(data: Dataset) -> Dataset:
    """Each distinct time as a replicate, which is labelled by its date if it has one."""
    axis = data.encoding.time
    assert axis and data.time is not None
    times, stamp = np.unique(data.time, return_inverse=True)
    labels = calendars.to_iso(calendars.from_days(times, axis)) if axis.origin else _texts(times)
    return _relabelled(data, stamp, list(labels), axis.column)


def at_complete_sites(data: Dataset, share: float) -> Dataset:
    assert data.replicate is not None
    _, site = distinct(data.coords)
    complete = np.bincount(site)[site] >= share * len(np.unique(data.replicate))
    if not complete.any():
        raise InputError("no site has enough replicates; lower model.site_completeness")
    if lost := len(np.unique(site[~complete])):
        log.warning("%d of %d sites fall short of model.site_completeness", lost, site.max() + 1)
    return data.take(complete)


def block_extremes(
    data: Dataset, block: Block, season: list[int], completeness: float, minima: bool
) -> Dataset:
    """The extreme of each block at each site, where enough of the block was observed."""
    months = _months(data, "block")
    if block == "year":
        stamp, calendar_month = _season_years(months, season), np.zeros_like(months)
    else:
        stamp, calendar_month = _year_dot_month(months), months % 12
    _, site = distinct(data.coords)
    keys = {
        "site": site,
        "member": _members(data),
        "stamp": stamp,
        "calendar_month": calendar_month,
    }
    assert data.time is not None
    cells = pd.DataFrame(keys | {"value": data.values[:, 0], "day": np.floor(data.time)})
    blocks = cells.groupby(list(keys), sort=False)
    extreme_rows = blocks["value"].idxmin() if minima else blocks["value"].idxmax()
    complete = _complete(blocks.size(), blocks["day"].nunique(), completeness)
    rows = extreme_rows[complete].to_numpy()
    stamps, block_of_row = np.unique(stamp[rows], return_inverse=True)
    labels = [f"{stamp:.2f}" for stamp in stamps] if block == "month" else _texts(stamps)
    return _relabelled(data.take(rows), block_of_row, labels, "replicate")


def _season_years(months: Array, season: list[int]) -> Array:
    """A season that runs over New Year, such as [12, 1, 2], belongs to the year of its end."""
    months_before_new_year = (13 - _first_month(season)) % 12
    return (months + months_before_new_year) // 12


def _first_month(season: list[int]) -> int:
    """Where the season's year begins: January, unless the season runs over New Year.

    A run of months shows that in any order. With all twelve, or with gaps, the order tells.
    """
    openings = [month for month in season if _month_before(month) not in season]
    falls = sum(later < earlier for earlier, later in pairwise(season))
    listed_over_new_year = falls == 1 and season[-1] < season[0]
    if len(set(season)) == 12 or (len(openings) > 1 and listed_over_new_year):
        return season[0]
    return max(openings) if 12 in season and 1 in season else 1


def _month_before(month: int) -> int:
    return 12 if month == 1 else month - 1


def _year_dot_month(months: Array) -> Array:
    """March 1998 as 1998.03."""
    return np.round(months // 12 + (months % 12 + 1) / 100, 2)


def _complete(counts: pd.Series, days: pd.Series, completeness: float) -> pd.Series:
    """A full block has as many days as the network's longest of its kind, whatever the calendar.

    Sites may differ in their step, so its values are counted against the site's own fullest.
    """
    full_days = days.groupby("calendar_month").transform("max")
    full_count = counts.groupby(["site", "calendar_month"]).transform("max")
    complete = (days >= completeness * full_days) & (counts >= completeness * full_count)
    if gappy := (~complete).sum():
        log.warning("%d of %d blocks fall short of model.completeness", gappy, len(complete))
    return complete


def _members(data: Dataset) -> Array:
    """[N]: the series that each row belongs to, where a site has several, as in an ensemble."""
    return np.zeros(len(data), dtype=int) if data.replicate is None else data.replicate


def _relabelled(data: Dataset, stamp: Array, labels: list[str], name: str) -> Dataset:
    """`data` with a replicate for each `stamp` [N], an index of `labels`, of each member.

    The model no longer depends on time, but the rows keep theirs, for the `Timeline`.
    """
    member_stamps, codes = distinct(np.column_stack([_members(data), stamp]))
    if data.replicate is None:
        replicates = [labels[index] for _, index in member_stamps]
    else:
        members, name = data.encoding.replicates, "replicate"
        replicates = [f"{members[member]} {labels[index]}" for member, index in member_stamps]
    changes = {"time": None, "replicate": name, "replicates": replicates}
    return replace(data, encoding=data.encoding.model_copy(update=changes), replicate=codes)


def _texts(numbers: Array) -> list[str]:
    return [f"{number:.15g}" for number in numbers]


def _months(data: Dataset, key: str) -> Array:
    if data.months is None:
        raise InputError(f"model.{key} needs dates; set data.time to a column of dates")
    return data.months

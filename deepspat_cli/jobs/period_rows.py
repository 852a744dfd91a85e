"""--over at points or on a grid: the table with a row for each target and period."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli.data.cells import counted
from deepspat_cli.data.columns import as_text, make_room
from deepspat_cli.data.dataset import Array, TimeAxis
from deepspat_cli.data.grid import Grid
from deepspat_cli.errors import log
from deepspat_cli.jobs.periods import COLUMN, Periods, count_times
from deepspat_cli.readers import Supplied, Table


class PeriodRows(NamedTuple):
    table: Table
    """A block of the targets for each period. To the writers of files, the period is its time."""
    groups: Array
    """[N]: for each row that is to be averaged, its row of `table.data`."""
    times: Array
    """[G]: how many times each of those is a mean of."""

    @classmethod
    def of(cls, table: Table, periods: Periods, supplied: Supplied) -> PeriodRows:
        """From the `table` that has a row for each target and time."""
        axis = table.data.encoding.time
        assert axis
        dimension = _time_dimension(table, axis.column)
        moment, target = _moments_and_targets(table, axis.column, dimension, supplied)
        period = _period_of_each(moment, table.kept, periods)
        placed = np.flatnonzero((period >= 0) & (target >= 0))
        keys = period * (target.max() + 1) + target
        results, firsts, result = np.unique(keys[placed], return_index=True, return_inverse=True)
        firsts = placed[firsts]

        frame = table.frame.drop(columns=axis.column)
        if not supplied.times:
            frame = _without_varying(frame, placed, firsts[result])
        renamed = make_room(frame.columns, [COLUMN])
        frame = frame.take(firsts).reset_index(drop=True).rename(columns=renamed)
        frame[COLUMN] = np.array(periods.labels, dtype=object)[period[firsts]]
        grid = None
        if table.grid and dimension:
            grid = _with_periods(table.grid, dimension, periods.labels, renamed)

        used, leading, groups = np.unique(keys[table.kept], return_index=True, return_inverse=True)
        times = count_times(groups, table.data)
        periods.warn_if_partial(periods.of_row[leading], times)
        if repeats := len(groups) - times.sum():
            log.warning(
                f"--over: the targets have {counted(repeats, 'row')} with the place and time of "
                "another, which means and counts then take twice; give each place and time once"
            )
        encoding = table.data.encoding
        replicate = encoding.replicate and renamed.get(encoding.replicate, encoding.replicate)
        changes = {"time": TimeAxis(column=COLUMN), "replicate": replicate}
        data = replace(table.data.take(leading), encoding=encoding.model_copy(update=changes))
        return cls(Table(frame, data, np.isin(results, used), {}, grid), groups, times)


def _time_dimension(table: Table, time: str) -> str | None:
    """Of a grid that has the same targets at each of its times."""
    grid = table.grid
    if grid is None or time not in grid.axes or len(grid.dims) < 2:
        return None
    if len(grid.axes[time].dims) != 1:
        return None
    (dimension,) = grid.axes[time].dims
    coords = table.frame[table.data.encoding.coords].to_numpy(float).reshape(*grid.shape, -1)
    places_move = (np.ptp(coords, axis=grid.dims.index(dimension)) > 0).any()
    return None if places_move else dimension


def _moments_and_targets(
    table: Table, time: str, dimension: str | None, supplied: Supplied
) -> tuple[Array, Array]:
    """[rows of the frame] each: a number for its time, and one for its target, or else -1."""
    frame, encoding = table.frame, table.data.encoding
    if table.grid and dimension:
        moment = table.grid.spread((dimension,), np.arange(table.grid.sizes[dimension]))
    else:
        moment = pd.factorize(frame[time])[0]
    if dimension or supplied.times:  # every time has the same targets, in the same order
        return moment, pd.Series(moment).groupby(moment).cumcount().to_numpy()
    names = [*encoding.coords, encoding.replicate, *supplied.covariates]
    by_place = frame.groupby(list(dict.fromkeys(filter(None, names))), sort=False, observed=True)
    return moment, by_place.ngroup().fillna(-1).to_numpy(int)


def _period_of_each(moment: Array, kept: Array, periods: Periods) -> Array:
    """[rows of the frame]: a row that is not `kept` goes by one of its time that is, or has -1."""
    of_moment = np.full(moment.max() + 2, -1)  # the last is for rows with no time
    of_moment[moment[kept]] = periods.of_row
    return of_moment[moment]


def _without_varying(frame: pd.DataFrame, rows: Array, firsts: Array) -> pd.DataFrame:
    """Without the columns in which any of `rows` differs from the first of its group, `firsts`."""
    varying = []
    for name, column in frame.items():
        codes = pd.factorize(as_text(column) if column.dtype == object else column)[0]
        if (codes[rows] != codes[firsts]).any():
            varying.append(str(name))
    if varying:
        log.info(f"--over leaves out the columns that change within a period: {', '.join(varying)}")
    return frame.drop(columns=varying)


def _with_periods(grid: Grid, dimension: str, labels: list[str], renamed: dict[str, str]) -> Grid:
    about = {"long_name": "period that the results are means or counts over"}
    of_targets = grid.without(dimension)
    renamed = renamed or make_room([*of_targets.sizes, *of_targets.axes], [COLUMN])
    return of_targets.renamed(renamed).stacked(COLUMN, np.array(labels, dtype=object), about)

"""A network given its data: the maps that stay, and in any window what passes."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.models.gaussian.solvers.network import windows
from deepspat_cli.models.gaussian.solvers.network.batched import summed_by
from deepspat_cli.models.gaussian.solvers.network.complete import Complete
from deepspat_cli.models.gaussian.solvers.network.record import Record
from deepspat_cli.models.gaussian.solvers.network.structure import Structure
from deepspat_cli.models.gaussian.solvers.network.table import StationTable
from deepspat_cli.models.gaussian.solvers.network.unknowns import Unknowns
from deepspat_cli.models.gaussian.solvers.network.windows import Batch, Cut

KEPT_WINDOWS = 32


class Window(NamedTuple):
    """One, with the precision of its observed cells after division by the scale of each time."""

    times: Array  # [L]
    batch: Batch
    complete: Complete
    covariance: Array  # [M, M]: K^-1

    def solve(self, columns: Array) -> Array:
        """That precision times `columns` [L, S, c]. It is zero at a missing cell."""
        weighted = self.complete.times(np.pad(columns, [(0, 0), (0, 1), (0, 0)]))
        flat, (cells,) = np.reshape(weighted, [-1, columns.shape[2]]), self.batch.cells
        in_cells = summed_by(self.covariance @ np.take(flat, cells, axis=0), cells, len(flat))
        solved = weighted - self.complete.times(np.reshape(in_cells, weighted.shape))
        return solved[:, :-1]


class Conditioned:
    """On each of the `columns` [N, C], in windows of the given `cut`."""

    def __init__(self, table: StationTable, field: Field, columns: Array, cut: Cut) -> None:
        self.table, self._columns, self.structure = table, columns, Structure(table, field)
        self.passing, self.staying = self.structure.passing, self.structure.staying
        record, self.scale = Record(table, columns), self.passing.scale
        _, self.maps = record.solved(record.terms(self.passing, self.staying), self.staying)
        self._maps = self.maps.means.reshape(*self.maps.roots.shape[:2], columns.shape[1])

        self.windows = cut.windows(table)
        self._groups = list(windows.sharing_factors(table, self.windows))
        self._group_of = {w: group for group, (alike, _) in enumerate(self._groups) for w in alike}
        self._complete = functools.lru_cache(1)(self._complete_of)
        self.window = functools.lru_cache(KEPT_WINDOWS)(self._window)

    def what_stays(self, weights: Array) -> Array:
        """[N]: the maps' part in each row, given the sum of the columns with `weights` [C]."""
        staying, seen = np.zeros(len(self._columns)), self.table.is_seen
        staying[self.table.rows[seen]] = (self.staying.series @ (self._maps @ weights))[seen]
        return staying

    def duals(self, window: Window) -> Array:
        """[L, S, C]: its precision times the columns less the maps."""
        times, stations = window.times, window.batch.stations
        staying = np.tensordot(self.staying.series[times], self._maps[:, stations], 1)
        anomalies = self.table.filled(self._columns, times, stations) - staying
        return window.solve(anomalies / self.scale[times, None, None])

    def left_out(self, weights: Array, rows: Array) -> tuple[Array, Array]:
        """The error of each of some `rows` given all others, and its variance. The rows must have
        errors of their own, and their values are the sum of the columns with `weights` [C]."""
        errors, variances = np.full((2, len(self._columns)), np.nan)
        is_wanted = np.isin(self.table.rows, rows)
        owner = windows.most_central(self.windows, self.table.times, self.table.times)
        for number in np.unique(owner[is_wanted.any(axis=1)]):
            window = self.window(number)
            batch, of_cells = window.batch, slice(len(window.times), None)
            time, station = batch.time[0, of_cells], batch.station[0, of_cells]
            cells, prior = (
                (window.times[time], batch.stations[station]),
                batch.precision[0, of_cells],
            )
            scale, own = self.scale[cells[0]], is_wanted[cells] & (owner[cells[0]] == number)
            posterior = window.covariance.diagonal()[of_cells] * scale**2
            duals = (self.duals(window) @ weights)[time, station] / scale
            its_rows = self.table.rows[cells][own]
            variances[its_rows] = 1 / (prior * (1 - prior * posterior))[own]
            errors[its_rows] = duals[own] * variances[its_rows]
        return errors[rows], variances[rows]

    def _window(self, number: int) -> Window:
        times, group = self.windows[number], self._group_of[self.windows[number]]
        batch, complete = (
            Batch.of(self.table, [times], self._groups[group][1]),
            self._complete(group),
        )
        covariance = Unknowns(self.passing, batch, complete).covariance[0]
        return Window(np.array(times), batch, complete.without_blocks(), covariance)

    def _complete_of(self, group: int) -> Complete:
        alike, stations = self._groups[group]
        return Complete(self.passing, np.array(alike[0]), stations)

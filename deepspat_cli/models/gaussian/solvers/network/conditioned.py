"""A network given its data: the maps that stay, and in any window what passes."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, constant, tf
from deepspat_cli.covariance import linalg
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.models.gaussian.solvers.network import windows
from deepspat_cli.models.gaussian.solvers.network.passing import Complete, Unknowns
from deepspat_cli.models.gaussian.solvers.network.record import Record
from deepspat_cli.models.gaussian.solvers.network.structure import Roles
from deepspat_cli.models.gaussian.solvers.network.table import MISSING, StationTable
from deepspat_cli.models.gaussian.solvers.network.windows import Batch, Cut

KEPT_WINDOWS = 32


class Window(NamedTuple):
    """One, with the precision of its observed cells after division by the scale of each time."""

    batch: Batch
    complete: Complete
    cells: Array
    """[M]: of the unknowns, in a table of L times by S + 1 stations laid flat."""
    covariance: Tensor  # [M, M]: K^-1

    def solve(self, columns: Array) -> Array:
        """That precision times `columns` [L, S, c]. It is zero at a missing cell."""
        weighted = self.complete.times(tf.pad(constant(columns), [[0, 0], [0, 1], [0, 0]]))
        flat = tf.reshape(weighted, [-1, columns.shape[2]])
        unknowns = self.covariance @ tf.gather(flat, self.cells)
        in_cells = tf.math.unsorted_segment_sum(unknowns, self.cells, len(flat))
        return (weighted - self.complete.times(tf.reshape(in_cells, weighted.shape)))[
            :, :-1
        ].numpy()


class Conditioned:
    """On each of the `columns` [N, C], in windows of the given `cut`."""

    def __init__(self, table: StationTable, field: Field, columns: Array, cut: Cut) -> None:
        self.table, self._columns, self.roles = table, columns, Roles.of(field, table)
        self.passing, self.staying = self.roles.at(table, field)
        _, self.maps = Record(table, columns).solved(self.passing, self.staying)
        self.scale, self.windows = self.passing.scale.numpy(), cut.windows(table)
        shape = len(self.staying.kinds), table.rows.shape[1], columns.shape[1]
        self._maps = self.maps.means.numpy().reshape(shape)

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
        (times,), stations = window.batch.times, window.batch.stations
        staying = np.tensordot(self.staying.series[times], self._maps[:, stations], 1)
        anomalies = self.table.filled(self._columns, times, stations) - staying
        return window.solve(anomalies / self.scale[times, None, None])

    def left_out(self, weights: Array) -> tuple[Array, Array]:
        """[N] each, at the rows with an error of their own: the error of each given all others,
        for the sum of the columns with `weights` [C], and its variance."""
        errors, variances = np.full((2, len(self._columns)), np.nan)
        owner = windows.most_central(self.windows, self.table.times, self.table.times)
        for number in range(len(self.windows)):
            window = self.window(number)
            batch, length = window.batch, window.batch.times.size
            time, station = batch.unknown_time[0], batch.unknown_station[0]
            when, prior = batch.times[0, time], batch.unknown_precision[0]
            rows = self.table.rows[when, batch.stations[station]]
            posterior = window.covariance.numpy().diagonal()[length:] * self.scale[when] ** 2
            duals = (self.duals(window) @ weights)[time, station] / self.scale[when]
            own = (rows != MISSING) & (owner[when] == number)
            variances[rows[own]] = 1 / (prior * (1 - prior * posterior))[own]
            errors[rows[own]] = duals[own] * variances[rows[own]]
        return errors, variances

    def _window(self, number: int) -> Window:
        group = self._group_of[self.windows[number]]
        batch = Batch.of(self.table, [self.windows[number]], self._groups[group][1])
        complete, blocks = self._complete(group)
        unknowns = Unknowns.of(self.passing, batch, blocks)
        cells = unknowns.time[0] * (len(batch.stations) + 1) + unknowns.station[0]
        return Window(batch, complete, cells.numpy(), linalg.invert(unknowns.precision[0])[0])

    def _complete_of(self, group: int) -> tuple[Complete, Tensor]:
        alike, stations = self._groups[group]
        complete = Complete.of(self.passing, Batch.of(self.table, alike[:1], stations))
        return complete, complete.blocks()

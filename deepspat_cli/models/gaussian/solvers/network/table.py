"""Observations as a table of times by stations."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli.data.dataset import Array, distinct
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.process.field import Field

MISSING = -1


class StationTable(NamedTuple):
    """A second reading at one place and time counts as that of a second station there."""

    rows: Array
    """[T, S]: each cell's row among the observations, or MISSING."""
    times: Array  # [T], increasing
    further_variance: Array
    """[T, S]: of a known error or a pseudo-observation. It is infinite where a cell is missing."""
    is_first: Array
    """[S]: whether a station is the first at its place."""
    station_rows: Array
    """[S]: a row of each station, among the features."""
    time_rows: Array
    """[T]: likewise."""
    steps: Array
    """[T - 1]: between the times on the model's clock, as shares of their median."""

    @classmethod
    def of(
        cls, observations: Observations, field: Field, kept: Array | None = None
    ) -> StationTable:
        """Of all the rows of a `field`, or of those in the mask `kept`."""
        chosen = np.arange(observations.size) if kept is None else np.flatnonzero(kept)
        stations, station, times, time = cells_of(observations.take(chosen))
        rows = np.full((len(times), len(stations)), MISSING)
        rows[time, station] = chosen
        further = observations.error_variance - observations.jitter
        further = np.append(np.where(further > 1e-12, further, 0.0), np.inf)[rows]
        is_first = (
            ~pd.DataFrame(stations[:, : observations.places.shape[1]]).duplicated().to_numpy()
        )
        steps = np.diff(np.asarray(field.features)[rows.max(axis=1), field.kernel.dims])
        steps /= np.median(steps) if steps.any() else 1.0
        return cls(rows, times, further, is_first, rows.max(axis=0), rows.max(axis=1), steps)

    def with_few_features(self) -> tuple[Array, StationTable]:
        """The only rows whose features are read, and the table for a field of just those."""
        rows, index = np.unique(np.r_[self.station_rows, self.time_rows], return_inverse=True)
        of_stations, of_times = np.split(index, [len(self.station_rows)])
        return rows, self._replace(station_rows=of_stations, time_rows=of_times)

    @property
    def is_seen(self) -> Array:
        """[T, S]"""
        return self.rows != MISSING

    @property
    def own_errors(self) -> Array:
        """[S]: the `further_variance` of the `station_rows`."""
        return self.further_variance[self.rows.argmax(0), range(self.rows.shape[1])]

    @property
    def log_of_further_errors(self) -> float:
        """What the cells' own errors add to the log-determinant."""
        further = self.further_variance[self.is_seen]
        return np.log(further[further > 0]).sum()

    def filled(self, columns: Array, times: Array, stations: Array) -> Array:
        """[..., stations, C]: `columns` [N, C] at the `times` [...], and zero where missing."""
        rows = self.rows[times][..., stations]
        return columns[rows] * (rows != MISSING)[..., None]


class Cells(NamedTuple):
    stations: Array
    """[S, ...]: what tells each from the others, beginning with its coordinates."""
    station: Array  # [N]
    times: Array  # [T]
    time: Array  # [N]


def cells_of(observations: Observations) -> Cells:
    data, row = observations.data, observations.row
    times, time = np.unique(data.times[row], return_inverse=True)
    sites, site = distinct(np.c_[data.coords[row], data.variance_covariates[row]])
    cell = pd.Series(time * len(sites) + site)
    repeat = cell.groupby(cell).cumcount().to_numpy()
    keys, station = np.unique(site * (repeat.max() + 1) + repeat, return_inverse=True)
    return Cells(sites[keys // (repeat.max() + 1)], station, times, time)

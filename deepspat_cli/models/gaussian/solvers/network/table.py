"""Observations as a table of times by stations."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli.data.dataset import Array, distinct
from deepspat_cli.models.gaussian.observations import Observations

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

    @classmethod
    def of(cls, observations: Observations, kept: Array | None = None) -> StationTable:
        """Of all the rows, or of those in the mask `kept`."""
        chosen = np.arange(observations.size) if kept is None else np.flatnonzero(kept)
        stations, station, times, time = cells_of(observations.take(chosen))
        rows = np.full((len(times), len(stations)), MISSING)
        rows[time, station] = chosen
        further = observations.error_variance - observations.jitter
        further = np.where(further > 1e-12, further, 0.0)
        places = pd.DataFrame(stations[:, : observations.places.shape[1]])
        is_first = ~places.duplicated().to_numpy()
        return cls(rows, times, np.append(further, np.inf)[rows], is_first)

    @property
    def is_seen(self) -> Array:
        """[T, S]"""
        return self.rows != MISSING

    @property
    def station_rows(self) -> Array:
        """[S]: a row of each station."""
        return self.rows.max(axis=0)

    @property
    def time_rows(self) -> Array:
        """[T]: a row of each time."""
        return self.rows.max(axis=1)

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

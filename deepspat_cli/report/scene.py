"""What every figure of one run shares: the model, its grid, and the user's own coordinates."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.geometry.projection import in_range, to_user_coords
from deepspat_cli.models.base import Fitted
from deepspat_cli.readers import Table, grid_targets, time_labels
from deepspat_cli.readers.labels import label
from deepspat_cli.report.dependence import Dependence
from deepspat_cli.report.maps import Chart, Map
from deepspat_cli.runs.run import Run

GRIDS = {1: [400], 2: [100, 100], 3: [50, 50, 5]}
MOST_RESPONSES = 4
LEAST_SITES, MOST_SITES = 10, 20_000


class Places(NamedTuple):
    """Where a map has values."""

    points: Array  # [N, D], as they are shown
    shape: tuple[int, ...] | None = None
    """If they fill a grid."""


class Mapped(NamedTuple):
    """Rows to predict at, and where they are."""

    rows: Dataset
    places: Places
    where: str
    kept: Array
    """A mask of the places that have a row."""

    def map(self, title: str, values: Array, **style: Any) -> Map:
        filled = np.full(len(self.kept), np.nan)
        filled[self.kept] = values
        return Map(title, self.places.points, filled, self.places.shape, **style)


def default_grid(fitted: Fitted) -> Table:
    shape = GRIDS[len(fitted.encoding.coords)]
    return grid_targets(shape, fitted.sites, fitted.encoding, coords_only=True)


class Scene:
    def __init__(
        self, run: Run, fitted: Fitted, dependence: Dependence, covered: Table | None = None
    ) -> None:
        """covered: places at which the covariates are known, besides the data's."""
        self.run, self.fitted, self.dependence, self.covered = run, fitted, dependence, covered
        self.encoding = encoding = fitted.encoding
        self.grid, self.responses = default_grid(fitted), encoding.responses[:MOST_RESPONSES]
        self.family: str | None = getattr(run.spec.model, "family", None)
        """None for normal data, and for extremes."""
        unit = "degrees" if encoding.projection else encoding.length_unit
        units = [unit, unit, encoding.units.get(encoding.coords[-1])]
        self.chart = Chart(list(map(with_unit, encoding.coords, units)), encoding.sphere)

    @cached_property
    def covariate_tables(self) -> dict[str, pd.DataFrame]:
        return self.fitted.covariate_tables()

    def length(self, name: str) -> str:
        """A label for a length."""
        return with_unit(name, self.encoding.length_unit or f"units of {self.encoding.coords[0]}")

    def places(self, table: Table) -> Places:
        points = self.unwrapped(table.frame[self.encoding.coords].to_numpy(float))
        shape = table.grid.shape if table.grid else None
        while shape and len(shape) > points.shape[1] and shape[0] == 1:  # one time or replicate
            shape = shape[1:]
        return Places(points, shape)

    def rows_to_predict(self) -> Mapped:
        if table := self.covered:
            rows, where = replace(table.data, effort=None), "where the covariates are known"
            if rows.time is not None:
                where += self._at_time(rows.time[0])
            return Mapped(rows, self.places(table), where, table.kept)
        rows, places, where = self.rows_to_map(self.encoding.all_covariates)
        return Mapped(rows, places, where, np.ones(len(rows), dtype=bool))

    def rows_to_map(self, covariates: list[str]) -> tuple[Dataset, Places, str]:
        """The grid or, if `covariates` are needed, the sites; and a description."""
        data, encoding = self.fitted.data, self.encoding
        rows, chosen, when = self.grid.data, np.ones(len(data), dtype=bool), ""
        if data.replicate is not None:
            chosen &= data.replicate == (code := data.replicate[0])
            rows = replace(rows, replicate=np.full(len(rows), code))
            when += f", for {encoding.replicate} {encoding.replicates[code]}"
        if data.time is not None:
            chosen &= data.time == (moment := np.quantile(data.time[chosen], 0.5, method="lower"))
            rows = replace(rows, time=np.full(len(rows), moment))
            when += self._at_time(moment)
        if not covariates:
            return rows, self.places(self.grid), f"on a grid{when}"
        if chosen.sum() < LEAST_SITES:
            chosen, when = np.ones(len(data), dtype=bool), ", each at its own time"
        rows = data.take(np.flatnonzero(chosen)[:: chosen.sum() // MOST_SITES + 1])
        rows = replace(rows, effort=None, membership=None)
        where = f"at the data's rows, where the covariates are known{when}"
        return rows, Places(self.shown(rows.coords)), where

    def _at_time(self, moment: float) -> str:
        return f", at time {label(time_labels(np.array([moment]), self.encoding)[0])}"

    def shown(self, coords: Array) -> Array:
        return self.unwrapped(to_user_coords(coords, self.encoding))

    def unwrapped(self, points: Array) -> Array:
        """The user's `points`, with longitudes that run on across the date line."""
        if self.encoding.projection is None:
            return points
        longitudes = self.grid.frame[self.encoding.coords[0]]
        meridian = (longitudes.min() + longitudes.max()) / 2
        return np.c_[in_range(points[:, 0], meridian - 180), points[:, 1:]]


def with_unit(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit else name

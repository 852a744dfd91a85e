"""The network solver as the registry knows it, and which data suit it."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from deepspat_cli.backend import Tensor, constant
from deepspat_cli.data.dataset import Array, Dataset, distinct
from deepspat_cli.errors import InputError
from deepspat_cli.models.gaussian.components.component import BuiltIn
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.options import NETWORK, GaussianOptions
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.models.gaussian.solvers.network import windows
from deepspat_cli.models.gaussian.solvers.network.conditioned import Conditioned
from deepspat_cli.models.gaussian.solvers.network.kriging import Predictor
from deepspat_cli.models.gaussian.solvers.network.record import Record
from deepspat_cli.models.gaussian.solvers.network.table import StationTable, cells_of
from deepspat_cli.models.gaussian.solvers.solver import SOLVERS, Factoriser, Kriged, Kriging, Solver

STATIONS = range(5, 801)
"""Fewer cannot be left out in turn. With more, the cube of their number costs too much."""
LEAST_TIMES = 8
"""At a station, on average."""
LEAST_FILLED = 0.3
"""The share of a window's cells. A sparser table is better taken as scattered rows."""
MOST_MAPS = 7
FAR_TIMES = 400
"""With more, the maps' errors would be a still smaller part of a draw's."""


@SOLVERS.register
class Network(Solver):
    name = NETWORK
    remedy: ClassVar[str] = "set model.solver to nngp"
    is_like_neighbours: ClassVar[bool] = False
    is_traceable = True

    @classmethod
    def check(cls, options: GaussianOptions, data: Dataset) -> None:
        if obstacle := _obstacle(options, data):
            raise InputError(f"model.solver: network does not take {obstacle}; use nngp or exact")

    @staticmethod
    def suits(options: GaussianOptions, observations: Observations) -> bool:
        """Whether the rows are stations through time, and it can fit them."""
        if _obstacle(options, observations.data):
            return False
        stations, station, _, time = cells_of(observations)
        if len(stations) not in STATIONS or observations.size < LEAST_TIMES * len(stations):
            return False
        stretch = time // LEAST_TIMES
        cells = LEAST_TIMES * len(np.unique(stretch * len(stations) + station))
        return observations.size >= LEAST_FILLED * cells

    @classmethod
    def memory(cls, options: GaussianOptions, observations: Observations) -> int:
        stations, _, times, _ = cells_of(observations)
        size = len(stations)
        cells = min(size * len(times), max(windows.MOST_CELLS, windows.LEAST_LENGTH * size))
        maps = MOST_MAPS * size if options.periods else size
        return 8 * (6 * cells**2 + 10 * maps**2 + 4 * size * len(times) + 8 * windows.BATCH_ENTRIES)

    @classmethod
    def step_work(cls, options: GaussianOptions, observations: Observations) -> float:
        """Each time is multiplied by a precision between the stations, and each map is inverted."""
        stations, _, times, _ = cells_of(observations)
        return len(stations) ** 2 * (len(times) + MOST_MAPS * len(stations))

    def factoriser(self, observations: Observations, field: Field) -> Factoriser:
        return Record(StationTable.of(observations, field), observations.columns).factorise

    def kriging(self, observations: Observations, field: Field, columns: Array) -> Kriging:
        predictor = _predictor(observations, field, columns)

        def krige(features: Tensor, replicate: Array) -> Kriged:
            prior, rows = field.between(features, features), features[:, 0]
            explained = predictor.explained(rows)[:, None, None]
            return Kriged(constant(predictor.means(rows)[:, None]), prior - explained)

        return krige

    def kriged_means(
        self,
        observations: Observations,
        field: Field,
        columns: Array,
        new: Tensor,
        replicate: Array,
    ) -> Array:
        return _predictor(observations, field, columns).means(new[:, 0])[:, None]

    def conditioning_draws(self, observations: Observations, new: Observations) -> Array:
        """Those near the new times, and enough runs of other times to show the maps that stay."""
        times, time = np.unique(observations.data.times[observations.row], return_inverse=True)
        length = windows.FOR_KRIGING.most_times
        run, wanted = time // length, np.searchsorted(times, np.unique(new.data.times)) // length
        is_kept = np.random.default_rng(self.seed).random(run.max() + 1) < FAR_TIMES / len(times)
        is_kept[(wanted[:, None] + [-1, 0, 1]).clip(0, run.max())] = True
        return is_kept[run]


def _predictor(observations: Observations, field: Field, columns: Array) -> Predictor:
    table = StationTable.of(observations, field)
    return Predictor(Conditioned(table, field, columns, windows.FOR_KRIGING), field.kernel)


def _obstacle(options: GaussianOptions, data: Dataset) -> str | None:
    obstacles = {
        "data with no time": data.time is None,
        "several responses": data.values.shape[1] > 1,
        "replicates": data.replicate is not None,
        "three coordinates": len(data.encoding.coords) > 2,
        "a family": options.family is not None,
        "a field that drifts": options.space_time != "separable",
        "another package's components": not all(isinstance(a, BuiltIn) for a in options.additions),
        "variance covariates that change at a station": _change_at_a_station(data),
        "a nugget of 0": options.fixed.get("nugget") == 0,
    }
    return next((name for name, present in obstacles.items() if present), None)


def _change_at_a_station(data: Dataset) -> bool:
    with_covariates, _ = distinct(np.c_[data.coords, data.variance_covariates])
    return len(with_covariates) > len(distinct(data.coords)[0])

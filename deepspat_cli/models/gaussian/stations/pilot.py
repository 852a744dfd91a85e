"""The pilot of a network: the network solver's own likelihood, on a sample of the record."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from deepspat_cli.backend import Tensor
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.inference import censoring
from deepspat_cli.models.gaussian.inference.information import information, of_penalty
from deepspat_cli.models.gaussian.inference.reml import Trend
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.models.gaussian.selection import components
from deepspat_cli.models.gaussian.selection.pilot import (
    JITTER,
    Curvatures,
    Fit,
    Neighbourhood,
    Pilot,
)
from deepspat_cli.models.gaussian.solvers.network import windows
from deepspat_cli.models.gaussian.solvers.network.conditioned import Conditioned
from deepspat_cli.models.gaussian.solvers.network.record import Record
from deepspat_cli.models.gaussian.solvers.network.table import StationTable, cells_of
from deepspat_cli.models.gaussian.solvers.nngp import NearestNeighbours
from deepspat_cli.models.gaussian.solvers.solver import Factoriser, Solver
from deepspat_cli.training.trainer import Trainer

NEIGHBORS = 20
BLOCKS = 3000
"""Of so many neighbours. They give the information in what passes."""
GUIDING_BLOCKS = 600
LEAST_TIMES, RUN = 120, 40
"""Of a sample, and of each of the runs of times that make it up."""


@dataclass(frozen=True)
class NetworkPilot(Pilot):
    @classmethod
    def on(cls, solver: Solver, sample: Observations, trainer: Trainer) -> NetworkPilot:
        """Its fits are finished on that `sample` too, so its share is one."""
        neighbours = NearestNeighbours.beside(solver, NEIGHBORS)
        return cls(sample.jittered(JITTER), 1.0, neighbours, trainer, NetworkNeighbourhood.matched)

    def ordered(self, fit: Fit) -> Pilot:
        return self

    def near(self, features: FeatureMap, raw: Array, observations: Observations) -> Neighbourhood:
        if observations.censoring.any():
            penalty = observations.penalty(features.parameters, raw)
            observations = matched(observations, features.at(raw, observations), penalty)
        return NetworkNeighbourhood(features, raw, observations, np.empty(0), self.solver)


@dataclass(frozen=True)
class NetworkNeighbourhood(Neighbourhood):
    """It needs no blocks but for the information, for which it draws a few by `neighbours`."""

    neighbours: NearestNeighbours

    @cached_property
    def table(self) -> StationTable:
        return StationTable.of(self.observations)

    def factoriser(self, columns: Array) -> Factoriser:
        return Record(self.table, columns).factorise

    def information(self) -> Curvatures:
        return self._information(self.raw, BLOCKS, np.ones(len(self.raw), dtype=bool))

    def preconditioner(self, start: Array) -> Array:
        return self._information(start, GUIDING_BLOCKS, self.features.parameters.reported).expected

    @cached_property
    def _anomalies(self) -> Observations:
        return anomalies(self.features, self.raw, self.observations)

    def _information(self, raw: Array, count: int, entries: Array) -> Curvatures:
        """Every block would learn anew what stays or is common, and so overstate it many times.

        Those parts get what their draws would give, were they seen without error.
        """
        features, rows = self.features, self._anomalies
        process, names = features.process, features.parameters.names
        passing = without_what_stays(features, raw)
        blocks = self.neighbours.sampled_blocks(rows, features.at(passing, rows), count)
        sampled = information(features, passing, rows, blocks, np.zeros(1), entries)
        sampled = sampled._replace(share=len(blocks) / rows.size)
        both = np.zeros((2, len(raw), len(raw)))
        both[np.ix_(np.arange(2), entries, entries)] = sampled.expected, sampled.observed
        for name, part in process.present.items():
            if part.product and part.drawn != "for each row":
                own = np.isin(names, process.parameters_of(name))
                both[:, own] = both[:, :, own] = 0.0
                both[:, own, own] = components.draws(part, rows) / 4
        return Curvatures(*(both + of_penalty(features.parameters, raw, self.observations)))


def matched(observations: Observations, field: Field, penalty: Tensor) -> Observations:
    """As `censoring.matched`."""

    def in_windows(known: Observations, field: Field) -> tuple[Array, Array]:
        given = Conditioned(StationTable.of(known), field, known.columns, windows.FOR_CAVITIES)
        beta = Trend.of(given.maps.gram, penalty).beta
        return given.left_out(np.r_[1, -beta], np.flatnonzero(known.censoring))

    return censoring.matched_by(in_windows, observations, field)


def anomalies(features: FeatureMap, raw: Array, observations: Observations) -> Observations:
    """The `observations` less their trend and the maps that stay, unless those are out already."""
    if observations.offset is not None:
        return observations
    field, table = features.at(raw, observations), StationTable.of(observations)
    given = Conditioned(table, field, observations.columns, windows.FOR_KRIGING)
    beta = Trend.of(given.maps.gram, observations.penalty(features.parameters, raw)).beta
    return observations.less(observations.design @ beta + given.what_stays(np.r_[1, -beta]))


def without_what_stays(features: FeatureMap, raw: Array) -> Array:
    """The raw vector that goes with `anomalies`."""
    staying = [name for name, part in features.process.present.items() if part.stays]
    return components.switched_off(features, raw, staying)


def sample(observations: Observations, stations: int, rows: int, seed: int) -> Observations:
    """At most so many random `stations`, at runs of times that give about so many `rows`."""
    rng = np.random.default_rng(seed)
    cells = cells_of(observations)
    kept = rng.permutation(len(cells.stations))[cells.station] < stations
    times = max(LEAST_TIMES, rows * len(cells.times) / kept.sum())
    if times < 0.8 * len(cells.times):
        # One run at random within each of as many equal stretches, so that all seasons are seen.
        ends = np.linspace(0, len(cells.times), round(times / RUN) + 1).astype(int)
        starts = rng.integers(ends[:-1], np.maximum(ends[1:] - RUN, ends[:-1]) + 1)
        kept &= np.isin(cells.time, starts[:, None] + np.arange(RUN))
    return observations if kept.all() else observations.take(kept).with_a_full_trend()

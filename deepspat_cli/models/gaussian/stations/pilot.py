"""The pilot of a network: the network solver's own likelihood, on a sample of the record."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from deepspat_cli.backend import Tensor
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.inference import censoring
from deepspat_cli.models.gaussian.inference.information import information, of_penalty
from deepspat_cli.models.gaussian.inference.reml import Likelihood, RestrictedLikelihood, Trend
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.models.gaussian.process.jacobian import Jacobian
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
from deepspat_cli.models.gaussian.solvers.network.information import information as of_network
from deepspat_cli.models.gaussian.solvers.network.record import Record
from deepspat_cli.models.gaussian.solvers.network.structure import Structure
from deepspat_cli.models.gaussian.solvers.network.table import StationTable
from deepspat_cli.models.gaussian.solvers.nngp import NearestNeighbours
from deepspat_cli.models.gaussian.solvers.solver import Factoriser, Solver
from deepspat_cli.models.gaussian.stations import anomalies
from deepspat_cli.training.trainer import Curvature, Trainer

NEIGHBORS = 20
BLOCKS = 3000
"""Of so many neighbours. They give the information in what passes."""
STEP = 1e-5
SIZES = {"variance", "nugget", "common_variance", "local_variance"}
"""Of what passes."""
SIZING_STEPS = 5
ROUGHLY = 0.02
"""How far a pilot settles pseudo-observations, in sds. Each round goes on from the last."""
FEW_CENSORED = 0.02
"""So small a share of the anomalies keep the pseudo-observations that they came with."""


@dataclass(frozen=True)
class NetworkPilot(Pilot):
    @classmethod
    def on(cls, solver: Solver, sample: Observations, trainer: Trainer) -> NetworkPilot:
        """Its fits are finished on that `sample` too, so its share is one."""
        neighbours = NearestNeighbours.beside(solver, NEIGHBORS)
        return cls(sample.jittered(JITTER), 1.0, neighbours, trainer, NetworkNeighbourhood.matched)

    def started(self, fit: Fit) -> Fit:
        """What passes may be a small part of the data's variance, beside seasons and elevation.

        So it is scaled to the data, and the sizes of all parts are fitted before their ranges.
        """
        features, rows, parameters = fit.features, fit.observations, fit.features.parameters
        near = self.as_they_are(features, fit.raw, rows)
        residuals = rows.residuals(near.beta)[:, None]
        raw, factor = fit.raw, max(near.gram(residuals).item() / rows.size, 1e-6)
        for name in (SIZES & set(parameters.names)) - set(self.solver.options.init):
            raw = parameters.scaled(raw, name, by=factor)
        memories = [name for name in parameters.names if name.endswith("time_range")]
        return self.fit_reported("sizes", near, raw, held=memories, steps=SIZING_STEPS)

    def ordered(self, fit: Fit) -> Pilot:
        return self

    def near(self, features: FeatureMap, raw: Array, observations: Observations) -> Neighbourhood:
        share = np.mean(observations.censoring != 0)
        if share > (0 if observations.offset is None else FEW_CENSORED):
            penalty = observations.penalty(features.parameters, raw)
            observations = matched(observations, features.at(raw, observations), penalty, ROUGHLY)
        return self.as_they_are(features, raw, observations)

    def as_they_are(
        self, features: FeatureMap, raw: Array, observations: Observations
    ) -> NetworkNeighbourhood:
        """As `near`, but with the pseudo-observations that the rows have."""
        return NetworkNeighbourhood(features, raw, observations, np.empty(0), self.solver)


@dataclass(frozen=True)
class NetworkNeighbourhood(Neighbourhood):
    """It needs no blocks but for the information, for which it draws a few by `neighbours`."""

    neighbours: NearestNeighbours

    @cached_property
    def table(self) -> StationTable:
        return StationTable.of(self.observations, self.field)

    @cached_property
    def likelihood(self) -> Likelihood:
        return likelihood_of(self.features, self.observations, self.table)

    def factoriser(self, columns: Array) -> Factoriser:
        return Record(self.table, columns).factorise

    def information(self) -> Curvatures:
        """By neighbours, in the anomalies. Every block would learn anew what stays or is common,
        and so overstate the information in that many times. There `of_reported` stands in."""
        features, process = self.features, self.features.process
        rows, raw = anomalies.of(features, self.raw, self.observations), self.raw
        passing = anomalies.without_what_stays(features, raw)
        blocks = self.neighbours.sampled_blocks(rows, features.at(passing, rows), BLOCKS)
        sampled = information(features, passing, rows, blocks, np.zeros(1))
        sampled = sampled._replace(share=len(blocks) / rows.size)
        shared = [name for name, part in process.present.items() if part.drawn != "for each row"]
        names = [each for name in shared for each in process.parameters_of(name)]
        own, instead = np.isin(features.parameters.names, names), self.of_reported(raw)
        return Curvatures(
            np.where(own[:, None] | own, instead, sampled.expected),
            np.where(own[:, None] | own, instead, sampled.observed),
        )

    def preconditioner(self, start: Array) -> Curvature:
        return self.of_reported

    def of_reported(self, raw: Array) -> Array:
        """The information in the reported parameters alone."""
        features, (rows, table) = self.features, self.table.with_few_features()
        inputs = features.process.inputs(self.observations.take(rows))
        wanted = features.parameters.reported & ~features.process.beyond_the_features(
            features.parameters
        )
        wanted &= raw != components.OFF
        field, jacobian = features.field(raw, inputs), Jacobian(features, raw, inputs)
        moved = [
            Structure(table, field.moved(STEP * slopes))
            for slopes in np.moveaxis(jacobian.of_reported(wanted), -1, 0)
        ]
        curvature = of_penalty(features.parameters, raw, self.observations)
        curvature[np.ix_(wanted, wanted)] = (
            of_network(table, Structure(table, field), moved) / STEP**2
        )
        return curvature


def likelihood_of(
    features: FeatureMap, observations: Observations, table: StationTable
) -> Likelihood:
    """It computes the features of one row for each station and time, and not those of all."""
    rows, table = table.with_few_features()
    record = Record(table, observations.columns)
    return RestrictedLikelihood(features, observations.take(rows), record.factorise)


def matched(
    observations: Observations, field: Field, penalty: Tensor, settled: float = censoring.SETTLED
) -> Observations:
    """As `censoring.matched`."""

    def in_windows(known: Observations, field: Field) -> tuple[Array, Array]:
        given = Conditioned(
            StationTable.of(known, field), field, known.columns, windows.FOR_CAVITIES
        )
        beta = Trend.of(given.maps.gram, penalty).beta
        return given.left_out(np.r_[1, -beta], np.flatnonzero(known.censoring))

    return censoring.matched_by(in_windows, observations, field, settled)

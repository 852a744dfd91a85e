"""The cheap likelihood on which every choice is made: few neighbours, and at most a subsample."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.inference import censoring
from deepspat_cli.models.gaussian.inference.information import Information, information, of_reported
from deepspat_cli.models.gaussian.inference.reml import RestrictedLikelihood, Trend
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.options import GaussianOptions
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.models.gaussian.solvers import vecchia
from deepspat_cli.models.gaussian.solvers.nngp import NearestNeighbours
from deepspat_cli.training.checkpoint import ORDER_FREE
from deepspat_cli.training.parameters import Strengths
from deepspat_cli.training.trainer import Curvature, Optimum, Trainer

MOST_ROWS = 20_000
"""Enough to tell what a few hundred weights are worth."""
NEIGHBORS = 15
"""A step then costs a quarter of one with 30, and ends near the same point."""
SMALL, MOST_NEIGHBORS = 1000, 40
"""Fewer rows get as many neighbours as cost the same. With 15, chance in the order of the rows
passes for evidence of a warp, and the seed moves the CRPS by 2%."""
STEPS = 25
"""In a round of fitting the weights. A stationary model, whose steps are cheap, gets twice that."""
PRECONDITIONED_ABOVE = 1000
"""With more rows, the information at a stage's start saves a quarter of its time."""
SCORING_ABOVE = 3000
"""And with more than these, it costs less than the steps that it saves if taken for each."""
LOOSENESS = 10.0
"""A factor on the tolerance, as the last stage does the rest."""
JITTER = 1e-8
"""Keeps a model without a nugget finite at repeated sites."""


class Fit(NamedTuple):
    """A model, and the point that the pilot has reached with it."""

    features: FeatureMap
    raw: Array
    observations: Observations
    loss: float
    """Of the data on their own scale, so that it compares between transforms."""

    def as_start_for(self, other: FeatureMap) -> Array:
        """The raw vector of a related model, with this one's values where they share a name."""
        return other.parameters.pack(self.features.parameters.unpack(self.raw))


@dataclass(frozen=True)
class Neighbourhood:
    """The pilot's likelihood, with the neighbours and stand-ins that suit the point `raw`."""

    features: FeatureMap
    raw: Array
    observations: Observations
    blocks: Array

    @cached_property
    def field(self) -> Field:
        return self.features.field(self.raw, self.features.process.inputs(self.observations))

    @cached_property
    def likelihood(self) -> RestrictedLikelihood:
        inputs = self.features.process.inputs(self.observations)
        factorise = vecchia.factoriser(self.observations.columns, self.blocks)
        return RestrictedLikelihood(self.features, inputs, factorise)

    @cached_property
    def beta(self) -> Array:
        gram = vecchia.factoriser(self.observations.columns, self.blocks)(self.field).gram
        return Trend.of(gram.numpy()).beta

    def loss(self) -> float:
        """As `Fit.loss`."""
        return self.likelihood.loss(self.raw) + self.observations.loss_offset()

    def information(self) -> Information:
        return information(self.features, self.raw, self.observations, self.blocks, self.beta)


class Pilot:
    is_latent: ClassVar[bool] = False
    """If so, the trend is among the parameters, and errors are not on the data's scale."""

    def __init__(
        self, model: GaussianOptions, observations: Observations, trainer: Trainer, seed: int
    ) -> None:
        self.share = min(1.0, MOST_ROWS / observations.size)
        """Of the rows that it uses."""
        if self.share < 1:
            observations = observations.take(_subsample(observations, seed))
            observations = observations if self.is_latent else observations.with_a_full_trend()
        self.observations = observations.jittered(JITTER)
        neighbors = self.neighbors(observations.size if trainer.begun_by >= ORDER_FREE else SMALL)
        options = model.model_copy(update={"neighbors": neighbors, "ordering": "maxmin"})
        self._solver, self._trainer = NearestNeighbours(options, seed), trainer
        self._order: Array | None = None
        self._prefix = ""

    def neighbors(self, rows: int) -> int:
        return int(np.clip(round(NEIGHBORS * np.sqrt(SMALL / rows)), NEIGHBORS, MOST_NEIGHBORS))

    def named(self, prefix: str) -> Pilot:
        """A pilot with the same rows in the same order, whose stages' names have this `prefix`."""
        other = self.apart()
        other._prefix = prefix
        return other

    def apart(self) -> Self:
        """A copy for one of several threads, as `near` remembers the first order that it finds."""
        return copy.copy(self)

    def reorder(self) -> None:
        """Order the rows again. Losses compare only between two calls of this."""
        self._order = None

    def near(self, features: FeatureMap, raw: Array, observations: Observations) -> Neighbourhood:
        """For the pilot's own rows, or for all, under any transforms."""
        field = features.field(raw, features.process.inputs(observations))
        order = self._order
        if order is None or len(order) != observations.size:
            order = self._solver.order(observations, field)
        if self._order is None:
            self._order = order
        blocks = self._solver.blocks(observations, field, order)
        if observations.censoring.any():
            observations = censoring.matched(observations, field, blocks)
        return self.on_blocks(features, raw, observations, blocks)

    def on_blocks(
        self, features: FeatureMap, raw: Array, observations: Observations, blocks: Array
    ) -> Neighbourhood:
        return Neighbourhood(features, raw, observations, blocks)

    def preconditioner(self, near: Neighbourhood, start: Array) -> Curvature | None:
        """For `fit_reported`."""
        if (rows := near.observations.size) <= PRECONDITIONED_ABOVE:
            return None
        curvature = of_reported(near.features, near.observations, near.blocks)
        return curvature if rows > SCORING_ABOVE else curvature(start)

    def fit_reported(self, name: str, near: Neighbourhood, start: Array) -> Fit:
        """With the warp and the variance field held."""
        parameters = near.features.parameters
        optimum = self._trainer.minimize(
            self._prefix + name,
            near.likelihood,
            parameters,
            start,
            free=parameters.reported,
            curvature=self.preconditioner(near, start),
            search=True,
            max_steps=2 * STEPS,
            looseness=LOOSENESS,
            foresight=0.0 if self.is_latent else LOOSENESS,
        )
        loss = optimum.loss + near.observations.loss_offset()
        return Fit(near.features, optimum.raw, near.observations, loss)

    def fit_all(
        self, name: str, near: Neighbourhood, strengths: Strengths, curvature: Array
    ) -> Optimum:
        return self._trainer.minimize(
            self._prefix + name,
            near.likelihood,
            near.features.parameters,
            near.raw,
            strengths=strengths,
            curvature=curvature,
            search=True,
            max_steps=STEPS,
            looseness=LOOSENESS,
        )


def _subsample(observations: Observations, seed: int) -> Array:
    """Random rows, from as few replicates as will do, so that they stay close together."""
    rng = np.random.default_rng(seed)
    turn = rng.permutation(observations.replicate.max() + 1)[observations.replicate]
    return np.sort(np.lexsort((rng.random(observations.size), turn))[:MOST_ROWS])

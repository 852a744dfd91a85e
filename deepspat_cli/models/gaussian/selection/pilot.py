"""The cheap likelihood on which every choice is made: few neighbours, and at most a subsample."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.inference.information import Information, information
from deepspat_cli.models.gaussian.inference.reml import RestrictedLikelihood
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.options import GaussianOptions
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.solvers import vecchia
from deepspat_cli.models.gaussian.solvers.nngp import NearestNeighbours
from deepspat_cli.training.parameters import Strengths
from deepspat_cli.training.trainer import Optimum, Trainer

MOST_ROWS = 20_000
"""Enough to tell what a few hundred weights are worth."""
NEIGHBORS = 15
"""A step then costs a quarter of one with 30, and ends near the same point."""
STEPS = 25
"""In a round of fitting the weights. A stationary model, whose steps are cheap, gets twice that."""
LOOSENESS = 10.0
"""A factor on the tolerance, as the last stage does the rest."""
JITTER = 1e-8
"""Keeps a model without a nugget finite at repeated sites."""


class Fit(NamedTuple):
    """A model, and the point that the pilot has reached with it."""

    features: FeatureMap
    raw: Array
    loss: float

    def as_start_for(self, other: FeatureMap) -> Array:
        """The raw vector of a related model, with this one's values where they share a name."""
        return other.parameters.pack(self.features.parameters.unpack(self.raw))


class Neighbourhood(NamedTuple):
    """The pilot's likelihood, with the neighbours that suit a model near the point `raw`."""

    features: FeatureMap
    raw: Array
    observations: Observations
    blocks: Array
    likelihood: RestrictedLikelihood

    def information(self) -> Information:
        beta = self.likelihood.trend(self.raw).beta
        return information(self.features, self.raw, self.observations, self.blocks, beta)


class Pilot:
    def __init__(
        self, model: GaussianOptions, observations: Observations, trainer: Trainer, seed: int
    ) -> None:
        self.share = min(1.0, MOST_ROWS / observations.size)
        """Of the rows that it uses."""
        if self.share < 1:
            observations = observations.take(_subsample(observations, seed)).with_a_full_trend()
        self.observations = observations.jittered(JITTER)
        options = model.model_copy(update={"neighbors": NEIGHBORS, "ordering": "maxmin"})
        self._solver = NearestNeighbours(options, seed)
        self._trainer = trainer
        self._order: Array | None = None

    def near(self, features: FeatureMap, raw: Array) -> Neighbourhood:
        """The order of the rows stays, so that the losses of different models compare."""
        inputs = features.process.inputs(self.observations)
        field = features.field(raw, inputs)
        if self._order is None:
            self._order = self._solver.order(self.observations, field)
        blocks = self._solver.blocks(self.observations, field, self._order)
        factorise = vecchia.factoriser(self.observations.columns, blocks)
        likelihood = RestrictedLikelihood(features, inputs, factorise)
        return Neighbourhood(features, raw, self.observations, blocks, likelihood)

    def stationary(self, features: FeatureMap, raw: Array) -> Fit:
        """Twice, because the first neighbours are chosen with no knowledge of the ranges."""
        for name in ("stationary start", "stationary"):
            self._order = None
            fit = self.fit_reported(name, self.near(features, raw), raw)
            raw = fit.raw
        return fit

    def fit_reported(self, name: str, near: Neighbourhood, start: Array) -> Fit:
        """With the warp and the variance field held."""
        parameters = near.features.parameters
        optimum = self._trainer.minimize(
            name,
            near.likelihood,
            parameters,
            start,
            free=parameters.reported,
            search=True,
            max_steps=2 * STEPS,
            looseness=LOOSENESS,
        )
        return Fit(near.features, optimum.raw, optimum.loss)

    def fit_all(
        self, name: str, near: Neighbourhood, strengths: Strengths, curvature: Array
    ) -> Optimum:
        return self._trainer.minimize(
            name,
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

"""The pilot of a latent field: the search for normal data, on an approximate likelihood."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.laplace import sparse
from deepspat_cli.models.gaussian.laplace.likelihood import LatentLikelihood
from deepspat_cli.models.gaussian.laplace.sample import in_raw, working_of
from deepspat_cli.models.gaussian.observation_model import Task
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.selection.pilot import Neighbourhood, Pilot

LATENT_JITTER = 1e-6
"""Is added to the variance of every latent value, which may have no nugget and share its site."""
NEIGHBORS = 10
"""Of the likelihood. Latent values have no noise, so few of them screen the rest."""
NOISY_NEIGHBORS = 30
"""Of the information, which is that of the pseudo-observations."""


@dataclass(frozen=True)
class LatentNeighbourhood(Neighbourhood):
    """The likelihood takes the nearest of each block, and the information takes them all."""

    latent: LatentLikelihood

    foresight: ClassVar[float] = 0.0

    @cached_property
    def likelihood(self) -> LatentLikelihood:
        return self.latent

    @cached_property
    def beta(self) -> Array:
        if not self.observations.is_penalised.any():
            return self.latent.beta(self.raw)
        return Neighbourhood(self.features, self.raw, self.observations, self.blocks).beta

    def preconditioner(self, start: Array) -> Array:
        """The trend and the family's parameters are far better known than the field's."""
        return replace(self, raw=start).information().expected

    def _beyond_the_features(self) -> Array:
        """With the information in the trend, and roughly that in the family's parameters."""
        likelihood, parameters, known = self.latent, self.features.parameters, self.observations
        working, sample = working_of(known), likelihood.sample(self.raw)
        precision, trend = likelihood.prior(self.raw)(working.weight), likelihood.trend(self.raw)
        mode = trend + precision.solve(working.weight * (working.response - trend), 1e-3)[0]
        named = sample.scores(mode, of_weight=precision.variances() / 2, of_score=0 * mode)
        scores = np.reshape(in_raw(parameters, sample, named), (-1, known.size))

        information = super()._beyond_the_features()
        in_trend, in_family = likelihood.in_trend, likelihood.process.in_family(parameters)
        information[np.ix_(in_trend, in_trend)] = precision.information(known.fixed_design)
        information[np.ix_(in_family, in_family)] = scores @ scores.T
        return np.nan_to_num(information)


def pilot_of(task: Task, approximation: type[LatentLikelihood]) -> Pilot:
    def neighbourhood(
        features: FeatureMap, raw: Array, observations: Observations, blocks: Array
    ) -> LatentNeighbourhood:
        prepare = partial(sparse.prior_of, blocks, NEIGHBORS)
        likelihood = approximation(features, observations, prepare, raw)
        return LatentNeighbourhood(features, raw, likelihood.observations, blocks, likelihood)

    rows = task.observations.jittered(LATENT_JITTER)
    return Pilot.of(task.solver, rows, task.trainer, neighbourhood, NOISY_NEIGHBORS)

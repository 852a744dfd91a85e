"""The pilot of a latent field: the search for normal data, on an approximate likelihood."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.laplace import sparse
from deepspat_cli.models.gaussian.laplace.likelihood import (
    LaplaceLikelihood,
    LatentLikelihood,
    RoughlyPropagatedLikelihood,
)
from deepspat_cli.models.gaussian.laplace.propagation import trend_information
from deepspat_cli.models.gaussian.laplace.sample import Working, in_raw
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.selection.pilot import Neighbourhood, Pilot

NEIGHBORS = 10
"""Of the likelihood. Latent values have no noise, so few of them screen the rest."""
NOISY_NEIGHBORS = 30
"""Of the information, which is that of the stand-ins."""


class WholeInformation(NamedTuple):
    """As the two of an `Information`."""

    expected: Array
    observed: Array


@dataclass(frozen=True)
class LatentNeighbourhood(Neighbourhood):
    """The likelihood takes the nearest of each block, and the information takes them all."""

    latent: LatentLikelihood

    @cached_property
    def likelihood(self) -> LatentLikelihood:  # type: ignore[override]
        return self.latent

    @cached_property
    def beta(self) -> Array:
        return self.latent.beta(self.raw)

    def information(self) -> WholeInformation:  # type: ignore[override]
        found, others = super().information(), self._beyond_the_features()
        return WholeInformation(found.expected + others, found.observed + others)

    def _beyond_the_features(self) -> Array:
        """The information in the trend, and roughly that in the family's parameters."""
        likelihood, parameters, known = self.latent, self.features.parameters, self.observations
        working, sample = Working.of(known), likelihood.sample(self.raw)
        precision, trend = likelihood.prior(self.raw)(working.weight), known.design @ self.beta
        mode = trend + precision.solve(working.weight * (working.response - trend), 1e-3)[0]
        named = sample.scores(mode, of_weight=precision.variances() / 2, of_score=0 * mode)
        scores = np.reshape(in_raw(parameters, sample, named), (-1, known.size))

        found = np.zeros((parameters.size, parameters.size))
        in_trend = likelihood.process.in_trend(parameters)
        in_family = likelihood.process.in_family(parameters)
        found[np.ix_(in_trend, in_trend)] = trend_information(precision, known.design)
        found[np.ix_(in_family, in_family)] = scores @ scores.T
        return np.nan_to_num(found)


class LatentPilot(Pilot):
    is_latent: ClassVar[bool] = True
    approximation: ClassVar[type[LatentLikelihood]] = LaplaceLikelihood

    def neighbors(self, rows: int) -> int:
        return NOISY_NEIGHBORS

    def named(self, prefix: str) -> Pilot:
        """After its own prefix, which tells a second search from the first."""
        return super().named(self._prefix + prefix)

    def on_blocks(
        self, features: FeatureMap, raw: Array, observations: Observations, blocks: Array
    ) -> LatentNeighbourhood:
        prepare = partial(sparse.prior_of, blocks, NEIGHBORS)
        likelihood = self.approximation(features, observations, prepare, raw)
        return LatentNeighbourhood(features, raw, likelihood.observations, blocks, likelihood)

    def preconditioner(self, near: Neighbourhood, start: Array) -> Array:
        """The trend and the family's parameters are far better known than the field's."""
        return replace(near, raw=start).information().expected


class PropagatingPilot(LatentPilot):
    approximation = RoughlyPropagatedLikelihood

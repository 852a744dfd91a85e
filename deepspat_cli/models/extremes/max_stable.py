"""The Brown-Resnick max-stable process, for block maxima."""

from __future__ import annotations

from typing import ClassVar, Literal

import numpy as np

from deepspat_cli.covariance.variogram import Semivariogram
from deepspat_cli.data.dataset import Array, Dataset, Encoding
from deepspat_cli.models.base import MODELS
from deepspat_cli.models.extremes import simulation
from deepspat_cli.models.extremes.fitted import FittedExtremes
from deepspat_cli.models.extremes.model import Extremes
from deepspat_cli.models.extremes.pairs import Madogram, Pairs
from deepspat_cli.models.extremes.pairwise import Pairwise
from deepspat_cli.models.extremes.sample import Sample, sites_of

RANDOM_SHARE = 0.01
AFFORDABLE_TERMS = 1_000_000
SCORED_TERMS = 10_000_000
"""Held-out data with more pairs times replicates than this are scored on a fixed sample."""


@MODELS.register
class MaxStable(Extremes):
    """Block maxima with unit Frechet margins, P(Z <= z) = exp(-1 / z)."""

    measure: ClassVar[str] = "extremal_coefficient"

    type: Literal["max_stable"] = "max_stable"
    method: Literal["wls", "pairwise", "randomized_pairwise"] | None = None
    """Left out: pairwise, but randomized to about a million terms where there are more."""

    def resolved(self, data: Dataset) -> MaxStable:
        method, fraction = self.method, self.pair_fraction
        if method is None:
            share = AFFORDABLE_TERMS / (len(data) * len(sites_of(data)) / 2)
            method = "pairwise" if data.partner is None else "wls"
            if method == "pairwise" and share < 1:
                method, fraction = "randomized_pairwise", fraction or float(f"{share:.2g}")
        if method == "randomized_pairwise":
            fraction = fraction or RANDOM_SHARE
        return self.model_copy(update={"method": method, "pair_fraction": fraction})

    def standard(self, survival: Array) -> Array:
        return -1 / np.log1p(-survival)

    def survival(self, standard: Array) -> Array:
        return -np.expm1(-1 / standard)

    def events(self, standard: Array, sites: Array, encoding: Encoding) -> tuple[Array, float]:
        return np.ones(len(standard), dtype=bool), 1.0

    def madogram(self, sample: Sample) -> Madogram:
        return Madogram(self.survival(sample.values), shares=False)

    def criterion(self, sample: Sample, pairs: Pairs, seed: int) -> Pairwise:
        fraction = self.pair_fraction if self.method == "randomized_pairwise" else None
        return Pairwise(sample.values, pairs, fraction or 1.0, seed)

    def score(self, sample: Sample, fresh: Array, variogram: Semivariogram) -> dict[str, float]:
        pairs = Pairs.touching(fresh)
        fraction = min(1.0, SCORED_TERMS / (pairs.size * len(sample.values)))
        likelihood = Pairwise(sample.values, pairs, fraction, seed=0)
        return {"pairwise_log_likelihood": likelihood.mean_log_likelihood(variogram)}

    def draw(
        self, fitted: FittedExtremes, sites: Array, draws: int, rng: np.random.Generator
    ) -> Array:
        return simulation.max_stable(fitted.semivariogram(sites), draws, rng)

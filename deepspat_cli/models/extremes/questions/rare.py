"""Rare replicates by importance sampling, since a century of days has only one of a hundred years.

In each draw one of S places, in turn, is given a probability s of being exceeded whose logarithm is
spread evenly, and the other places are drawn given that. With q the density of s, its weight is

    1 / mean over all the places k of q(s_k).

The mean weight of the draws that have any event estimates its probability, with no bias.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import blas_threads
from deepspat_cli.covariance.variogram import Semivariogram
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.dependence import DependenceModel
from deepspat_cli.models.extremes.inference.estimate import DependenceEstimate
from deepspat_cli.models.extremes.margins.margins import EDGE, RADII
from deepspat_cli.models.extremes.pairs import MOST_PAIRS, Pairs
from deepspat_cli.models.extremes.processes import MaxStableProcess


class RareEvents(NamedTuple):
    survival: Array
    """[draws, S]: the probability of exceeding each value."""
    weights: Array
    """[draws]: the probability that each stands for."""


class Bracket(NamedTuple):
    """Under the fitted dependence, and at the two ends of its 95% interval."""

    fitted: RareEvents
    weaker: RareEvents
    stronger: RareEvents


@dataclass(frozen=True)
class Sampler:
    """For events in which some place's value is rarer than `commonest`."""

    model: DependenceModel
    commonest: float
    rarest: float
    """Beyond this probability, q is flat."""

    def bracket(
        self, estimate: DependenceEstimate, points: Array, draws: int, rng: np.random.Generator
    ) -> Bracket:
        """The ends are those of the mean chi among the `points`, on which an answer chiefly rests.
        Each has half of the `draws`."""
        pairs, level = Pairs.among(len(points)), 1 - math.sqrt(self.commonest * self.rarest)
        pairs = (
            pairs.random_share(min(1.0, MOST_PAIRS / pairs.size), seed=0) if pairs.size else pairs
        )

        def total_chi(variogram: Semivariogram) -> float:
            return float(np.sum(2 - pairs.coefficients(self.model, variogram, level)))

        move = estimate.steepest_error(total_chi, points)
        ends = (estimate.variogram(points, estimate.raw + radius * move) for radius in RADII)
        fitted = self.events(estimate.variogram(points), draws, rng)
        return Bracket(fitted, *(self.events(end, draws // 2, rng) for end in ends))

    def events(self, variogram: Semivariogram, draws: int, rng: np.random.Generator) -> RareEvents:
        gamma, scale = variogram.matrix().numpy(), MaxStableProcess(self.model)
        span = 1 + math.log(self.commonest / self.rarest)
        spread = span * (np.arange(draws) + rng.random()) / draws
        pinned = self.rarest * np.where(spread < 1, spread, np.exp(spread - 1))
        given = scale.standard(pinned.clip(max=1 - EDGE))
        places = np.resize(rng.permutation(len(gamma)), draws)
        with blas_threads(len(gamma)):
            frechet = self.model.draw_pinned(gamma, variogram.others, places, given, rng)
        survival = scale.survival(frechet)
        survival[np.arange(draws), places] = pinned
        density = (survival <= self.commonest) / (span * survival.clip(min=self.rarest))
        return RareEvents(survival, 1 / (draws * density.mean(axis=1)))

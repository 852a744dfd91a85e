"""What a prediction is: a law for each of P responses at each of N rows, on the data's scale."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array

INTERVAL = (0.025, 0.975)
"""The levels of `lower` and `upper`."""


class Moments(NamedTuple):
    mean: Array  # [N, P]
    covariance: Array  # [N, P, P], of the noise-free process
    noise: Array  # [N, P], the variance that an observation adds

    @property
    def variance(self) -> Array:
        return self.covariance.diagonal(axis1=1, axis2=2).clip(0)

    @property
    def sd(self) -> Array:
        return np.sqrt(self.variance)

    @property
    def sd_obs(self) -> Array:
        return np.sqrt(self.variance + self.noise)


class Draws(NamedTuple):
    """Each [draws, N, P]."""

    process: Array
    observation: Array


class Law(ABC):
    """The law of a new observation, and of the noise-free process beneath it."""

    @abstractmethod
    def moments(self) -> Moments: ...

    @abstractmethod
    def quantile(self, level: float) -> Array:
        """[N, P]: the value that an observation stays below with probability `level`."""

    @abstractmethod
    def cdf(self, values: Array) -> Array:
        """[N, P]: the probability that an observation is at most `values` [N, P]."""

    @abstractmethod
    def log_density(self, values: Array) -> Array:
        """[N, P]"""

    @abstractmethod
    def crps(self, values: Array) -> Array:
        """[N, P]: the continuous ranked probability score."""

    @abstractmethod
    def draws(self, scores: Array, rng: np.random.Generator) -> Draws:
        """Draws whose processes are as dependent as the standard normal `scores` [draws, N, P]."""

    @abstractmethod
    def noise_free(self) -> Law:
        """The law of an observation that has no noise."""

    def columns(self) -> dict[str, Array]:
        """Those of a prediction table."""
        moments, (lower, upper) = self.moments(), map(self.quantile, INTERVAL)
        return {
            "mean": moments.mean,
            "sd": moments.sd,
            "sd_obs": moments.sd_obs,
            "lower": lower,
            "upper": upper,
        }

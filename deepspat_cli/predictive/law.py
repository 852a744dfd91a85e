"""What a prediction is: a law for each of P responses at each of N rows, on the data's scale."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from deepspat_cli.data.dataset import Array

INTERVAL = (0.025, 0.975)
"""The levels of `lower` and `upper`."""
HALVINGS = 26
"""Of a bracket, which then is below a part in 10^7 of its first width."""
TABULATED_SCORES = np.linspace(-4, 4, 33)
"""Between these, `Law.process_draws` takes a row's process to be linear in its score."""


class Moments(NamedTuple):
    mean: Array  # [N, P]
    covariance: Array  # [N, P, P], of the noise-free process
    noise: Array  # [N, P], the variance that an observation adds

    @classmethod
    def joined(cls, parts: Sequence[Moments]) -> Moments:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: Array | slice) -> Moments:
        return Moments(self.mean[rows], self.covariance[rows], self.noise[rows])

    @property
    def variance(self) -> Array:
        return self.covariance.diagonal(axis1=1, axis2=2).clip(0)

    @property
    def sd(self) -> Array:
        return np.sqrt(self.variance)

    @property
    def sd_obs(self) -> Array:
        return np.sqrt(self.variance + self.noise)

    def scaled(self, factors: Array) -> Moments:
        """With all variances multiplied by `factors` [N, P]."""
        roots = np.sqrt(factors)
        covariance = roots[:, :, None] * self.covariance * roots[:, None]
        return Moments(self.mean, covariance, factors * self.noise)


class Atoms(NamedTuple):
    """A discrete law that is close to another. Each is [atoms, N, P]."""

    values: Array
    masses: Array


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
        """[N, P]. For a value at a bound, it is the log of the bound's probability."""

    @abstractmethod
    def draws(self, scores: Array, picks: Array, rng: np.random.Generator) -> Draws:
        """Draws whose processes are as dependent as the standard normal `scores` [draws, N, P].

        `picks` [draws] are uniform numbers, by which a mixture chooses each draw's law.
        """

    @abstractmethod
    def noise_free(self) -> Law:
        """The law of an observation that has no noise."""

    def process_draws(self, scores: Array, picks: Array) -> Array:
        """Close to the process of `draws`, and much quicker where the draws are many."""
        return interpolated(TABULATED_SCORES, self.process_table(TABULATED_SCORES), scores)

    def linear_errors(self, scores: Array) -> Array:
        """[draws, N, P]: about the part of the process's error that is linear in the `scores`."""
        return self.moments().sd * scores

    def process_table(self, scores: Array) -> Array:
        """[S, N, P]: the noise-free process of every row, at each of the normal `scores` [S]."""
        noise_free = self.noise_free()
        return np.array([noise_free.quantile(level) for level in ndtr(scores)])

    def observation_draws(
        self, scores: Array, white: Array, picks: Array, rng: np.random.Generator
    ) -> Array:
        """The observations of `draws`, whose normal noise has the scores `white` [draws, N, P]."""
        return self.draws(scores, picks, rng).observation

    def exceedance(self, value: float) -> Array:
        """[N, P]: the probability that an observation is above `value`."""
        return 1 - self.cdf(np.full(self.moments().mean.shape, value)).clip(0, 1)

    def components(self) -> list[tuple[Array, Law]]:
        """The laws that it mixes, each with its weights [N]."""
        return [(np.ones(len(self.moments().mean)), self)]

    def exact_crps(self, values: Array) -> Array | None:
        """[N, P]: the continuous ranked probability score, where it has a closed form."""
        return None

    def atoms(self, count: int) -> Atoms:
        values = np.array([self.quantile((k + 0.5) / count) for k in range(count)])
        return Atoms(values, np.full(values.shape, 1 / count))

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


def interpolated(nodes: Array, table: Array, points: Array) -> Array:
    """At `points` [draws, ...], the functions whose values at even `nodes` are `table` [S, ...].

    They are linear between the nodes, and level beyond them.
    """
    place = points - nodes[0]
    place /= nodes[1] - nodes[0]
    place.clip(0, len(nodes) - 1, out=place)
    entry = place.astype(np.intp)
    place -= entry
    if (functions := table[0].size) > 1:
        entry *= functions
        entry += np.arange(functions).reshape(table.shape[1:])
    place *= np.diff(table, axis=0, append=table[-1:]).take(entry)
    place += table.take(entry)
    return place


def bisect(is_past: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """For each entry, the least value from `low` to `high` at which `is_past` holds."""
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        past = is_past(middle)
        low, high = np.where(past, low, middle), np.where(past, middle, high)
    return high

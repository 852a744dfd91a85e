"""The normal law, which kriging gives."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, ndtri

from deepspat_cli.data.dataset import Array
from deepspat_cli.predictive.law import Draws, Law, Moments

LEAST_SD = 1e-150
"""Kriging without a nugget is certain at the data. This keeps a standardised error defined."""


def log_phi(z: Array) -> Array:
    """The log of the standard normal density. SciPy's would add half a second to every start."""
    return -(z**2 + np.log(2 * np.pi)) / 2


class Normal(Law):
    def __init__(self, moments: Moments) -> None:
        self._moments = moments
        self._mean, self._sd = moments.mean, moments.sd_obs.clip(LEAST_SD)

    def moments(self) -> Moments:
        return self._moments

    def quantile(self, level: float) -> Array:
        return self._mean + ndtri(level) * self._sd

    def cdf(self, values: Array) -> Array:
        return ndtr(self.standardised(values))

    def log_density(self, values: Array) -> Array:
        return log_phi(self.standardised(values)) - np.log(self._sd)

    def exact_crps(self, values: Array) -> Array:
        """In the closed form of Gneiting and Raftery (2007, section 4.2)."""
        z = self.standardised(values)
        return self._sd * (z * (2 * ndtr(z) - 1) + 2 * np.exp(log_phi(z)) - 1 / np.sqrt(np.pi))

    def draws(self, scores: Array, picks: Array, rng: np.random.Generator) -> Draws:
        process = self.process_draws(scores, picks)
        # The draws run fastest, so that a seed gives a row the same noise whatever rows follow.
        white = np.moveaxis(rng.standard_normal((*self._mean.shape, len(scores))), -1, 0)
        return Draws(process, process + np.sqrt(self._moments.noise) * white)

    def process_draws(self, scores: Array, picks: Array) -> Array:
        return self._mean + self._moments.sd * scores

    def observation_draws(
        self, scores: Array, white: Array, picks: Array, rng: np.random.Generator
    ) -> Array:
        return self.process_draws(scores, picks) + np.sqrt(self._moments.noise) * white

    def noise_free(self) -> Normal:
        return Normal(self._moments._replace(noise=np.zeros_like(self._mean)))

    def standardised(self, values: Array) -> Array:
        return (values - self._mean) / self._sd

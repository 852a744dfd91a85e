"""The log standard deviation of the process, as a field over space."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from deepspat_cli.backend import Tensor, tf
from deepspat_cli.data.dataset import Array
from deepspat_cli.training.parameters import Parameter, Values

COVARIATES = "variance.covariates"
BUMPS = {
    "variance.coarse": {1: 5, 2: 4, 3: 3},
    "variance.fine": {1: 16, 2: 10, 3: 5},
}
"""For each pool of Gaussian bumps, how many lie along each axis in 1, 2 and 3 dimensions."""


@dataclass(frozen=True)
class LogSd:
    """log sd = covariates . coefficients + bumps(site) . weights, for each response."""

    dims: int
    suffixes: Sequence[str]
    """What each response adds to the name of a parameter."""
    terms: Sequence[str]
    spreads: Array
    """By which the covariates were divided."""
    levels: Sequence[str]
    """The pools of bumps that are in use."""

    def keeping(self, names: Collection[str]) -> LogSd:
        return replace(self, levels=[level for level in self.levels if level in names])

    def parameters(self) -> list[Parameter]:
        coefficients = [
            Parameter(
                f"log_sd{suffix}.{term}", 0.0, unit=1 / spread, group="variance", pool=COVARIATES
            )
            for suffix in self.suffixes
            for term, spread in zip(self.terms, self.spreads, strict=True)
        ]
        weights = [
            Parameter(level, np.zeros(shape), group="variance", pool=level)
            for level in self.levels
            for shape in [(len(self.suffixes), BUMPS[level][self.dims] ** self.dims)]
        ]
        return coefficients + weights

    def __call__(
        self, values: Values, sites: Tensor, site: Tensor, response: Tensor, covariates: Tensor
    ) -> Tensor:
        """[N], for rows at `sites` [D, S], which are in the unwarped box."""
        total = tf.zeros_like(site, tf.float64)
        for level in self.levels:
            surface = self._surface(values[level], BUMPS[level][self.dims], sites)
            total += tf.gather(tf.reshape(surface, [-1]), response * tf.shape(sites)[1] + site)
        if self.terms:
            slopes = [[values[f"log_sd{s}.{term}"] for term in self.terms] for s in self.suffixes]
            total += tf.reduce_sum(tf.gather(tf.stack(slopes), response) * covariates, 1)
        return total

    def _surface(self, weights: Tensor, count: int, sites: Tensor) -> Tensor:
        """[P, S]: a sum of products of bumps along each axis, level beyond the box."""
        centres = np.linspace(-0.5, 0.5, count)[:, None]
        offsets = (tf.clip_by_value(sites, -0.5, 0.5)[:, None] - centres) * (count - 1)
        first, *others = tf.unstack(tf.exp(-tf.square(offsets)), self.dims)
        surface = tf.reshape(weights, [-1, count]) @ first
        for bumps in others:
            surface = tf.reshape(surface, [-1, count, tf.shape(sites)[1]])
            surface = tf.reduce_sum(surface * bumps, 1)
        return surface

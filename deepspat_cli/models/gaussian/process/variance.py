"""Log standard deviations that vary over space: that of the process, and that of the noise."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from deepspat_cli.backend import Tensor, tf
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.process.field import Inputs
from deepspat_cli.training.parameters import Parameter, Values

COVARIATES = "variance.covariates"
BUMPS = ("variance.coarse", "variance.fine")
NOISE = "noise.bumps"
COUNTS = {
    "variance.coarse": {1: 5, 2: 4, 3: 3},
    "variance.fine": {1: 16, 2: 10, 3: 5},
    NOISE: {1: 8, 2: 6, 3: 4},
}
"""For each pool of Gaussian bumps, how many lie along each axis in 1, 2 and 3 dimensions."""


@dataclass(frozen=True)
class LogSd:
    """log sd = covariates . coefficients + bumps(site) . weights, for each response."""

    dims: int
    suffixes: Sequence[str]
    """What each response adds to the name of a parameter."""
    pools: Sequence[str]
    """Of the bumps that are in use."""
    terms: Sequence[str] = ()
    spreads: Array = field(default_factory=lambda: np.empty(0))
    """By which the covariates were divided."""

    def keeping(self, names: Collection[str]) -> LogSd:
        return replace(self, pools=[pool for pool in self.pools if pool in names])

    def parameters(self) -> list[Parameter]:
        found = [
            Parameter(
                f"log_sd{suffix}.{term}", 0.0, unit=1 / spread, group="variance", pool=COVARIATES
            )
            for suffix in self.suffixes
            for term, spread in zip(self.terms, self.spreads, strict=True)
        ]
        for pool in self.pools:
            weights = np.zeros((len(self.suffixes), COUNTS[pool][self.dims] ** self.dims))
            found.append(Parameter(pool, weights, group="variance", pool=pool))
        return found

    def __call__(self, values: Values, rows: Inputs) -> Tensor:
        """[N]. The bumps lie in the unwarped box."""
        total = tf.zeros_like(rows.site, tf.float64)
        for pool in self.pools:
            surface = self._surface(values[pool], pool, rows.sites)
            index = rows.response * tf.shape(rows.sites, tf.int64)[1] + rows.site
            total += tf.gather(tf.reshape(surface, [-1]), index)
        if self.terms:
            slopes = [[values[f"log_sd{s}.{term}"] for term in self.terms] for s in self.suffixes]
            own = tf.gather(tf.stack(slopes), rows.response)
            total += tf.reduce_sum(own * rows.variance_covariates, 1)
        return total

    def basis(self, pool: str, rows: Inputs) -> Array:
        """[N, weights]: the derivative in each weight of a `pool`."""
        bumps, site = self._bumps(pool, rows.sites).numpy(), rows.site.numpy()
        basis = np.eye(len(self.suffixes))[rows.response.numpy()]
        for along_axis in bumps[::-1]:  # the first axis runs fastest
            basis = (basis[:, :, None] * along_axis.T[site, None]).reshape(len(site), -1)
        return basis

    def _surface(self, weights: Tensor, pool: str, sites: Tensor) -> Tensor:
        """[P, S]: a sum of products of bumps along each axis."""
        count = COUNTS[pool][self.dims]
        first, *others = tf.unstack(self._bumps(pool, sites), self.dims)
        surface = tf.reshape(weights, [-1, count]) @ first
        for bumps in others:
            surface = tf.reshape(surface, [-1, count, tf.shape(sites)[1]])
            surface = tf.reduce_sum(surface * bumps, 1)
        return surface

    def _bumps(self, pool: str, sites: Tensor) -> Tensor:
        """[D, count, S], level beyond the box."""
        count = COUNTS[pool][self.dims]
        centres = np.linspace(-0.5, 0.5, count)[:, None]
        offsets = (tf.clip_by_value(sites, -0.5, 0.5)[:, None] - centres) * (count - 1)
        return tf.exp(-tf.square(offsets))

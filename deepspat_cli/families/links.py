"""Links: from the mean of an observation, for one unit of effort, to its latent value."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit, logit

from deepspat_cli.backend import Tensor, tf
from deepspat_cli.data.dataset import Array
from deepspat_cli.families import quadrature
from deepspat_cli.families.quadrature import Nodes

HERMITE_NODES = 48
"""They give the variance of a lognormal law whose log has an sd of up to 4."""
NUGGET_NODES = 16
GREATEST_LOG = 150.0
"""Leaves room to square a mean without overflow."""


class Link(ABC):
    name: ClassVar[str]
    has_units: ClassVar[bool] = False
    """Whether the latent value is in the response's units."""
    mean_gain: ClassVar[float] = 0.0
    """The rise in the latent mean that does to the mean what one more of latent variance does."""
    large_sd: ClassVar[float] = 3.0
    """Of a field. Beyond, it changes a mean by factors of thousands, which is seldom so."""
    widest: ClassVar[float] = 1.5
    """The link bends on this scale, however little an observation tells."""
    narrowest: ClassVar[float] = 1e-9
    """Below this, an observation's width on the link's scale is rounding error."""

    @abstractmethod
    def forward(self, mean: Array) -> Array: ...

    @abstractmethod
    def inverse(self, latent: Array) -> Array: ...

    @abstractmethod
    def slope(self, latent: Array) -> Array:
        """The derivative of `inverse`."""

    def for_the_kernel(self, latent: Tensor) -> Tensor:
        """The latent value under the link that the family's kernel was written for."""
        return latent

    def bend(self, latent: Tensor) -> Tensor:
        """The second derivative of that over its first."""
        return 0.0

    def gain_at(self, latent: Array) -> Array | float:
        """As `mean_gain`, near each `latent` value."""
        return self.mean_gain

    def averaged(self, field: Array, nugget: Array) -> Array:
        """The mean of inverse(`field` + e), for a normal e whose variance is `nugget`."""
        if not nugget.any():
            return self.inverse(field)
        (scores, weights), sd = hermegauss(NUGGET_NODES), np.sqrt(nugget)
        parts = (w * self.inverse(field + sd * z) for z, w in zip(scores, weights, strict=True))
        return sum(parts) / weights.sum()

    def nodes(self, mean: Array, sd: Array) -> Nodes:
        """For the moments of `inverse` under normal laws."""
        scores, weights = quadrature.normal_rule(HERMITE_NODES)
        return Nodes(mean[:, None] + sd[:, None] * scores, np.log(weights)[None])


class Identity(Link):
    name, has_units = "identity", True
    narrowest, widest = 0.0, math.inf

    def forward(self, mean: Array) -> Array:
        return mean

    def inverse(self, latent: Array) -> Array:
        return latent

    def slope(self, latent: Array) -> Array:
        return np.ones_like(latent)


class Logarithm(Link):
    name, mean_gain = "log", 0.5

    def forward(self, mean: Array) -> Array:
        return np.log(mean.clip(math.exp(-GREATEST_LOG)))

    def inverse(self, latent: Array) -> Array:
        return np.exp(latent.clip(-GREATEST_LOG, GREATEST_LOG))

    def slope(self, latent: Array) -> Array:
        return self.inverse(latent)

    def averaged(self, field: Array, nugget: Array) -> Array:
        return self.inverse(field + nugget / 2)


@dataclass(frozen=True)
class Softplus(Link):
    """mean = knee softplus((latent - log knee) / 2)^2.

    Well below the `knee` it is the logarithm, and above it the square root. A field that must be
    very low where there are only zeros then need not be as far above its mean anywhere else.
    """

    name, mean_gain, large_sd = "softplus", 0.5, 5.0
    knee: float

    def forward(self, mean: Array) -> Array:
        root = np.sqrt((mean / self.knee).clip(math.exp(-GREATEST_LOG)))
        return math.log(self.knee) + 2 * (root + np.log(-np.expm1(-root)))

    def inverse(self, latent: Array) -> Array:
        return self.knee * np.logaddexp(0, self._half(latent)) ** 2

    def slope(self, latent: Array) -> Array:
        half = self._half(latent)
        return self.knee * np.logaddexp(0, half) * expit(half)

    def gain_at(self, latent: Array) -> Array:
        half = self._half(latent)
        return (expit(half) / np.logaddexp(0, half) + expit(-half)) / 4

    def for_the_kernel(self, latent: Tensor) -> Tensor:
        return math.log(self.knee) + 2 * tf.math.log(tf.math.softplus(self._half(latent, tf)))

    def bend(self, latent: Tensor) -> Tensor:
        half = self._half(latent, tf)
        return (tf.sigmoid(-half) - tf.sigmoid(half) / tf.math.softplus(half)) / 2

    def _half(self, latent: Tensor, library: Any = np) -> Tensor:
        return library.maximum(latent - math.log(self.knee), -GREATEST_LOG) / 2


class Logit(Link):
    name = "logit"

    def forward(self, mean: Array) -> Array:
        return logit(mean)

    def inverse(self, latent: Array) -> Array:
        return expit(latent)

    def slope(self, latent: Array) -> Array:
        return expit(latent) * expit(-latent)

    def nodes(self, mean: Array, sd: Array) -> Nodes:
        return quadrature.about(mean, sd, np.zeros_like(mean), np.full_like(mean, self.widest))

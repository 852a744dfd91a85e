"""Links: from the mean of an observation, for one unit of effort, to its latent value."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit, logit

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

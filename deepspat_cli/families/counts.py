"""Counts with no upper limit, whose mean is exposure * exp(latent)."""

from collections.abc import Iterator
from typing import ClassVar, Literal

import numpy as np
from scipy.special import betainc, pdtr

from deepspat_cli.backend import Tensor, tf
from deepspat_cli.data.dataset import Array
from deepspat_cli.families.family import DISPERSION, FAMILIES, Family, Fault, count_faults
from deepspat_cli.training.parameters import Parameter, Values

FOR_A_RATE = "for a rate, give the count and data.exposure, or set model.family to tweedie"
GREATEST_MEAN = 1e18
"""Of a draw, which is a 64-bit integer."""


def poisson_draw(mean: Array, rng: np.random.Generator) -> Array:
    return rng.poisson(mean.clip(max=GREATEST_MEAN)).astype(float)


@FAMILIES.register
class Poisson(Family):
    """P(y) = mean^y exp(-mean) / y!"""

    type: Literal["poisson"] = "poisson"
    effort: ClassVar = "exposure"
    discrete: ClassVar = True

    def faults(self, y: Array, effort: Array) -> Iterator[Fault]:
        return count_faults(y, FOR_A_RATE)

    def needs_a_nugget(self, effort: Array) -> bool:
        return True

    def log_kernel(self, y: Tensor, latent: Tensor, effort: Tensor, values: Values) -> Tensor:
        return y * latent - effort * tf.exp(latent)

    def log_constant(self, y: Tensor, effort: Tensor, values: Values) -> Tensor:
        return y * tf.math.log(effort) - tf.math.lgamma(y + 1)

    def variance(self, mean: Array, effort: Array, values: Values) -> Array:
        return mean

    def cdf(self, y: Array, mean: Array, effort: Array, values: Values) -> Array:
        return pdtr(y, mean)

    def draw(self, mean: Array, effort: Array, values: Values, rng: np.random.Generator) -> Array:
        return poisson_draw(mean, rng)


@FAMILIES.register
class NegativeBinomial(Family):
    """A Poisson count whose mean has a gamma factor: variance = mean + dispersion mean^2."""

    type: Literal["negative_binomial"] = "negative_binomial"
    effort: ClassVar = "exposure"
    discrete: ClassVar = True

    def parameters(self, y: Array, effort: Array) -> list[Parameter]:
        return [Parameter("dispersion", 0.3, DISPERSION)]

    def faults(self, y: Array, effort: Array) -> Iterator[Fault]:
        return count_faults(y, FOR_A_RATE)

    def log_kernel(self, y: Tensor, latent: Tensor, effort: Tensor, values: Values) -> Tensor:
        log_odds = latent + tf.math.log(effort * values["dispersion"])
        return -y * tf.math.softplus(-log_odds) - tf.math.softplus(log_odds) / values["dispersion"]

    def log_constant(self, y: Tensor, effort: Tensor, values: Values) -> Tensor:
        size = 1 / values["dispersion"]
        return tf.math.lgamma(y + size) - tf.math.lgamma(size) - tf.math.lgamma(y + 1)

    def variance(self, mean: Array, effort: Array, values: Values) -> Array:
        return mean + values["dispersion"] * mean**2

    def cdf(self, y: Array, mean: Array, effort: Array, values: Values) -> Array:
        return betainc(1 / values["dispersion"], y + 1, 1 / (1 + values["dispersion"] * mean))

    def draw(self, mean: Array, effort: Array, values: Values, rng: np.random.Generator) -> Array:
        return poisson_draw(rng.gamma(1 / values["dispersion"], values["dispersion"] * mean), rng)

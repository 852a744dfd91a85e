"""Positive amounts whose logarithm is normal. The upper tail is heavier than the gamma's."""

import math
from collections.abc import Iterator
from typing import ClassVar, Literal

import numpy as np
from scipy.special import ndtr

from deepspat_cli.backend import Tensor, tf
from deepspat_cli.data.dataset import Array
from deepspat_cli.families.family import DISPERSION, FAMILIES, Family, Fault
from deepspat_cli.training.parameters import Parameter, Values


@FAMILIES.register
class Lognormal(Family):
    """log y is normal about log mean - dispersion / 2, with the variance `dispersion`.

    So the latent value gives the mean, as it does for every family, and not the median.
    """

    type: Literal["lognormal"] = "lognormal"
    effort: ClassVar = "exposure"

    def parameters(self, y: Array, effort: Array) -> list[Parameter]:
        return [Parameter("dispersion", 0.3, DISPERSION)]

    def faults(self, y: Array, effort: Array) -> Iterator[Fault]:
        yield from super().faults(y, effort)
        cure = "set model.family to hurdle_lognormal"
        yield Fault(y == 0, f"is zero, which the lognormal law never gives; {cure}")

    def log_kernel(self, y: Tensor, latent: Tensor, effort: Tensor, values: Values) -> Tensor:
        variance = values["dispersion"]
        return -((tf.math.log(y / effort) - latent + variance / 2) ** 2) / (2 * variance)

    def log_constant(self, y: Tensor, effort: Tensor, values: Values) -> Tensor:
        return -tf.math.log(2 * math.pi * values["dispersion"]) / 2 - tf.math.log(y)

    def peak(self, y: Array, effort: Array, values: Values) -> Array:
        return self.to_link(y * np.exp(values["dispersion"] / 2), effort)

    def dispersion(self, values: Values) -> float:
        return values["dispersion"]

    def variance(self, mean: Array, effort: Array, values: Values) -> Array:
        return np.expm1(values["dispersion"]) * mean**2

    def cdf(self, y: Array, mean: Array, effort: Array, values: Values) -> Array:
        sd = np.sqrt(values["dispersion"])
        with np.errstate(divide="ignore"):
            return ndtr(np.log(y / mean) / sd + sd / 2)

    def draw(self, mean: Array, effort: Array, values: Values, rng: np.random.Generator) -> Array:
        sd = np.sqrt(values["dispersion"])
        return mean * rng.lognormal(-(sd**2) / 2, sd, mean.shape)

"""Positive amounts whose sd is in proportion to their mean."""

from collections.abc import Iterator
from typing import ClassVar, Literal

import numpy as np
from scipy.special import gammainc

from deepspat_cli.backend import Tensor, tf
from deepspat_cli.data.dataset import Array
from deepspat_cli.families.family import DISPERSION, FAMILIES, Family, Fault
from deepspat_cli.training.parameters import Parameter, Values


@FAMILIES.register
class Gamma(Family):
    """The gamma law whose shape is 1 / dispersion: variance = dispersion mean^2."""

    type: Literal["gamma"] = "gamma"
    effort: ClassVar = "exposure"

    def parameters(self, y: Array, effort: Array) -> list[Parameter]:
        return [Parameter("dispersion", 0.3, DISPERSION)]

    def faults(self, y: Array, effort: Array) -> Iterator[Fault]:
        yield from super().faults(y, effort)
        cure = "set model.family to tweedie or hurdle_gamma"
        yield Fault(y == 0, f"is zero, which the gamma law never gives; {cure}")

    def log_kernel(self, y: Tensor, latent: Tensor, effort: Tensor, values: Values) -> Tensor:
        log_ratio = tf.math.log(y / effort) - latent
        return (log_ratio - tf.math.expm1(log_ratio)) / values["dispersion"]

    def log_constant(self, y: Tensor, effort: Tensor, values: Values) -> Tensor:
        shape = 1 / values["dispersion"]
        return shape * (tf.math.log(shape) - 1) - tf.math.lgamma(shape) - tf.math.log(y)

    def dispersion(self, values: Values) -> float:
        return values["dispersion"]

    def variance(self, mean: Array, effort: Array, values: Values) -> Array:
        return values["dispersion"] * mean**2

    def cdf(self, y: Array, mean: Array, effort: Array, values: Values) -> Array:
        return gammainc(1 / values["dispersion"], y / (values["dispersion"] * mean))

    def draw(self, mean: Array, effort: Array, values: Values, rng: np.random.Generator) -> Array:
        return rng.gamma(1 / values["dispersion"], values["dispersion"] * mean)

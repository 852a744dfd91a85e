"""Measurements of which a few are far off."""

import math
from collections.abc import Iterator
from typing import ClassVar, Literal

import numpy as np
from scipy.special import ndtri, stdtr

from deepspat_cli.backend import Tensor, tf
from deepspat_cli.data.dataset import Array
from deepspat_cli.families.family import FAMILIES, Family
from deepspat_cli.families.links import Identity
from deepspat_cli.training.parameters import Interval, Parameter, Values

DEGREES_OF_FREEDOM = Interval(2.1)
"""At 2 the variance is infinite."""
HEAVIEST, AS_GOOD_AS_NORMAL = 2.15, 100.0
"""Degrees of freedom beyond which the likelihood is too flat for a fit to tell them."""
SCALE = Interval(1e-3)
"""As a share of the data's spread."""


def robust_sd(y: Array) -> float:
    """From the median absolute deviation or, where most values are tied, the sd itself."""
    if not len(y):
        return 1.0
    return float(np.median(np.abs(y - np.median(y))) / ndtri(0.75) or y.std() or 1.0)


@FAMILIES.register
class StudentT(Family):
    """y = latent + scale t, where t has Student's law."""

    type: Literal["student_t"] = "student_t"
    link: ClassVar = Identity()
    least: ClassVar = -math.inf

    def parameters(self, y: Array, effort: Array) -> list[Parameter]:
        return [
            Parameter("scale", 0.4, SCALE, unit=robust_sd(y)),
            Parameter("degrees_of_freedom", 4.0, DEGREES_OF_FREEDOM),
        ]

    def doubts(self, fitted: Values) -> Iterator[str]:
        freedom = fitted.get("degrees_of_freedom", math.nan)
        if freedom > AS_GOOD_AS_NORMAL:
            yield (
                f"`degrees_of_freedom` is above {AS_GOOD_AS_NORMAL:g}, where its value means only "
                "that the errors have no heavy tails. Remove model.family, for the normal law."
            )
        elif freedom < HEAVIEST:
            yield (
                f"`degrees_of_freedom` is at its bound of {DEGREES_OF_FREEDOM.low:g}, so the "
                "errors may have no finite variance. Go by `lower` and `upper`, not by `sd_obs`."
            )

    def log_kernel(self, y: Tensor, latent: Tensor, effort: Tensor, values: Values) -> Tensor:
        return -(values["degrees_of_freedom"] + 1) / 2 * tf.math.log1p(_excess(y, latent, values))

    def log_constant(self, y: Tensor, effort: Tensor, values: Values) -> Tensor:
        return _log_height(values) + tf.zeros_like(y)

    def weight(self, y: Tensor, latent: Tensor, values: Values) -> Tensor:
        """Fisher's information would reward a vanishing scale by up to 0.13 for each row.

        This makes Laplace's approximation exact in that limit. Its mean is near Fisher's
        information, which is right in the other, and it gives an outlier no weight.
        """
        return 2 * math.pi * tf.exp(2 * _log_height(values)) / (1 + _excess(y, latent, values))

    def variance(self, mean: Array, effort: Array, values: Values) -> Array:
        return np.full(mean.shape, values["scale"] ** 2 / (1 - 2 / values["degrees_of_freedom"]))

    def cdf(self, y: Array, mean: Array, effort: Array, values: Values) -> Array:
        return stdtr(values["degrees_of_freedom"], (y - mean) / values["scale"])

    def draw(self, mean: Array, effort: Array, values: Values, rng: np.random.Generator) -> Array:
        return mean + values["scale"] * rng.standard_t(values["degrees_of_freedom"], mean.shape)


def _excess(y: Tensor, latent: Tensor, values: Values) -> Tensor:
    return tf.square((y - latent) / values["scale"]) / values["degrees_of_freedom"]


def _log_height(values: Values) -> Tensor:
    """The log density at the centre."""
    half = values["degrees_of_freedom"] / 2
    ratio = tf.math.lgamma(half + 0.5) - tf.math.lgamma(half)
    return ratio - tf.math.log(2 * math.pi * half * values["scale"] ** 2) / 2

"""Presence and absence, or successes among a known number of trials."""

import functools
import math
from collections.abc import Iterator
from typing import ClassVar, Literal

import numpy as np
from scipy.special import betainc, expit, logit, ndtr

from deepspat_cli.backend import Tensor, tf
from deepspat_cli.data.dataset import Array
from deepspat_cli.families.family import FAMILIES, Family, Fault, count_faults
from deepspat_cli.families.links import Logit
from deepspat_cli.families.quadrature import Tilted
from deepspat_cli.training.parameters import Values

PROBIT_SCALES = np.geomspace(0.7, 7, 16)
"""Normal cdfs of these sds mix to the logistic one, to a part in 10^4 for any logit within 20."""
LEAST_SCORE = -30.0
"""Not far below, a normal cdf underflows."""


@FAMILIES.register
class Binomial(Family):
    """P(y) = (trials choose y) p^y (1 - p)^(trials - y), where logit p is the latent value."""

    type: Literal["binomial"] = "binomial"
    link: ClassVar = Logit()
    effort: ClassVar = "trials"
    discrete: ClassVar = True

    def faults(self, y: Array, effort: Array) -> Iterator[Fault]:
        yield from count_faults(y, "for a share, give the successes and data.trials")
        if (effort == 1).all():
            yield Fault(y > 1, "is neither 0 nor 1; name the column of trials in data.trials")
        yield Fault(y > effort, "is more successes than the row has trials; correct one of them")

    def greatest(self, effort: Array) -> Array:
        return effort

    def needs_a_nugget(self, effort: Array) -> bool:
        """A single trial cannot show more scatter than its mean implies."""
        return bool((effort > 1).any())

    def suits_laplace(self, effort: Array) -> bool:
        """For 0/1 data it understates the field's variance by a fifth or more."""
        return bool((effort > 1).any())

    def to_link(self, y: Array, effort: Array) -> Array:
        return logit((y + 0.5) / (effort + 1))

    def from_link(self, latent: Array, effort: Array) -> Array:
        return (effort + 1) * expit(latent) - 0.5

    def log_kernel(self, y: Tensor, latent: Tensor, effort: Tensor, values: Values) -> Tensor:
        return y * latent - effort * tf.math.softplus(latent)

    def log_constant(self, y: Tensor, effort: Tensor, values: Values) -> Tensor:
        return tf.math.lgamma(effort + 1) - tf.math.lgamma(y + 1) - tf.math.lgamma(effort - y + 1)

    def tilted(self, y: Array, mean: Array, sd: Array, effort: Array, values: Values) -> Tilted:
        """For 0/1 data in closed form, as a mixture of probits (Rasmussen and Williams, 2006,
        equation 3.58), which is ten times as fast."""
        if (effort > 1).any():
            return super().tilted(y, mean, sd, effort, values)
        sign, scale = 2 * y - 1, 1 / np.sqrt(sd**2 + PROBIT_SCALES[:, None] ** 2)
        score, shares = (sign * mean * scale).clip(LEAST_SCORE), _probit_shares()
        density = scale * np.exp(-(score**2) / 2) / math.sqrt(2 * math.pi)
        mass = shares @ ndtr(score)
        # The moments follow from the first two derivatives of the log mass in the mean.
        slope = shares @ density / mass
        curvature = shares @ (density * score * scale) / mass + slope**2
        return Tilted(np.log(mass), mean + sign * sd**2 * slope, sd**2 - sd**4 * curvature)

    def variance(self, mean: Array, effort: Array, values: Values) -> Array:
        return mean * (1 - mean / effort)

    def cdf(self, y: Array, mean: Array, effort: Array, values: Values) -> Array:
        return np.where(y < effort, betainc((effort - y).clip(1), y + 1, 1 - mean / effort), 1.0)

    def draw(self, mean: Array, effort: Array, values: Values, rng: np.random.Generator) -> Array:
        return rng.binomial(effort.astype(np.int64), mean / effort).astype(float)


@functools.cache
def _probit_shares() -> Array:
    """A logistic variable is a normal one whose sd is twice a variable of Kolmogorov's law."""
    terms = np.arange(1, 30)[:, None]
    series = (-1.0) ** (terms - 1) * terms**2 * np.exp(-((terms * PROBIT_SCALES) ** 2) / 2)
    in_log_scale = PROBIT_SCALES**2 * series.sum(axis=0)
    return in_log_scale / in_log_scale.sum()

"""The Brown-Resnick model, whose dependence is the same however rare the event.

For a pair x <= y let a = sqrt(2 gamma), u = a / 2 + log(y / x) / a and v = a - u. Then

    distribution function   F = exp(-Phi(u) / x - Phi(v) / y),
    with x censored         dF / dy = F phi(v) M(v) / y^2,
    density                 F phi(v) (Phi(u) M(v) + x / a) / (x y)^2,

where M = Phi / phi is Mills' ratio. Only phi(v) can underflow, and its logarithm is explicit.
"""

from __future__ import annotations

import math
from typing import Literal

import numpy as np

from deepspat_cli.backend import Tensor, tf
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.dependence import laws, simulation
from deepspat_cli.models.extremes.dependence.model import (
    DEPENDENCE_MODELS,
    DependenceModel,
    PairFunction,
)
from deepspat_cli.training.parameters import Values

INDEPENDENT = 50.0
"""The value of a beyond which a pair is independent to rounding error."""


@DEPENDENCE_MODELS.register
class BrownResnick(DependenceModel):
    type: Literal["brown_resnick"] = "brown_resnick"
    title = "Brown-Resnick"

    def log_density(self, log_gamma: Tensor, values: Values, low: Tensor, high: Tensor) -> Tensor:
        return -_Pair(log_gamma, low, high).loss

    def log_censored_density(
        self, log_gamma: Tensor, values: Values, limit: Tensor, high: Tensor
    ) -> Tensor:
        pair = _Pair(log_gamma, limit, high)
        return pair.log_pdf_v + tf.math.log(pair.mills_ratio) - 2 * high - pair.exponent

    def losses(self, log_gamma: Tensor, values: Values, low: Tensor, high: Tensor) -> PairFunction:
        """The derivative is short, and quicker than the automatic one."""
        pair = _Pair(log_gamma, low, high)
        a, u, v, x, y = pair.a, pair.u, pair.v, pair.x, pair.y
        in_bracket = v * pair.cdf_v * x / y + u * pair.cdf_u - x * (u * v + 1) / a
        return PairFunction(pair.loss, [(a * pair.pdf_v / y - in_bracket / pair.bracket) / 2])

    def chi(self, log_gamma: Tensor, values: Values, level: float) -> Tensor:
        """Both sites stay below it with probability level^theta, where theta = 2 Phi(a / 2)."""
        limit = tf.math.erfc(tf.exp(log_gamma / 2) / 2)
        return (
            limit if level == 1 else 2 + tf.math.expm1((2 - limit) * math.log(level)) / (1 - level)
        )

    def draw(self, gamma: Array, values: Values, draws: int, rng: np.random.Generator) -> Array:
        return simulation.max_stable(gamma, draws, rng)

    def draw_given(
        self, gamma: Array, values: Values, given: Array, draws: int, rng: np.random.Generator
    ) -> Array:
        return simulation.max_stable_given(gamma, given, draws, rng)

    def draw_pinned(
        self, gamma: Array, values: Values, sites: Array, given: Array, rng: np.random.Generator
    ) -> Array:
        return simulation.max_stable_pinned(gamma, sites, given, rng)


def arguments(log_gamma: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """a, u and v, for log x = `low` and log y = `high`."""
    a = tf.minimum(math.sqrt(2) * tf.exp(log_gamma / 2), INDEPENDENT)
    u = a / 2 + (high - low) / a
    return a, u, a - u


class _Pair:
    """The terms of the formulas, for log x = `low` and log y = `high`."""

    def __init__(self, log_gamma: Tensor, low: Tensor, high: Tensor) -> None:
        self.a, self.u, self.v = arguments(log_gamma, low, high)
        self.x, self.y = tf.exp(low), tf.exp(high)
        self.cdf_u, self.cdf_v = laws.normal_cdf(self.u), laws.normal_cdf(self.v)
        self.log_pdf_v = laws.normal_log_density(self.v)
        self.pdf_v = tf.exp(self.log_pdf_v)
        self.mills_ratio = laws.mills_ratio(self.v, self.cdf_v, self.pdf_v)
        self.bracket = self.cdf_u * self.mills_ratio + self.x / self.a
        self.exponent = self.cdf_u / self.x + self.cdf_v / self.y
        self.loss = self.exponent + 2 * (low + high) - self.log_pdf_v - tf.math.log(self.bracket)

"""The inverted Brown-Resnick model, in which the rarer an event is, the more local it is.

It is a Brown-Resnick process W upside down (Wadsworth and Tawn, 2012): a value z is exceeded as
often as its reflection w is not. With theta the extremal coefficient of W, two sites both pass
their quantile at level u with probability (1 - u)^theta. For a pair x <= y, with x censored,

    dF / dy = f(y) (1 - Phi(u) exp(Phi(-u) / w_y - Phi(v) / w_x)),

where f is the unit Frechet density, and u and v are Brown-Resnick's for the pair w_y <= w_x.
"""

from __future__ import annotations

from typing import Literal

import numpy as np

from deepspat_cli.backend import Tensor, tf
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.dependence import laws
from deepspat_cli.models.extremes.dependence.brown_resnick import BrownResnick, arguments
from deepspat_cli.models.extremes.dependence.model import DEPENDENCE_MODELS, DependenceModel
from deepspat_cli.training.parameters import Values

UPRIGHT = BrownResnick()
LEAST_PROBABILITY = 1e-300


@DEPENDENCE_MODELS.register
class InvertedBrownResnick(DependenceModel):
    type: Literal["inverted_brown_resnick"] = "inverted_brown_resnick"
    title = "inverted Brown-Resnick"

    def log_density(self, log_gamma: Tensor, values: Values, low: Tensor, high: Tensor) -> Tensor:
        of_low, of_high, margin = (
            _log_reflected(low),
            _log_reflected(high),
            laws.frechet_log_density,
        )
        jacobian = margin(low) - margin(of_low) + margin(high) - margin(of_high)
        return UPRIGHT.log_density(log_gamma, values, of_high, of_low) + jacobian

    def log_censored_density(
        self, log_gamma: Tensor, values: Values, limit: Tensor, high: Tensor
    ) -> Tensor:
        of_limit, of_high = _log_reflected(limit), _log_reflected(high)
        _, u, v = arguments(log_gamma, of_high, of_limit)
        beyond_u = laws.normal_cdf(-u)
        exponent = beyond_u * tf.exp(-of_high) - laws.normal_cdf(v) * tf.exp(-of_limit)
        below = -tf.math.expm1(tf.math.log1p(-beyond_u) + exponent)
        return laws.frechet_log_density(high) + tf.math.log(tf.maximum(below, LEAST_PROBABILITY))

    def chi(self, log_gamma: Tensor, values: Values, level: float) -> Tensor:
        theta_less_one = tf.math.erf(tf.exp(log_gamma / 2) / 2)
        return (1 - level) ** theta_less_one

    def draw(self, gamma: Array, values: Values, draws: int, rng: np.random.Generator) -> Array:
        return _reflected(UPRIGHT.draw(gamma, values, draws, rng))

    def draw_given(
        self, gamma: Array, values: Values, given: Array, draws: int, rng: np.random.Generator
    ) -> Array:
        return _reflected(UPRIGHT.draw_given(gamma, values, _reflected(given), draws, rng))

    def draw_pinned(
        self, gamma: Array, values: Values, sites: Array, given: Array, rng: np.random.Generator
    ) -> Array:
        return _reflected(UPRIGHT.draw_pinned(gamma, values, sites, _reflected(given), rng))


def _log_reflected(log_z: Tensor) -> Tensor:
    return -tf.math.log(-tf.math.log(laws.frechet_survival(log_z)))


def _reflected(z: Array) -> Array:
    """It is its own inverse. Each tail has the form that keeps its digits."""
    rate = 1 / z
    with np.errstate(divide="ignore"):
        return -1 / np.where(rate < 1, np.log(-np.expm1(-rate)), np.log1p(-np.exp(-rate)))

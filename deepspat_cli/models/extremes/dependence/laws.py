"""The normal and the unit Frechet law of one value, in TensorFlow, and stable in their tails."""

import math

from deepspat_cli.backend import Tensor, tf

SERIES_BELOW = -25.0
"""Where Mills' ratio changes to its asymptotic series, well before the density underflows."""
TINY = 1e-154
"""Lost in the rounding of the density above that, and still with a square."""


def normal_cdf(z: Tensor) -> Tensor:
    return tf.math.erfc(z / -math.sqrt(2)) / 2


def normal_log_density(z: Tensor) -> Tensor:
    return (z * z + math.log(2 * math.pi)) / -2


def mills_ratio(z: Tensor, cdf: Tensor, density: Tensor) -> Tensor:
    """The normal `cdf` over the `density` at `z`, also where both have underflowed."""
    # The branch that is not taken must stay finite too, or its zero gradient becomes NaN.
    series = _mills_series(tf.minimum(z, SERIES_BELOW))
    return tf.where(z < SERIES_BELOW, series, cdf / (density + TINY))


def normal_log_cdf(z: Tensor) -> Tensor:
    far, near = tf.minimum(z, SERIES_BELOW), tf.maximum(z, SERIES_BELOW)
    by_series = normal_log_density(far) + tf.math.log(_mills_series(far))
    return tf.where(z < SERIES_BELOW, by_series, tf.math.log(normal_cdf(near)))


def frechet_survival(log_z: Tensor) -> Tensor:
    return -tf.math.expm1(-tf.exp(-log_z))


def frechet_log_density(log_z: Tensor) -> Tensor:
    return -2 * log_z - tf.exp(-log_z)


def _mills_series(z: Tensor) -> Tensor:
    """Far below zero: -(1 - 1 / z^2 + 3 / z^4 - 15 / z^6 + 105 / z^8) / z."""
    s = 1 / (z * z)
    return (s * (1 - 3 * s * (1 - 5 * s * (1 - 7 * s))) - 1) / z

"""The Matern correlation, for any smoothness, from a table that is built on the device.

M(h) = 2^(1 - nu) / Gamma(nu) h^nu K_nu(h) is a Gamma mixture of Gaussian correlations:

    Gamma(nu) M(h) = integral of exp(nu u - e^u - e^-u h^2 / 4) du.

The trapezoidal rule gives that to rounding error, and the part that depends on h is the same for
every nu. So a table in log h costs one matrix product, and a cubic through its values and slopes
is within 1e-9 of the Bessel form.
"""

from __future__ import annotations

import functools

import numpy as np

from deepspat_cli.backend import Tensor, constant, tf
from deepspat_cli.dataset import Array

FIRST, STEP, CELLS = -30.0, 1 / 80, 2760
"""The table covers log h from -30, which stands for zero distance, to 4.5."""
NODE_STEP = 0.25
NODES = np.arange(-66.0, 5.0, NODE_STEP)


def table(smoothness: Tensor, dims: int) -> Tensor:
    """[8, K * CELLS]: cubics for `height(nu) * M`, then for its derivative in nu.

    There is a run of cells for each nu in `smoothness` [K].
    """
    nu = smoothness[:, None]
    shift = tf.math.digamma(nu + dims / 2)
    weights = NODE_STEP * tf.exp(nu * NODES - np.exp(NODES) - tf.math.lgamma(nu + dims / 2))
    weights = tf.concat([weights, weights * (NODES - shift)], 0)
    at_zero = tf.concat([height(nu, dims), height(nu, dims) * (tf.math.digamma(nu) - shift)], 0)
    values, slopes = (tf.matmul(weights, part, transpose_b=True) for part in _gaussians())
    values, slopes = tf.concat([at_zero, values], 1), tf.pad(slopes, [[0, 0], [1, 0]])
    rise, before, after = values[:, 1:] - values[:, :-1], slopes[:, :-1], slopes[:, 1:]
    cubics = tf.stack(
        [values[:, :-1], before, 3 * rise - 2 * before - after, before + after - 2 * rise]
    )
    return tf.reshape(tf.transpose(tf.reshape(cubics, [4, 2, -1]), [1, 0, 2]), [8, -1])


def height(smoothness: Tensor, dims: int) -> Tensor:
    """Gamma(nu) / Gamma(nu + D / 2), the table's value at zero distance.

    With this factor, the Materns whose smoothness is the mean of two responses' form a valid
    cross-covariance (Gneiting, Kleiber and Schlather, 2010, theorem 1).
    """
    return tf.exp(tf.math.lgamma(smoothness) - tf.math.lgamma(smoothness + dims / 2))


def look_up(cubics: Tensor, squared: Tensor, run: Tensor | int, smoothness: Tensor) -> Tensor:
    """The tabulated function at the `squared` distances, from the table's `run`.

    `smoothness` is that of the run. It takes no part in the value, but receives the gradient.
    """

    @tf.custom_gradient
    def interpolate(squared: Tensor, smoothness: Tensor) -> tuple:
        place = (tf.math.log(squared) / 2 - FIRST) / STEP
        inside = tf.maximum(tf.minimum(place, CELLS - 1e-6), 0.0)
        floor = tf.floor(inside)
        cell = tf.clip_by_value(tf.cast(floor, tf.int32), 0, CELLS - 1) + run * CELLS
        t = inside - floor
        a, b, c, d = (tf.gather(cubics[power], cell) for power in range(4))

        def backward(slope: Tensor) -> tuple:
            e, f, g, h = (tf.gather(cubics[power], cell) for power in range(4, 8))
            in_distance = (b + t * (2 * c + 3 * t * d)) / (2 * STEP * squared)
            in_smoothness = e + t * (f + t * (g + t * h))
            return slope * in_distance, tf.reduce_sum(slope * in_smoothness, -1, keepdims=True)

        return a + t * (b + t * (c + t * d)), backward

    return interpolate(squared, smoothness)


def _gaussians() -> list[Tensor]:
    return [constant(part) for part in _gaussian_values()]


@functools.cache
def _gaussian_values() -> tuple[Array, Array]:
    """[CELLS, NODES]: the mixture's Gaussians at the end of each cell, and their slopes."""
    log_distance = FIRST + STEP * np.arange(1, CELLS + 1)
    exponent = np.exp(2 * log_distance[:, None] - NODES) / 4
    values = np.where(exponent < 300, np.exp(-np.minimum(exponent, 300)), 0.0)
    return values, -2 * STEP * exponent * values

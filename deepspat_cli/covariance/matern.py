"""The Matern correlation, for any smoothness, from a table that is built on the device.

M(h) = 2^(1 - nu) / Gamma(nu) h^nu K_nu(h) is a Gamma mixture of Gaussian correlations:

    Gamma(nu) M(h) = integral of exp(nu u - e^u - e^-u h^2 / 4) du.

The trapezoidal rule gives that to rounding error, and the part that depends on h is the same for
every nu. So a table costs one matrix product, and cubics in h^2 through its values and slopes are
within 1e-9 of the Bessel form. Each doubling of h^2 has 64 cells, so the leading bits of the float
h^2 are its cell and the rest are its place in the cell: a look-up is cheaper than an exponential.
"""

from __future__ import annotations

import functools

import numpy as np

from deepspat_cli.backend import Tensor, constant, tf

PLACE_BITS = 46
"""Of a float's 52 bits of mantissa."""
FIRST = ((1023 - 87) << (52 - PLACE_BITS)) - 1
"""The leading bits of cell 0. It stands for zero distance, and takes all h^2 below 2^-87."""
CELLS = 2 + (100 << (52 - PLACE_BITS))
"""The last takes all h^2 above 2^13, and holds zero."""
NODE_STEP = 0.3
NODES = np.arange(-66.0, 5.0, NODE_STEP)
EDGES = ((FIRST + np.arange(1, CELLS)) << PLACE_BITS).view(np.float64)


def table(smoothness: Tensor, dims: int) -> Tensor:
    """[K * CELLS, 8]: the cubic for `height(nu) * M`, then that for its derivative in nu.

    There is a run of cells for each nu in `smoothness` [K].
    """
    nu = smoothness[:, None]
    shift = tf.math.digamma(nu + dims / 2)
    weights = NODE_STEP * tf.exp(nu * NODES - np.exp(NODES) - tf.math.lgamma(nu + dims / 2))
    weights = tf.concat([weights, weights * (NODES - shift)], 0)
    values, slopes = tf.split(tf.concat([weights, weights / -4 / np.exp(NODES)], 0) @ _mixed(), 2)
    rise = values[:, 1:] - values[:, :-1]
    before, after = slopes[:, :-1] * np.diff(EDGES), slopes[:, 1:] * np.diff(EDGES)
    cubics = [values[:, :-1], before, 3 * rise - 2 * before - after, before + after - 2 * rise]
    at_zero = tf.concat([height(nu, dims), height(nu, dims) * (tf.math.digamma(nu) - shift)], 0)
    level = at_zero[..., None] * np.eye(4)[0]
    of_value, of_derivative = tf.split(tf.concat([level, tf.stack(cubics, -1), 0 * level], 1), 2)
    return tf.reshape(tf.concat([of_value, of_derivative], -1), [-1, 8])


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
        leading = tf.bitwise.right_shift(tf.bitcast(squared, tf.int64), PLACE_BITS)
        low, high = (
            tf.bitcast(tf.bitwise.left_shift(leading + end, PLACE_BITS), tf.float64)
            for end in (0, 1)
        )
        cell = tf.cast(tf.clip_by_value(leading - FIRST, 0, CELLS - 1), tf.int32) + run * CELLS
        a, b, c, d, e, f, g, h = (tf.gather(cubics[:, power], cell) for power in range(8))
        t = (squared - low) / (high - low)

        def backward(slope: Tensor) -> tuple:
            in_squared = (b + t * (2 * c + 3 * t * d)) / (high - low)
            in_smoothness = e + t * (f + t * (g + t * h))
            return slope * in_squared, tf.reduce_sum(slope * in_smoothness, -1, keepdims=True)

        return a + t * (b + t * (c + t * d)), backward

    return interpolate(squared, smoothness)


@functools.cache
def _mixed() -> Tensor:
    """[NODES, EDGES]: the mixture's Gaussians, without the denormal numbers that slow a product."""
    exponent = EDGES / 4 / np.exp(NODES[:, None])
    with tf.init_scope():
        return constant(np.where(exponent < 200, np.exp(-np.minimum(exponent, 200)), 0.0))

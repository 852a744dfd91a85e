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
from collections.abc import Sequence

import numpy as np

from deepspat_cli.backend import Tensor, constant, tf

PLACE_BITS = 46
"""Of a float's 52 bits of mantissa."""
FIRST = ((1023 - 80) << (52 - PLACE_BITS)) - 1
"""The leading bits of cell 0. It stands for zero distance, and takes all h^2 below 2^-80."""
CELLS = 2 + (107 << (52 - PLACE_BITS))
"""The last takes all h^2 above 2^27, and holds zero."""
LONGEST_RATIO = 300.0
"""Of a second range to the first, that the table has room for."""
NODE_STEP = 0.3
NODES = np.arange(-61.0, 15.5, NODE_STEP)
EDGES = ((FIRST + np.arange(1, CELLS)) << PLACE_BITS).view(np.float64)


def table(smoothness: Tensor, dims: int, nesting: Sequence[Tensor] = ()) -> Tensor:
    """[K * CELLS, 8 or 16]: the cubic for `height(nu) * M`, then those for its derivatives.

    There is a run of cells for each nu in `smoothness` [K]. With `nesting`, a share w and a ratio
    r, the correlation is (1 - w) M + w L, and derivatives in w and r follow that in nu. The long
    part, L(h) = exp((1 - sqrt(1 + h^2)) / r), is exponential at long range, but is too smooth near
    zero to change M's smoothness. It is a mixture of the same Gaussians.
    """
    nu = smoothness[:, None]
    shift = tf.math.digamma(nu + dims / 2)
    at_zero = height(nu, dims) * tf.stack([1 + 0 * nu, tf.math.digamma(nu) - shift])
    short = _weights(nu * NODES - np.exp(NODES) - tf.math.lgamma(nu + dims / 2))
    weights = tf.stack([short, short * (NODES - shift)])
    if nesting:
        share, ratio = nesting
        scaled = np.exp(NODES) / ratio**2
        exponent = tf.math.log(scaled / np.pi) / 2 - scaled - np.exp(-NODES) / 4 + 1 / ratio
        long = at_zero * _weights(exponent)
        in_ratio = share * long[:1] * (2 * scaled - 1 - 1 / ratio) / ratio
        weights = tf.concat([weights + share * (long - weights), (long - weights)[:1], in_ratio], 0)
    count = weights.shape[0]
    level = tf.pad(at_zero[..., None], [[0, count - 2], [0, 0], [0, 0], [0, 3]])

    both = tf.reshape(tf.stack([weights, weights / -4 / np.exp(NODES)]), [-1, len(NODES)])
    values, slopes = tf.unstack(tf.reshape(both @ _mixed(), [2, count, -1, len(EDGES)]))
    rise = values[..., 1:] - values[..., :-1]
    before, after = slopes[..., :-1] * np.diff(EDGES), slopes[..., 1:] * np.diff(EDGES)
    cubics = [values[..., :-1], before, 3 * rise - 2 * before - after, before + after - 2 * rise]
    cells = tf.concat([level, tf.stack(cubics, -1), 0 * level], 2)
    return tf.reshape(tf.concat(tf.unstack(cells), -1), [-1, 4 * count])


def height(smoothness: Tensor, dims: int) -> Tensor:
    """Gamma(nu) / Gamma(nu + D / 2), the table's value at zero distance.

    With this factor, the Materns whose smoothness is the mean of two responses' form a valid
    cross-covariance (Gneiting, Kleiber and Schlather, 2010, theorem 1).
    """
    return tf.exp(tf.math.lgamma(smoothness) - tf.math.lgamma(smoothness + dims / 2))


def look_up(cubics: Tensor, squared: Tensor, run: Tensor | int, shape: Sequence[Tensor]) -> Tensor:
    """The tabulated function at the `squared` distances, from the table's `run`.

    `shape` is the run's smoothness and nesting, which only receive their gradients.
    """

    @tf.custom_gradient
    def interpolate(squared: Tensor, *shape: Tensor) -> tuple:
        leading = tf.bitwise.right_shift(tf.bitcast(squared, tf.int64), PLACE_BITS)
        low, high = (
            tf.bitcast(tf.bitwise.left_shift(leading + end, PLACE_BITS), tf.float64)
            for end in (0, 1)
        )
        cell = tf.clip_by_value(leading - FIRST, 0, CELLS - 1) + run * CELLS
        t = (squared - low) / (high - low)

        def coefficient(column: int) -> Tensor:
            return tf.gather(cubics[:, column], cell)

        def cubic(number: int) -> Tensor:
            a, b, c, d = (coefficient(4 * number + power) for power in range(4))
            return a + t * (b + t * (c + t * d))

        def backward(slope: Tensor) -> tuple:
            b, c, d = map(coefficient, (1, 2, 3))
            in_shape = (slope * cubic(1 + number) for number in range(len(shape)))
            return (
                slope * (b + t * (2 * c + 3 * t * d)) / (high - low),
                *(tf.reduce_sum(part, -1, keepdims=True) for part in in_shape),
            )

        return cubic(0), backward

    return interpolate(squared, *shape)


def _weights(logs: Tensor) -> Tensor:
    return tf.where(logs > -200, NODE_STEP * tf.exp(logs), constant(0.0))


@functools.cache
def _mixed() -> Tensor:
    """[NODES, EDGES]: the mixture's Gaussians, without the denormal numbers that slow a product."""
    exponent = EDGES / 4 / np.exp(NODES[:, None])
    with tf.init_scope():
        return constant(np.where(exponent < 200, np.exp(-np.minimum(exponent, 200)), 0.0))

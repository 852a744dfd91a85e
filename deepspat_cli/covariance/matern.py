"""The Matern correlation, for any smoothness, from a table that is built on the device.

M(h) = 2^(1 - nu) / Gamma(nu) h^nu K_nu(h) is a Gamma mixture of Gaussian correlations:

    Gamma(nu) M(h) = integral of exp(nu u - e^u - e^-u h^2 / 4) du.

The trapezoidal rule gives that to rounding error, and the part that depends on h is the same for
every nu. So a table costs two matrix products, and cubics in h^2 through its values and slopes are
within 1e-9 of the Bessel form. Each doubling of h^2 has 64 cells, so the leading bits of the float
h^2 are its cell and the rest are its place in the cell: a look-up is cheaper than an exponential.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from deepspat_cli.backend import (
    Tensor,
    adopt,
    aligned,
    compiled,
    constant,
    shortcuts_apply,
    tf,
    view,
)
from deepspat_cli.data.dataset import Array

PLACE_BITS = 46
"""Of a float's 52 bits of mantissa."""
OCTAVES = np.arange(-80, 27)
CELLS_IN_AN_OCTAVE = 1 << (52 - PLACE_BITS)
FIRST = int(1023 + OCTAVES[0]) * CELLS_IN_AN_OCTAVE - 1
"""The leading bits of cell 0. It stands for zero distance, and takes all h^2 below 2^-80."""
CELLS = 2 + len(OCTAVES) * CELLS_IN_AN_OCTAVE
"""The last takes all h^2 above 2^27, and holds zero."""
LONGEST_RATIO = 300.0
"""Of a second range to the first, that the table has room for."""
NODE_STEP = 0.3
NODES = np.arange(-61.0, 15.5, NODE_STEP)
PROBES = np.polynomial.chebyshev.chebpts1(16)
"""Where each doubling of h^2 is evaluated, with -1 and 1 for the ends of its logarithm. The
polynomial through them is right to rounding error, and gives the cubics of all its cells."""


def table(smoothness: Tensor, dims: int, nesting: Sequence[Tensor] = ()) -> Tensor:
    """[P P CELLS, 8 or 16]: the cubic for `height(nu) * M`, then those for its derivatives.

    There is a run of cells for each two responses, whose nu is the mean of their `smoothness` [P].
    With `nesting`, a share w and a ratio r, the correlation is (1 - w) M + w L, and derivatives in
    w and r follow that in nu. The long part, L(h) = exp((1 - sqrt(1 + h^2)) / r), is exponential at
    long range, but is too smooth near zero to change M's smoothness. It is a mixture of the same
    Gaussians.
    """
    weights, level = _mixture(smoothness, dims, list(nesting))
    if shortcuts_apply():
        return adopt(_cells_by_blas(view(weights), view(level)))
    return _cells(weights, level, weights.shape[1])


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


@compiled
def _mixture(smoothness: Tensor, dims: int, nesting: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """For K runs of G functions: the Gaussians' weights [K, G, NODES], and cell 0 [K, 4 G]."""
    nu = tf.reshape(smoothness[:, None] + smoothness, [-1, 1]) / 2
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
    level = tf.pad(tf.transpose(at_zero, [1, 0, 2]), [[0, 0], [0, count - 2], [0, 3]])
    return tf.transpose(weights, [1, 0, 2]), tf.reshape(level, [-1, 4 * count])


@compiled
def _cells(weights: Tensor, level: Tensor, count: int) -> Tensor:
    """`count` is G, which a graph for several shapes would not know."""
    level = level[:, None]
    probed = tf.reshape(weights, [-1, len(NODES)]) @ _mixed()
    probed = tf.reshape(probed, [-1, count, len(OCTAVES), len(PROBES)])
    probed = tf.reshape(tf.transpose(probed, [0, 2, 1, 3]), [-1, count * len(PROBES)])
    cubics = tf.reshape(probed @ _to_cubics(count), [-1, CELLS - 2, 4 * count])
    return tf.reshape(tf.concat([level, cubics, 0 * level], 1), [-1, 4 * count])


def _cells_by_blas(weights: Array, level: Array) -> Array:
    """The CPU's shortcut for `_cells`."""
    runs, count, _ = weights.shape
    probed = (weights @ _mixed()).reshape(runs, count, len(OCTAVES), len(PROBES))
    cells = aligned(runs, CELLS, 4 * count)
    cells[:, 0], cells[:, -1] = level, 0.0
    for own, run in zip(probed, cells, strict=True):
        by_octave = run[1:-1].reshape(len(OCTAVES), -1)
        np.matmul(np.hstack(list(own)), _to_cubics(count), out=by_octave)
    return cells.reshape(-1, 4 * count)


def _weights(logs: Tensor) -> Tensor:
    return tf.where(logs > -200, NODE_STEP * tf.exp(logs), constant(0.0))


@functools.cache
def _mixed() -> Array:
    """[NODES, all probes]: the mixture's Gaussians, without the slow, denormal numbers."""
    squared = 2 ** (OCTAVES[:, None] + (PROBES + 1) / 2)
    exponent = squared.ravel() / 4 / np.exp(NODES[:, None])
    return np.where(exponent < 200, np.exp(-np.minimum(exponent, 200)), 0.0)


@functools.cache
def _to_cubics(count: int) -> Array:
    """From `count` functions at one octave's probes to its cells' rows of the table.

    Each cubic has the values and the slopes of the polynomial at both ends of its cell.
    """
    chebyshev, edges = np.polynomial.chebyshev, np.linspace(1, 2, CELLS_IN_AN_OCTAVE + 1)
    series = np.linalg.inv(chebyshev.chebvander(PROBES, len(PROBES) - 1))
    at_edges = 2 * np.log2(edges) - 1
    values = chebyshev.chebval(at_edges, series)
    per_cell = 2 / (np.log(2) * edges * CELLS_IN_AN_OCTAVE)
    slopes = chebyshev.chebval(at_edges, chebyshev.chebder(series)) * per_cell
    rise, before, after = np.diff(values), slopes[:, :-1], slopes[:, 1:]
    cubics = [values[:, :-1], before, 3 * rise - 2 * before - after, before + after - 2 * rise]
    for_each = np.einsum("fg,kpc->fpcgk", np.eye(count), np.array(cubics))
    return for_each.reshape(count * len(PROBES), -1)

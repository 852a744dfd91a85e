"""Any smooth function of distance h, as cubics in h^2 that are within 1e-9 of it.

Each doubling of h^2 has 64 cells, so the leading bits of the float h^2 are its cell and the rest
are its place in the cell: a look-up is cheaper than an exponential. A row of a table holds one
cell's cubic for the function, and then one for its derivative in each parameter of its shape.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np

from deepspat_cli.backend import Tensor, adopt, aligned, constant, shortcuts_apply, tf, view
from deepspat_cli.cpu.layout import CELLS, CELLS_IN_AN_OCTAVE, FIRST, OCTAVES, PLACE_BITS, TINY
from deepspat_cli.data.dataset import Array

PROBES = np.polynomial.chebyshev.chebpts1(16)
"""Where each doubling of h^2 is evaluated, with -1 and 1 for the ends of its logarithm. The
polynomial through them is right to rounding error, and gives the cubics of all its cells."""
PROBED = (2 ** (OCTAVES[:, None] + (PROBES + 1) / 2)).ravel()
"""The values of h^2 at all the probes."""


def of_function(function: Callable[..., Tensor], shape: Sequence[Tensor]) -> Tensor:
    """The table of `function(h^2, *shape)`."""
    squared = constant(np.r_[TINY, PROBED])
    copies = [value * tf.ones_like(squared) for value in shape]  # each probe gets a derivative
    with tf.GradientTape() as tape:
        tape.watch(copies)
        value = function(squared, *copies)
    slopes = tape.gradient(value, copies, unconnected_gradients="zero") if copies else []
    functions = tf.stack([value, *slopes])[None]
    return of_values(functions[..., 0], functions[..., 1:])


def of_values(at_zero: Tensor, probed: Tensor) -> Tensor:
    """[K CELLS, 4 G]: K runs of cells for G functions, from their values at h = 0 [K, G] and at
    `PROBED` [K, G, probes]."""
    if shortcuts_apply():
        return adopt(_by_blas(view(at_zero), view(probed)))
    runs, count = at_zero.shape
    level = tf.reshape(tf.pad(at_zero[..., None], [[0, 0], [0, 0], [0, 3]]), [runs, 1, -1])
    probed = tf.reshape(probed, [runs, count, len(OCTAVES), len(PROBES)])
    probed = tf.reshape(tf.transpose(probed, [0, 2, 1, 3]), [-1, count * len(PROBES)])
    cubics = tf.reshape(probed @ _to_cubics(count), [runs, CELLS - 2, 4 * count])
    return tf.reshape(tf.concat([level, cubics, 0 * level], 1), [-1, 4 * count])


def joined(tables: Sequence[Tensor]) -> Tensor:
    """One below another, each filled out to the width of the widest."""
    if len(tables) < 2:
        return tables[0] if tables else tf.zeros([1, 4], tf.float64)
    width = max(table.shape[1] for table in tables)
    return tf.concat([tf.pad(table, [[0, 0], [0, width - table.shape[1]]]) for table in tables], 0)


def look_up(
    cubics: Tensor, squared: Tensor, start: Tensor | int, shape: Sequence[Tensor]
) -> Tensor:
    """The tabulated function at the `squared` distances, from the run of cells at `start`.

    `shape` holds the function's parameters, which only receive their gradients.
    """

    @tf.custom_gradient
    def interpolate(squared: Tensor, *shape: Tensor) -> tuple:
        leading = tf.bitwise.right_shift(tf.bitcast(squared, tf.int64), PLACE_BITS)
        low, high = (
            tf.bitcast(tf.bitwise.left_shift(leading + end, PLACE_BITS), tf.float64)
            for end in (0, 1)
        )
        cell = tf.clip_by_value(leading - FIRST, 0, CELLS - 1) + start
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


def _by_blas(at_zero: Array, probed: Array) -> Array:
    """The CPU's shortcut for `of_values`."""
    runs, count = at_zero.shape
    cells = aligned(runs, CELLS, 4 * count)
    cells[:, [0, -1]] = 0.0
    cells[:, 0, ::4] = at_zero
    for functions, run in zip(probed.reshape(runs, count, len(OCTAVES), -1), cells, strict=True):
        by_octave = run[1:-1].reshape(len(OCTAVES), -1)
        np.matmul(np.hstack(list(functions)), _to_cubics(count), out=by_octave)
    return cells.reshape(-1, 4 * count)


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

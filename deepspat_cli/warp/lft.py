"""The Moebius, or linear fractional, transformation."""

from __future__ import annotations

from typing import Literal

import numpy as np

from deepspat_cli.backend import Tensor, tf
from deepspat_cli.data.dataset import Array
from deepspat_cli.warp.layer import LAYERS, Layer, require

LARGEST_BEND = 1.4
"""Just under sqrt(2), at which the pole would touch the circle through the box's corners."""


@LAYERS.register
class Moebius(Layer):
    """Bends the plane: f(z) = (w_1 z + w_2) / (w_3 z + w_4), with z = s_1 + i s_2.

    Rescaling undoes any shift and magnification, which leaves f(z) = exp(i a) z / (1 + c z).
    The raw weights are the angle a and the bend c, whose bounded size keeps the pole -1/c
    outside the domain. `weights` lists the four real parts, then the four imaginary parts.
    A third coordinate is left as it is.
    """

    type: Literal["lft"] = "lft"

    def size(self, dims: int) -> int:
        require(dims >= 2, f"it needs 2 coordinates, not {dims}; remove it")
        return 3

    def unconstrain(self, weights: Array, dims: int) -> Array:
        require(len(weights) == 8, "give 8 weights: four real parts, then four imaginary parts")
        w1, w2, w3, w4 = weights[:4] + 1j * weights[4:]
        require(w1 * w4 != w2 * w3, "these weights map every point to one; make w1 w4 != w2 w3")
        require(abs(w3) < LARGEST_BEND * abs(w4), "the pole is too near; make |w3| < 1.4 |w4|")
        bend = w3 / w4 / np.sqrt(LARGEST_BEND**2 - abs(w3 / w4) ** 2)
        return np.array([np.angle((w1 * w4 - w2 * w3) / w4**2), bend.real, bend.imag])

    def units(self, raw: Tensor) -> Tensor:
        angle, bend = tf.split(raw, [1, 2])
        bend *= LARGEST_BEND * tf.math.rsqrt(1 + tf.reduce_sum(tf.square(bend)))
        return tf.concat([tf.cos(angle), tf.sin(angle), bend], 0)[None]

    def move(self, points: Tensor, unit: Tensor) -> Tensor:
        x, y, *others = tf.unstack(points)
        cos, sin, real, imag = tf.unstack(unit)
        # z / (1 + c z) = (z + conj(c) |z|^2) / |1 + c z|^2
        square = x * x + y * y
        divisor = 1 + 2 * (real * x - imag * y) + (real * real + imag * imag) * square
        u, v = x + real * square, y - imag * square
        return tf.stack([(cos * u - sin * v) / divisor, (sin * u + cos * v) / divisor, *others])

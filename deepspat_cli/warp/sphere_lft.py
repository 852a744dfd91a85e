"""The Moebius transformation of the sphere."""

from __future__ import annotations

from typing import Literal

import numpy as np

from deepspat_cli.backend import Tensor, tf
from deepspat_cli.data.dataset import Array
from deepspat_cli.warp.layer import LAYERS, Domain, Layer, require

LARGEST_PULL = 0.95
"""At which lengths on one side of the globe are 1,500 times those on the other."""
GENERATORS = np.cross(np.eye(3)[:, None], np.eye(3)).transpose(0, 2, 1)
"""The matrices of the cross product with each axis."""


@LAYERS.register
class SphereMoebius(Layer):
    """Draws the sphere towards a point b inside it, and then turns it. Circles stay circles.

    The pull is f(p) = b + (1 - |b|^2) (p + b) / |p + b|^2. The turn about a vector a is by the
    angle 2 atan(|a| / 2), which is Cayley's form. `weights` lists a, then b.
    """

    type: Literal["sphere_lft"] = "sphere_lft"

    def suits(self, domain: Domain) -> bool:
        return domain == "sphere"

    def size(self, dims: int) -> int:
        return 6

    def unconstrain(self, weights: Array, dims: int) -> Array:
        require(len(weights) == 6, "give 6 weights: three of the turn, then three of the pull")
        turn, pull = np.split(weights, 2)
        require(pull @ pull < LARGEST_PULL**2, f"give a pull that is shorter than {LARGEST_PULL}")
        return np.r_[turn, pull / np.sqrt(LARGEST_PULL**2 - pull @ pull)]

    def units(self, raw: Tensor) -> Tensor:
        turn, free = tf.split(raw, 2)
        cross = tf.tensordot(turn, GENERATORS, 1)
        rotation = np.eye(3) + (4 * cross + 2 * cross @ cross) / (4 + tf.reduce_sum(turn * turn))
        pull = LARGEST_PULL * free * tf.math.rsqrt(1 + tf.reduce_sum(free * free))
        return tf.concat([tf.reshape(rotation, [-1]), pull], 0)[None]

    def move(self, points: Tensor, unit: Tensor) -> Tensor:
        rotation, pull = tf.reshape(unit[:9], [3, 3]), unit[9:, None]
        offset = points[:3] + pull
        factor = (1 - tf.reduce_sum(pull * pull)) / tf.reduce_sum(offset * offset, 0)
        return tf.concat([rotation @ (pull + factor * offset), points[3:]], 0)

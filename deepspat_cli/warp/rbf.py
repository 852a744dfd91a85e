"""A block of radial basis function units."""

from __future__ import annotations

import math
from typing import Literal

import numpy as np
from pydantic import Field

from deepspat_cli.backend import Tensor, constant, tf
from deepspat_cli.data.dataset import Array
from deepspat_cli.training.parameters import Interval
from deepspat_cli.warp.layer import LAYERS, Layer, require

INJECTIVE = Interval(-1.0, math.exp(1.5) / 2)
IDENTITY = float(INJECTIVE.unconstrain(0.0))


@LAYERS.register
class Radial(Layer):
    """Swells or shrinks the plane about each centre c of a grid, one after the other.

    A unit is f(s) = s + w exp(-b |s - c|^2) (s - c), with b = 2 (3^res - 1)^2. It is injective
    for -1 < w < exp(3/2) / 2 (Perrin and Monestiez, 1999). The first axis runs fastest.
    """

    type: Literal["rbf"] = "rbf"
    res: int = Field(1, ge=1, le=4)
    """The resolution: the block has 3^res by 3^res units."""

    def size(self, dims: int) -> int:
        require(dims == 2, f"it needs exactly 2 coordinates, not {dims}; use awu or affine")
        return 9**self.res

    def unconstrain(self, weights: Array, dims: int) -> Array:
        inside = (weights > INJECTIVE.low) & (weights < INJECTIVE.high)
        size = self.size(dims)
        require(len(weights) == size and inside.all(), f"give {size} weights between -1 and 2.24")
        return INJECTIVE.unconstrain(weights) - IDENTITY

    @property
    def steepness(self) -> float:
        return 2.0 * (3**self.res - 1) ** 2

    def centres(self) -> Array:
        side = np.linspace(-0.5, 0.5, 3**self.res)
        return np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)

    def units(self, raw: Tensor) -> Tensor:
        weights = INJECTIVE.constrain(raw + IDENTITY)
        return tf.concat([constant(self.centres()), weights[:, None]], 1)

    def move(self, points: Tensor, unit: Tensor) -> Tensor:
        centre, weight = tf.split(unit[:, None], [2, 1])
        offset = points - centre
        bump = tf.exp(-self.steepness * tf.reduce_sum(tf.square(offset), 0))
        return points + weight * bump * offset

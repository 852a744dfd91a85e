"""Blocks of radial basis function units, in the plane and in a volume."""

from __future__ import annotations

import math
from abc import abstractmethod
from itertools import product
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from deepspat_cli.backend import Tensor, constant, tf
from deepspat_cli.data.dataset import Array
from deepspat_cli.training.parameters import Interval
from deepspat_cli.warp.layer import LAYERS, Layer, require

INJECTIVE = Interval(-1.0, math.exp(1.5) / 2)
IDENTITY = float(INJECTIVE.unconstrain(0.0))


class Swellings(Layer):
    """Units that each have a centre, and a weight w that makes lengths there 1 + w times longer."""

    @property
    @abstractmethod
    def steepness(self) -> float:
        """The b of each unit's bump, exp(-b distance^2)."""

    @abstractmethod
    def centres(self) -> Array:
        """[U, axes]"""

    def unconstrain(self, weights: Array, dims: int) -> Array:
        inside = (weights > INJECTIVE.low) & (weights < INJECTIVE.high)
        size = self.size(dims)
        require(len(weights) == size and inside.all(), f"give {size} weights between -1 and 2.24")
        return INJECTIVE.unconstrain(weights) - IDENTITY

    def units(self, raw: Tensor) -> Tensor:
        weights = INJECTIVE.constrain(raw + IDENTITY)
        return tf.concat([constant(self.centres()), weights[:, None]], 1)


@LAYERS.register
class Radial(Swellings):
    """Swells or shrinks the plane about each centre c of a grid, one after the other.

    A unit is f(s) = s + w exp(-b |s - c|^2) (s - c), with b = 2 (3^res - 1)^2. It is injective
    for -1 < w < exp(3/2) / 2 (Perrin and Monestiez, 1999). The first axis runs fastest. A third
    coordinate is left as it is.
    """

    axes: ClassVar[int] = 2

    type: Literal["rbf"] = "rbf"
    res: int = Field(1, ge=1, le=4)
    """The resolution: the block has 3^res by 3^res units."""

    def size(self, dims: int) -> int:
        require(dims >= self.axes, f"it needs {self.axes} coordinates, not {dims}; remove it")
        return 3 ** (self.res * self.axes)

    @property
    def steepness(self) -> float:
        return 2.0 * (3**self.res - 1) ** 2

    def centres(self) -> Array:
        side = np.linspace(-0.5, 0.5, 3**self.res)
        return np.array(list(product(side, repeat=self.axes)))[:, ::-1].copy()

    def move(self, points: Tensor, unit: Tensor) -> Tensor:
        moved, (centre, weight) = points[: self.axes], tf.split(unit[:, None], [self.axes, 1])
        offset = moved - centre
        bump = tf.exp(-self.steepness * tf.reduce_sum(tf.square(offset), 0))
        return tf.concat([moved + weight * bump * offset, points[self.axes :]], 0)


@LAYERS.register
class VolumeRadial(Radial):
    """As `rbf`, about the centres of a grid in three dimensions."""

    axes: ClassVar[int] = 3

    type: Literal["rbf_3d"] = "rbf_3d"  # type: ignore[assignment]
    res: int = Field(1, ge=1, le=2)
    """The resolution: the block has 3^res units along each axis."""

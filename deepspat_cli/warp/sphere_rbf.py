"""A block of radial units on the sphere."""

from __future__ import annotations

import math
from typing import Literal

from pydantic import Field

from deepspat_cli.backend import Tensor, tf
from deepspat_cli.data.dataset import Array
from deepspat_cli.geometry.sphere import spiral
from deepspat_cli.warp.layer import LAYERS, Domain
from deepspat_cli.warp.rbf import Swellings


@LAYERS.register
class SphereRadial(Swellings):
    """Swells or shrinks the sphere about each of some evenly spread centres c, one after the other.

    A unit moves a point p along the great circle from c, so that their angle t grows by
    atan(w exp(-b |p - c|^2) sin t). That is injective for the same weights as `rbf`.
    """

    type: Literal["sphere_rbf"] = "sphere_rbf"
    res: int = Field(1, ge=1, le=4)
    """The resolution: 12, 36, 108 or 324 units, about 6,500 km apart at the first."""

    def suits(self, domain: Domain) -> bool:
        return domain == "sphere"

    def size(self, dims: int) -> int:
        return 4 * 3**self.res

    @property
    def steepness(self) -> float:
        """Two over the square of the spacing, as on the plane."""
        return 2 * self.size(3) / (4 * math.pi)

    def centres(self) -> Array:
        return spiral(self.size(3))

    def move(self, points: Tensor, unit: Tensor) -> Tensor:
        place, (centre, weight) = points[:3], tf.split(unit[:, None], [3, 1])
        cos = tf.reduce_sum(place * centre, 0)
        away = cos * place - centre
        moved = place + weight * tf.exp(2 * self.steepness * (cos - 1)) * away
        return tf.concat([moved * tf.math.rsqrt(tf.reduce_sum(moved * moved, 0)), points[3:]], 0)

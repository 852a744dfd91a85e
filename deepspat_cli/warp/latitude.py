"""The stretch of latitude."""

from __future__ import annotations

import functools
from typing import Literal

import numpy as np
from pydantic import Field
from scipy.special import expit

from deepspat_cli.backend import Tensor, tf
from deepspat_cli.data.dataset import Array
from deepspat_cli.warp.layer import LAYERS, Domain, Layer, require

GREATEST_SHARE = 0.99
"""Of the slope, that the bands can take away. Some is left whatever the weights."""
LONGEST_SHIFT = 30.0
"""Beyond, all points are at a pole to rounding error. It keeps wild weights from overflowing."""


@LAYERS.register
class Latitude(Layer):
    """Stretches bands of latitude from south to north, and keeps longitudes and the equator.

    With z the sine of the latitude, Mercator's coordinate m = atanh z is shifted by
    sum_i (w_i - 1) step_i(z), with w > 0. Band i then has about w_i times its length from south to
    north, against that from west to east. The shift is finite at the poles, so they stay smooth.
    """

    type: Literal["latitude"] = "latitude"
    r: int = Field(12, ge=2, le=200)
    """The number of bands, which have equal areas."""

    def suits(self, domain: Domain) -> bool:
        return domain == "sphere"

    def size(self, dims: int) -> int:
        return self.r

    def unconstrain(self, weights: Array, dims: int) -> Array:
        require(len(weights) == self.r and weights.min() > 0, f"give {self.r} positive weights")
        return np.log(weights)

    def units(self, raw: Tensor) -> Tensor:
        return (tf.math.expm1(raw) * self.heights())[None]

    def move(self, points: Tensor, unit: Tensor) -> Tensor:
        z, offsets = points[2], self.steepness * self.centres()[:, None]
        steps = tf.sigmoid(self.steepness * z - offsets) - expit(-offsets)
        shift = tf.clip_by_value(tf.matmul(unit[None], steps)[0], -LONGEST_SHIFT, LONGEST_SHIFT)
        # tanh(m + shift) and sech(m + shift), with no m, which is infinite at the poles
        north, south = (1 + z) * tf.exp(shift), (1 - z) * tf.exp(-shift)
        place = tf.concat([2 * points[:2], (north - south)[None]], 0) / (north + south)
        return tf.concat([place, points[3:]], 0)

    @property
    def steepness(self) -> float:
        """Of the steps, which are sigmoids. It is the most at which their slopes add up evenly."""
        return float(self.r)

    def centres(self) -> Array:
        return (2 * np.arange(self.r) + 1) / self.r - 1

    @functools.cache  # noqa: B019, as layers are few and frozen
    def heights(self) -> Array:
        """Of the steps. Their slopes in m add up to less than one, which makes it injective."""
        z, heights = np.linspace(-1, 1, 50 * self.r)[:, None], 1 / (1 - self.centres() ** 2)
        steps = expit(self.steepness * (z - self.centres()))
        slopes = (1 - z**2) * self.steepness * steps * (1 - steps)
        return GREATEST_SHARE * heights / (slopes @ heights).max()

"""The axial warping unit."""

from __future__ import annotations

from typing import Literal

import numpy as np
from pydantic import Field

from deepspat_cli.backend import Tensor, constant, tf
from deepspat_cli.data.dataset import Array
from deepspat_cli.warp.layer import LAYERS, Domain, Layer, require

LINEAR_SHARE = 0.25
"""The part of the slope that the linear term gives when the raw weights are zero."""


@LAYERS.register
class Axial(Layer):
    """Stretches one axis: f(s) = w_1 s + sum_i w_i / (1 + exp(-grad (s - c_i))), with w > 0.

    The r - 1 centres c_i are evenly spaced strictly inside `lims` (Zammit-Mangion et al., 2022).
    Zero raw weights give the sigmoids equal weights, so that their sum is close to a line.
    """

    type: Literal["awu"] = "awu"
    dim: int = Field(1, ge=1, le=3)
    """The axis to stretch, counted from 1. On the sphere it can only be the vertical, 3."""
    r: int = Field(50, ge=2, le=1000)
    """The number of basis functions: a line and r - 1 sigmoids."""
    grad: float = Field(200.0, gt=0, le=10_000)
    """The steepness of the sigmoids."""
    lims: tuple[float, float] = (-0.5, 0.5)
    """The span of the sigmoids, where the data span [-0.5, 0.5]."""

    @property
    def axis(self) -> int:
        """Its index. The third coordinate comes last, also after the sphere's three axes."""
        return -1 if self.dim == 3 else self.dim - 1

    def suits(self, domain: Domain) -> bool:
        return domain == "plane" or self.dim == 3

    def size(self, dims: int) -> int:
        require(self.dim <= dims, f"dim is {self.dim}, but here it can be at most {dims}")
        require(self.lims[0] < self.lims[1], "give lims in increasing order")
        return self.r

    def unconstrain(self, weights: Array, dims: int) -> Array:
        valid = len(weights) == self.r and weights.min() >= 0 and weights.max() > 0
        require(valid, f"give {self.r} weights, none negative and not all zero")
        raw = np.log(np.maximum(weights, 1e-14 * weights.max()) / self.neutral_weights())
        return raw - np.median(raw)

    def units(self, raw: Tensor) -> Tensor:
        return (tf.exp(raw) * self.neutral_weights())[None]

    def move(self, points: Tensor, unit: Tensor) -> Tensor:
        axes = tf.unstack(points)
        line = tf.concat([constant([-0.5, 0.5]), axes[self.axis]], 0)
        steps = tf.sigmoid(self.grad * line - self.grad * self.centres()[:, None])
        moved = unit[0] * line + tf.matmul(unit[None, 1:], steps)[0]
        # The ends stay put, so that the unit also suits an aligning stack.
        axes[self.axis] = (moved[2:] - moved[0]) / (moved[1] - moved[0]) - 0.5
        return tf.stack(axes)

    def centres(self) -> Array:
        return np.linspace(*self.lims, self.r + 1)[1:-1].copy()

    def neutral_weights(self) -> Array:
        spacing = (self.lims[1] - self.lims[0]) / self.r
        return np.array([LINEAR_SHARE] + [(1 - LINEAR_SHARE) * spacing] * (self.r - 1))

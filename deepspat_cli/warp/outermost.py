"""The sites that set a stack's frames: those that some unit leaves at the end of an axis.

Any set of sites that includes them is warped as it would be among all, with the same gradient.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np

from deepspat_cli.backend import Tensor, compiled, fused, tf, worth_fusing
from deepspat_cli.data.dataset import Array
from deepspat_cli.training.parameters import Values
from deepspat_cli.warp.layer import Layer
from deepspat_cli.warp.stack import FUSE_ABOVE, Link

TIED = 1e-12
"""Sites this near the end of an axis of length one may be at it, under another rounding."""


def outermost(links: Sequence[Link], values: Values, points: Tensor, responses: Tensor) -> Array:
    """[N]: a mask of those among `points` [D, N]."""
    found, fuse = tf.zeros_like(responses, tf.bool), worth_fusing(points.shape[1], FUSE_ABOVE)
    for link in links:
        step = _step(link.layer, link.response, fuse)
        for unit in tf.unstack(link.layer.units(values[link.name])):
            points, found = step(points, unit, responses, found)
    return np.asarray(found)


@functools.cache
def _step(layer: Layer, response: int | None, fuse: bool) -> Callable[..., tuple[Tensor, Tensor]]:
    def step(
        points: Tensor, unit: Tensor, responses: Tensor, found: Tensor
    ) -> tuple[Tensor, Tensor]:
        moved = layer.move(points, unit)
        if response is not None:
            moved = tf.where(responses == response, moved, points)
        low, high = tf.reduce_min(moved, 1, keepdims=True), tf.reduce_max(moved, 1, keepdims=True)
        boxed = (moved - low) / (high - low) - 0.5
        return boxed, found | tf.reduce_any(tf.abs(boxed) > 0.5 - TIED, 0)

    return fused(step) if fuse else compiled(step)

"""The one loop over layers: apply each unit, then rescale every axis to [-0.5, 0.5]."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from deepspat_cli.backend import Tensor, fused, tf
from deepspat_cli.training.parameters import Values
from deepspat_cli.warp.layer import Layer

FUSE_ABOVE = 30_000
"""The number of sites from which compiling each unit with XLA repays its cost."""

Frames = Mapping[str, Tensor]
"""For each layer, the extremes [U, 2, D, 1] that the training sites reach after each unit."""


class Link(NamedTuple):
    """A layer in a stack."""

    name: str
    """The name of its raw weights among the parameters."""
    layer: Layer
    response: int | None = None
    """If given, the layer moves only this response's points. All are rescaled together."""


def learn(
    links: Sequence[Link], values: Values, points: Tensor, responses: Tensor
) -> tuple[Tensor, Frames]:
    """Warp the training sites `points` [D, N], whose extremes set each rescaling."""
    frames, fuse = {}, (points.shape[1] or 0) > FUSE_ABOVE
    for link in links:
        chain = _chain(link.layer, link.response, points.shape[0], fuse)
        points, frames[link.name] = chain(points, link.layer.units(values[link.name]), responses)
    return points, frames


def apply(
    links: Sequence[Link], values: Values, points: Tensor, responses: Tensor, frames: Frames
) -> Tensor:
    """Warp any `points` [D, N], rescaling them as the training sites were."""
    for name, layer, response in links:
        for unit, frame in zip(layer.units(values[name]), frames[name], strict=True):
            points = _rescale(_move(layer, response, points, unit, responses), frame)
    return points


def _move(
    layer: Layer, response: int | None, points: Tensor, unit: Tensor, responses: Tensor
) -> Tensor:
    moved = layer.move(points, unit)
    return moved if response is None else tf.where(responses == response, moved, points)


def _rescale(points: Tensor, frame: Tensor) -> Tensor:
    low, high = tf.unstack(frame)
    return (points - low) / (high - low) - 0.5


@functools.cache
def _chain(layer: Layer, response: int | None, dims: int, fuse: bool) -> Callable[..., tuple]:
    """One layer's units as a differentiable function.

    Both passes are loops in the graph, so tracing does not slow with the number of units. The
    backward pass computes each unit again from its input, which is all that is kept.
    """

    def step(points: Tensor, unit: Tensor, responses: Tensor) -> tuple[Tensor, Tensor]:
        moved = tf.ensure_shape(_move(layer, response, points, unit, responses), points.shape)
        frame = tf.stack([tf.reduce_min(moved, 1), tf.reduce_max(moved, 1)])[..., None]
        return _rescale(moved, frame), frame

    def step_back(slope: Tensor, points: Tensor, unit: Tensor, responses: Tensor) -> list[Tensor]:
        with tf.GradientTape() as tape:
            tape.watch([points, unit])
            moved, _ = step(points, unit, responses)
        slopes = tape.gradient(moved, [points, unit], slope)
        return [tf.ensure_shape(slopes[0], slope.shape), tf.ensure_shape(slopes[1], unit.shape)]

    forth, back = (fused(step), fused(step_back)) if fuse else (step, step_back)

    @tf.custom_gradient
    def chain(points: Tensor, units: Tensor, responses: Tensor) -> tuple:
        path, frames = tf.scan(
            lambda last, unit: forth(last[0], unit, responses),
            tf.stop_gradient(units),
            (tf.stop_gradient(points), tf.zeros([2, dims, 1], tf.float64)),
        )

        def backward(slope: Tensor, _: Tensor) -> tuple:
            slopes, unit_slopes = tf.scan(
                lambda last, inputs: back(last[0], *inputs, responses),
                (tf.concat([points[None], path[:-1]], 0), units),
                [tf.ensure_shape(slope, points.shape), tf.zeros_like(units[0])],
                reverse=True,
            )
            return slopes[0], unit_slopes, None

        return (path[-1], frames), backward

    return chain

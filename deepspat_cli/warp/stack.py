"""The one loop over layers: apply each unit, then rescale every axis to [-0.5, 0.5]."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from deepspat_cli.backend import Tensor, constant, tf, worth_fusing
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
    frames, fuse = {}, worth_fusing(points.shape[1] or 0, FUSE_ABOVE)
    responses = tf.cast(responses, tf.int64)
    for link in links:
        chain = _chain(link.layer, link.response, points.shape[0], fuse)
        points, frames[link.name] = chain(points, link.layer.units(values[link.name]), responses)
    return points, frames


def apply(
    links: Sequence[Link], values: Values, points: Tensor, responses: Tensor, frames: Frames
) -> Tensor:
    """Warp any `points` [D, N], rescaling them as the training sites were."""
    for name, layer, response in links:
        units = tf.unstack(layer.units(values[name]))
        for unit, frame in zip(units, tf.unstack(frames[name]), strict=True):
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
    """One layer's units as a differentiable function, traced once for all stacks and sites.

    Both passes are loops in the graph, so tracing does not slow with the number of units. The
    backward pass computes each unit again from its input, which is all that is kept.
    """

    def step(points: Tensor, unit: Tensor, responses: Tensor) -> tuple[Tensor, Tensor]:
        moved = tf.ensure_shape(_move(layer, response, points, unit, responses), points.shape)
        frame = tf.stack([tf.reduce_min(moved, 1), tf.reduce_max(moved, 1)])[..., None]
        return _rescale(moved, frame), frame

    def step_back(
        gradient: Tensor, points: Tensor, unit: Tensor, responses: Tensor
    ) -> list[Tensor]:
        with tf.GradientTape() as tape:
            tape.watch([points, unit])
            moved, _ = step(points, unit, responses)
        gradients = tape.gradient(moved, [points, unit], gradient)
        return [
            tf.ensure_shape(gradients[0], gradient.shape),
            tf.ensure_shape(gradients[1], unit.shape),
        ]

    def forth(points: Tensor, units: Tensor, responses: Tensor) -> tuple[Tensor, Tensor]:
        """The points before each unit and after the last, and the frames."""
        start = (points, tf.zeros([2, dims, 1], tf.float64))
        path, frames = _scan(lambda last, unit: step(last[0], unit[0], responses), [units], start)
        return tf.concat([points[None], path], 0), frames

    def back(gradient: Tensor, units: Tensor, responses: Tensor, path: Tensor) -> list[Tensor]:
        gradients, unit_gradients = _scan(
            lambda last, inputs: step_back(last[0], inputs[0], inputs[1], responses),
            [path[-2::-1], units[::-1]],
            [gradient, tf.zeros_like(units[0])],
        )
        return [gradients[-1], unit_gradients[::-1]]

    with tf.init_scope():
        unit_shape = layer.units(constant(layer.start(dims))).shape
    shapes = [[dims, None], unit_shape, None, [unit_shape[0] + 1, dims, None]]
    signature = list(map(tf.TensorSpec, shapes, [tf.float64, tf.float64, tf.int64, tf.float64]))
    forth, back = (
        tf.function(function, signature[:arguments], autograph=False, jit_compile=fuse)
        for function, arguments in ((forth, 3), (back, 4))
    )

    @tf.custom_gradient
    def chain(*arguments: Tensor) -> tuple:
        points, units, responses = map(tf.stop_gradient, arguments)
        path, frames = forth(points, units, responses)
        return (path[-1], frames), lambda gradient, _: (
            *back(gradient, units, responses, path),
            None,
        )

    return chain


def _scan(function: Callable, elements: list[Tensor], start: Sequence[Tensor]) -> list[Tensor]:
    """`tf.scan`, which needs no loop for a single element."""
    if elements[0].shape[0] > 1:
        return tf.scan(function, elements, start)
    return [result[None] for result in function(start, [element[0] for element in elements])]

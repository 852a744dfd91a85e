"""The one loop over layers: apply each unit, then rescale every axis of a box to [-0.5, 0.5]."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from deepspat_cli.backend import (
    Tensor,
    compiled,
    constant,
    on_gpu,
    shortcuts_apply,
    tf,
    whole_on_a_gpu,
    worth_fusing,
)
from deepspat_cli.data.dataset import Array
from deepspat_cli.training.parameters import Values
from deepspat_cli.warp.layer import Layer, StackLink

if TYPE_CHECKING:
    from deepspat_cli.warp.cpu_stack import Trajectory

STEP = 1e-7
"""Of the forward differences that give the Jacobian in TensorFlow."""
TIED = 1e-12
"""Sites this near the end of an axis may be at it, under another rounding."""
FUSE_ABOVE = 30_000
"""The number of sites from which compiling each unit with XLA repays its cost."""

Rescalings = Mapping[str, Tensor]
"""For each layer, the extremes [U, 2, D, 1] that the training sites reach after each unit."""
UNCHANGED = np.array([-0.5, 0.5])
"""The rescaling of an axis that is not rescaled."""


def learn(
    links: Sequence[StackLink], values: Values, points: Tensor, responses: Tensor
) -> tuple[Tensor, Rescalings]:
    """Warp the training sites `points` [D, N], whose extremes set each rescaling."""
    responses = tf.cast(responses, tf.int64)
    if has_loops(links):
        return _learnt_by_loops(links, values, points, responses)
    fuse, weights = is_fused(links, points.shape[1] or 0), _weights(links, values)
    if fuse or not links:
        return _learnt(tuple(links), weights, points, responses, fuse)
    return _learnt_whole(tuple(links), weights, points, responses, fuse)


def _learnt(
    links: Sequence[StackLink], values: Values, points: Tensor, responses: Tensor, fuse: bool
) -> tuple[Tensor, Rescalings]:
    rescalings = {}
    for link in links:
        chain = _chain(link._replace(name=""), points.shape[0], fuse)
        units = link.layer.units(values[link.name])
        points, rescalings[link.name] = chain(points, units, responses)
    return points, rescalings


_learnt_whole = whole_on_a_gpu(_learnt)


def has_loops(links: Sequence[StackLink]) -> bool:
    """Whether the CPU's compiled loops serve these `links`."""
    if not links or on_gpu():
        return False
    from deepspat_cli.warp.cpu_units import UNITS

    return all(type(link.layer) in UNITS for link in links)


def path(links: Sequence[StackLink], raw: Array, points: Array, responses: Array) -> Trajectory:
    """As `learn` with a way back, where the stack `has_loops`. `raw` has all its weights."""
    from deepspat_cli.warp.cpu_stack import Trajectory

    return Trajectory(links, np.asarray(raw), np.asarray(points), np.asarray(responses))


def is_fused(links: Sequence[StackLink], sites: int) -> bool:
    """Whether `learn` compiles with XLA for so many `sites`, and so needs to know their number."""
    return bool(links) and worth_fusing(sites, FUSE_ABOVE) and not has_loops(links)


def apply(
    links: Sequence[StackLink],
    values: Values,
    points: Tensor,
    responses: Tensor,
    rescalings: Rescalings,
) -> Tensor:
    """Warp any `points` [D, N], rescaling them as the training sites were.

    It can be differentiated only in a graph.
    """
    if shortcuts_apply() and has_loops(links):
        rescaling = np.concatenate([rescalings[link.name] for link in links])
        return constant(path(links, _joined(links, values), points, responses).apply(rescaling))
    if not links:
        return points
    own = {link.name: rescalings[link.name] for link in links}
    return _applied(tuple(links), _weights(links, values), constant(points), responses, own)


@whole_on_a_gpu
def _applied(
    links: Sequence[StackLink],
    values: Values,
    points: Tensor,
    responses: Tensor,
    rescalings: Rescalings,
) -> Tensor:
    for link in links:

        def step(points: Tensor, unit: Sequence[Tensor], link: StackLink = link) -> Tensor:
            moved = _rescale(_move(link, points, unit[0], responses), unit[1])
            return tf.ensure_shape(moved, points.shape)

        points = tf.foldl(
            step, [link.layer.units(values[link.name]), rescalings[link.name]], points
        )
    return points


def jacobian(
    links: Sequence[StackLink], values: Values, points: Tensor, responses: Tensor, entries: Array
) -> Array:
    """[entries, D, N]: the derivative of `learn` in the sorted `entries` of all links' weights.

    A copy of the points is made for each, with that weight nudged, and all go through as one batch.
    """
    joined = _joined(links, values)
    if has_loops(links):
        return path(links, joined, points, responses).jacobian(entries)
    nudges = np.pad(STEP * np.eye(len(joined))[entries], [(1, 0), (0, 0)])
    raws = tf.split(joined + nudges, [len(values[link.name]) for link in links], axis=1)
    batch = tf.broadcast_to(points, [len(nudges), *points.shape])
    for link, raw in zip(links, raws, strict=True):
        batch = _each_learnt(link._replace(name=""))(raw, batch, responses)
    images = batch.numpy()
    return (images[1:] - images[0]) / STEP


def outermost(
    links: Sequence[StackLink], values: Values, points: Tensor, responses: Tensor
) -> Array:
    """[N]: a mask of the `points` that some unit leaves at an end of an axis, to set a rescaling.

    Any sites that include them are warped as they would be among all, with the same gradient.
    The `links` must be rescaled ones.
    """
    if has_loops(links):
        return path(links, _joined(links, values), points, responses).reach() > 0.5 - TIED
    reach = tf.zeros_like(points)
    for link in links:
        for unit in tf.unstack(link.layer.units(values[link.name])):
            moved = _move(link, points, unit, responses)
            points = _rescale(moved, _rescaling(link, moved))
            reach = tf.maximum(reach, tf.abs(points))
    return tf.reduce_any(reach > 0.5 - TIED, 0).numpy()


@functools.cache
def _each_learnt(link: StackLink) -> Callable[[Tensor, Tensor, Tensor], Tensor]:
    """From B copies of its weights and of the points [B, D, N] to the points after one layer."""

    def each(raws: Tensor, batch: Tensor, responses: Tensor) -> Tensor:
        def step(of_copy: Sequence[Tensor]) -> Tensor:
            moved = _move(link, of_copy[0], of_copy[1], responses)
            return _rescale(moved, _rescaling(link, moved))

        def for_all(batch: Tensor, units: Tensor) -> Tensor:
            return tf.ensure_shape(tf.vectorized_map(step, (batch, units)), batch.shape)

        units = tf.vectorized_map(link.layer.units, raws)
        return tf.foldl(for_all, tf.experimental.numpy.swapaxes(units, 0, 1), batch)

    return compiled(each)


def _weights(links: Sequence[StackLink], values: Values) -> Values:
    return {link.name: values[link.name] for link in links}


def _joined(links: Sequence[StackLink], values: Values) -> Tensor:
    return tf.concat([values[link.name] for link in links], 0)


def _learnt_by_loops(
    links: Sequence[StackLink], values: Values, points: Tensor, responses: Tensor
) -> tuple[Tensor, Rescalings]:
    """As one differentiable operation, which leaves next to nothing to trace."""

    def forth(raw: Array, points: Array, responses: Array) -> tuple[Array, Array]:
        trajectory = path(links, raw, points, responses)
        return trajectory.image, trajectory.rescalings

    def back(raw: Array, points: Array, responses: Array, gradient: Array) -> tuple[Array, Array]:
        return path(links, raw, points, responses).back(gradient)

    call = functools.partial(tf.numpy_function, Tout=[tf.float64] * 2, stateful=False)

    @tf.custom_gradient
    def whole_stack(raw: Tensor, points: Tensor) -> tuple:
        def backward(gradient: Tensor, _: Tensor) -> list[Tensor]:
            in_raw, in_points = call(back, [raw, points, responses, gradient])
            return [tf.ensure_shape(in_raw, raw.shape), tf.ensure_shape(in_points, points.shape)]

        image, rescalings = call(forth, [raw, points, responses])
        return (tf.ensure_shape(image, points.shape), rescalings), backward

    image, rescalings = whole_stack(_joined(links, values), points)
    counts = [_unit_shape(link.layer, points.shape[0])[0] for link in links]
    rescalings = tf.ensure_shape(tf.stop_gradient(rescalings), [sum(counts), 2, points.shape[0], 1])
    names = [link.name for link in links]
    return image, dict(zip(names, tf.split(rescalings, counts), strict=True))


@functools.cache
def _unit_shape(layer: Layer, dims: int) -> Sequence[int]:
    with tf.init_scope():
        return layer.units(constant(layer.start(dims))).shape


def _move(link: StackLink, points: Tensor, unit: Tensor, responses: Tensor) -> Tensor:
    moved = link.layer.move(points, unit)
    return moved if link.response is None else tf.where(responses == link.response, moved, points)


def _rescaling(link: StackLink, points: Tensor) -> Tensor:
    if not link.rescaled:
        return constant(np.multiply.outer(UNCHANGED, np.ones((*points.shape[:-1], 1))))
    return tf.stack([tf.reduce_min(points, -1), tf.reduce_max(points, -1)])[..., None]


def _rescale(points: Tensor, rescaling: Tensor) -> Tensor:
    low, high = tf.unstack(rescaling)
    return (points - low) / (high - low) - 0.5


@functools.cache
def _chain(link: StackLink, dims: int, fuse: bool) -> Callable[..., tuple]:
    """One layer's units as a differentiable function, traced once for all stacks and sites.

    Both passes are loops in the graph, so tracing does not slow with the number of units. The
    backward pass computes each unit again from its input, which is all that is kept.
    """

    def step(points: Tensor, unit: Tensor, responses: Tensor) -> tuple[Tensor, Tensor]:
        moved = tf.ensure_shape(_move(link, points, unit, responses), points.shape)
        rescaling = _rescaling(link, moved)
        return _rescale(moved, rescaling), rescaling

    def step_back(
        gradient: Tensor, points: Tensor, unit: Tensor, responses: Tensor
    ) -> list[Tensor]:
        with tf.GradientTape() as tape:
            tape.watch([points, unit])
            moved, _ = step(points, unit, responses)
        in_points, in_unit = tape.gradient(moved, [points, unit], gradient)
        return [tf.ensure_shape(in_points, gradient.shape), tf.ensure_shape(in_unit, unit.shape)]

    def forth(points: Tensor, units: Tensor, responses: Tensor) -> tuple[Tensor, Tensor]:
        """The points before each unit and after the last, and the rescalings."""
        start = (points, tf.zeros([2, dims, 1], tf.float64))
        path, rescalings = _scan(
            lambda last, unit: step(last[0], unit[0], responses), [units], start
        )
        return tf.concat([points[None], path], 0), rescalings

    def back(gradient: Tensor, units: Tensor, responses: Tensor, path: Tensor) -> list[Tensor]:
        gradients, unit_gradients = _scan(
            lambda last, inputs: step_back(last[0], inputs[0], inputs[1], responses),
            [path[-2::-1], units[::-1]],
            [gradient, tf.zeros_like(units[0])],
        )
        return [gradients[-1], unit_gradients[::-1]]

    unit_shape = _unit_shape(link.layer, dims)
    shapes = [[dims, None], unit_shape, None, [unit_shape[0] + 1, dims, None]]
    signature = list(map(tf.TensorSpec, shapes, [tf.float64, tf.float64, tf.int64, tf.float64]))
    forth, back = (
        tf.function(function, signature[:arguments], autograph=False, jit_compile=fuse)
        for function, arguments in ((forth, 3), (back, 4))
    )

    @tf.custom_gradient
    def chain(*arguments: Tensor) -> tuple:
        points, units, responses = map(tf.stop_gradient, arguments)
        path, rescalings = forth(points, units, responses)

        def backward(gradient: Tensor, _: Tensor) -> tuple:
            return *back(gradient, units, responses, path), None

        return (path[-1], rescalings), backward

    return chain


def _scan(function: Callable, elements: list[Tensor], start: Sequence[Tensor]) -> list[Tensor]:
    """`tf.scan`, which needs no loop for a single element."""
    if elements[0].shape[0] > 1:
        return tf.scan(function, elements, start)
    return [result[None] for result in function(start, [element[0] for element in elements])]

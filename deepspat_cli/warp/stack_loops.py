"""The CPU's shortcut for a stack of built-in layers: forth and back.

`raw` holds the raw weights of all the links, end to end. Where several sites attain an end of a
rescaling they share its derivative equally, as in TensorFlow.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from deepspat_cli.cpu.native import in_parallel, loop
from deepspat_cli.data.dataset import Array
from deepspat_cli.warp import sphere_loops, unit_loops
from deepspat_cli.warp.layer import Link
from deepspat_cli.warp.unit_loops import Local, Unit

UNITS = unit_loops.UNITS | sphere_loops.UNITS
PIECE = 4096
"""Points at a time, so that a unit's derivatives stay in cache."""
WORK_PER_POINT = 10
"""In the matrix entries that `in_parallel` counts."""
KEPT_NUMBERS = 12_000_000
"""A longer path, of over 100 MB, is walked again for the way back."""


class Step(NamedTuple):
    unit: Unit
    entries: slice
    """Of `raw`."""
    moving: Array | None
    """[N]: a mask of the points that it moves, unless it moves all."""
    rescaled: bool

    def set_rescaling(self, image: Array) -> Array:
        """[2, D]: the rescaling that the training sites' `image` sets. It is rescaled in place."""
        if not self.rescaled:
            return np.outer([-0.5, 0.5], np.ones(len(image)))
        rescaling = np.array([image.min(axis=1), image.max(axis=1)])
        _rescale(image, rescaling)
        return rescaling

    def local(self, points: Array, part: slice, derivatives: bool) -> Local:
        own = points[:, part]
        image, in_points, in_weights = self.unit.on_all_axes(own, derivatives)
        if self.moving is None:
            return image, in_points, in_weights
        moving = self.moving[part]
        if derivatives:
            in_points = np.where(moving, in_points, np.eye(len(own))[..., None])
            in_weights = in_weights * moving
        return np.where(moving, image, own), in_points, in_weights

    def image(self, points: Array) -> Array:
        pieces, image = pieces_of(points), np.empty(points.shape)

        def move(some: slice) -> None:
            for part in pieces[some]:
                image[:, part] = self.local(points, part, derivatives=False)[0]

        in_parallel(move, len(pieces), WORK_PER_POINT * min(PIECE, points.shape[1]))
        return image

    def pull_back(self, points: Array, gradient: Array) -> Array:
        """In its raw weights. The `gradient` in the image becomes that in `points`."""
        pieces = pieces_of(points)
        sums = np.empty((len(pieces), len(self.unit.weights)))

        def pull(some: slice) -> None:
            for total, part in zip(sums[some], pieces[some], strict=True):
                _, in_points, in_weights = self.local(points, part, derivatives=True)
                total[:] = in_weights.reshape(len(total), -1) @ gradient[:, part].ravel()
                gradient[:, part] = np.einsum("edn,dn->en", in_points, gradient[:, part])

        in_parallel(pull, len(pieces), WORK_PER_POINT * min(PIECE, points.shape[1]))
        return sums.sum(axis=0)


class Path:
    """The training sites `points` [D, N] on their way through a stack, at one set of weights."""

    def __init__(self, links: Sequence[Link], raw: Array, points: Array, responses: Array) -> None:
        self._steps = steps_of(links, raw, points, responses)
        self._links, self._raw, self._start = links, raw.copy(), points.copy()
        self._responses = np.broadcast_to(responses, points.shape[1])

    @property
    def image(self) -> Array:
        return self._forth.points[-1]

    @property
    def rescalings(self) -> Array:
        """[U, 2, D, 1]"""
        return np.array(self._forth.rescalings)[..., None]

    def back(self, gradient: Array) -> tuple[Array, Array]:
        """The gradients in the raw weights and in the sites, from that in their `image`."""
        if not self._is_kept and not any(step.rescaled for step in self._steps):
            return self._back_in_parts(gradient)
        points, rescalings = self._forth if self._is_kept else self._walked(whole=True)
        gradient, in_raw = np.array(gradient, order="C"), np.zeros(len(self._raw))
        for number, step in reversed(list(enumerate(self._steps))):
            if step.rescaled:
                _pull_through_rescaling(points[number + 1], rescalings[number], gradient)
            in_raw[step.entries] = step.pull_back(points[number], gradient)
        return in_raw, gradient

    def _back_in_parts(self, gradient: Array) -> tuple[Array, Array]:
        """With no rescalings each site goes its own way, so the whole path need never be held."""
        in_raw, in_sites = np.zeros(len(self._raw)), np.empty(self._start.shape)
        for first in range(0, self._start.shape[1], self._most_kept):
            part = slice(first, first + self._most_kept)
            path = Path(self._links, self._raw, self._start[:, part], self._responses[part])
            own, in_sites[:, part] = path.back(gradient[:, part])
            in_raw += own
        return in_raw, in_sites

    @property
    def _most_kept(self) -> int:
        """The number of sites whose path is short enough to keep."""
        return max(1, KEPT_NUMBERS // (len(self._start) * len(self._steps)))

    @property
    def _is_kept(self) -> bool:
        return self._start.shape[1] <= self._most_kept

    @cached_property
    def _forth(self) -> _Walk:
        return self._walked(whole=self._is_kept)

    def _walked(self, whole: bool) -> _Walk:
        points, rescalings = [self._start], []
        for step in self._steps:
            image = step.image(points[-1] if whole else points.pop())
            rescalings.append(step.set_rescaling(image))
            points.append(image)
        return _Walk(points, rescalings)


class _Walk(NamedTuple):
    points: list[Array]
    """Before each step and after the last, or only the last."""
    rescalings: list[Array]


def covers(links: Sequence[Link]) -> bool:
    return all(type(link.layer) in UNITS for link in links)


def apply(
    links: Sequence[Link], raw: Array, points: Array, responses: Array, rescalings: Array
) -> Array:
    """The image of `points` [D, N] under the given `rescalings` [U, 2, D, 1]."""
    for step, rescaling in zip(steps_of(links, raw, points, responses), rescalings, strict=True):
        points = step.image(points)
        if step.rescaled:
            _rescale(points, rescaling[..., 0].copy())
    return points


def forth(
    links: Sequence[Link], raw: Array, points: Array, responses: Array
) -> tuple[Array, Array]:
    """The image of the training sites `points` [D, N], and the rescalings that they set."""
    path = Path(links, raw, points, responses)
    return path.image, path.rescalings


def back(
    links: Sequence[Link], raw: Array, points: Array, responses: Array, gradient: Array
) -> tuple[Array, Array]:
    """The gradients in `raw` and in the training sites `points`, from that in their image."""
    return Path(links, raw, points, responses).back(gradient)


def reach(links: Sequence[Link], raw: Array, points: Array, responses: Array) -> Array:
    """[N]: the furthest that any unit leaves each training site from the middle of an axis."""
    furthest = np.zeros(points.shape)
    for step in steps_of(links, raw, points, responses):
        points = step.image(points)
        step.set_rescaling(points)
        np.maximum(furthest, np.abs(points), out=furthest)
    return furthest.max(axis=0)


def steps_of(links: Sequence[Link], raw: Array, points: Array, responses: Array) -> list[Step]:
    steps, start = [], 0
    for _, layer, response, rescaled in links:
        size = layer.size(len(points))
        moving = None
        if response is not None:
            moving = np.broadcast_to(responses == response, points.shape[1])
        for unit in UNITS[type(layer)](layer, raw[start : start + size]):
            entries = slice(start + unit.weights.start, start + unit.weights.stop)
            steps.append(Step(unit, entries, moving, rescaled))
        start += size
    return steps


def pieces_of(points: Array) -> list[slice]:
    return [slice(start, start + PIECE) for start in range(0, max(1, points.shape[1]), PIECE)]


@loop
def _rescale(points: Array, rescaling: Array) -> None:
    """In place. The two ends go exactly to -0.5 and 0.5, by which they are known again."""
    for d in range(len(points)):
        low, width = rescaling[0, d], rescaling[1, d] - rescaling[0, d]
        for k in range(points.shape[1]):
            points[d, k] = (points[d, k] - low) / width - 0.5


@loop
def _pull_through_rescaling(rescaled: Array, rescaling: Array, gradient: Array) -> None:
    """In place: from the gradient in the `rescaled` points to that in the points before."""
    for d in range(len(rescaled)):
        axis, own, scale = rescaled[d], gradient[d], 1 / (rescaling[1, d] - rescaling[0, d])
        total, moment, lowest, highest = 0.0, 0.0, 0, 0
        for k in range(len(axis)):
            total += own[k]
            moment += own[k] * axis[k]
            lowest += axis[k] == -0.5
            highest += axis[k] == 0.5
        in_low, in_high = (moment - total / 2) / lowest, (-moment - total / 2) / highest
        for k in range(len(axis)):
            own[k] = scale * (own[k] + in_low * (axis[k] == -0.5) + in_high * (axis[k] == 0.5))

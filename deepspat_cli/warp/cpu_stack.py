"""The CPU's shortcut for a stack of built-in layers: forth, back, and the whole Jacobian.

`raw` holds the raw weights of all the links, end to end. Where several sites attain an end of a
rescaling they share its derivative equally, as in TensorFlow.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from deepspat_cli.cpu import warp_chain
from deepspat_cli.cpu.native import in_parallel
from deepspat_cli.cpu.warp_units import Local
from deepspat_cli.data.dataset import Array
from deepspat_cli.warp.cpu_units import UNITS, Unit
from deepspat_cli.warp.layer import StackLink

PIECE = 4096
"""Points at a time, so that a unit's derivatives stay in cache."""
WORK_PER_POINT = 10
"""In the matrix entries that `in_parallel` counts."""
KEPT_NUMBERS = 12_000_000
"""A longer path, of over 100 MB, is walked again for the way back."""


class _UnitStep(NamedTuple):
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
        warp_chain.rescale(image, rescaling)
        return rescaling

    def local(self, points: Array, part: slice, derivatives: bool) -> Local:
        piece = points[:, part]
        image, in_points, in_weights = self.unit.on_all_axes(piece, derivatives)
        if self.moving is None:
            return image, in_points, in_weights
        moving = self.moving[part]
        if derivatives:
            in_points = np.where(moving, in_points, np.eye(len(piece))[..., None])
            in_weights = in_weights * moving
        return np.where(moving, image, piece), in_points, in_weights

    def image(self, points: Array) -> Array:
        pieces, image = _pieces(points), np.empty(points.shape)

        def move(some: slice) -> None:
            for part in pieces[some]:
                image[:, part] = self.local(points, part, derivatives=False)[0]

        in_parallel(move, len(pieces), WORK_PER_POINT * min(PIECE, points.shape[1]))
        return image

    def pull_back(self, points: Array, gradient: Array) -> Array:
        """In its raw weights. The `gradient` in the image becomes that in `points`."""
        pieces = _pieces(points)
        sums = np.empty((len(pieces), len(self.unit.weights)))

        def pull(some: slice) -> None:
            for total, part in zip(sums[some], pieces[some], strict=True):
                _, in_points, in_weights = self.local(points, part, derivatives=True)
                total[:] = in_weights.reshape(len(total), -1) @ gradient[:, part].ravel()
                gradient[:, part] = np.einsum("edn,dn->en", in_points, gradient[:, part])

        in_parallel(pull, len(pieces), WORK_PER_POINT * min(PIECE, points.shape[1]))
        return sums.sum(axis=0)


class Trajectory:
    """`points` [D, N] on their way through a stack, at one set of weights.

    Except in `apply`, they are the training sites, whose extremes set the rescalings.
    """

    def __init__(
        self, links: Sequence[StackLink], raw: Array, points: Array, responses: Array
    ) -> None:
        self._links, self._raw, self._start = links, raw.copy(), points.copy()
        self._responses = np.broadcast_to(responses, points.shape[1])
        self._steps = _steps(links, raw, points, self._responses)
        self._is_rescaled = any(link.rescaled for link in links)
        self._most_kept = max(1, KEPT_NUMBERS // (len(points) * len(self._steps)))
        """The number of sites whose path is short enough to keep."""
        self._is_kept = points.shape[1] <= self._most_kept

    @property
    def image(self) -> Array:
        return self._forth.points[-1]

    @property
    def rescalings(self) -> Array:
        """[U, 2, D, 1]"""
        return np.array(self._forth.rescalings)[..., None]

    def back(self, gradient: Array) -> tuple[Array, Array]:
        """The gradients in the raw weights and in the sites, from that in their `image`."""
        if not self._is_kept and not self._is_rescaled:
            return self._back_in_parts(gradient)
        points, rescalings = self._forth if self._is_kept else self._walked(whole=True)
        gradient, in_raw = np.array(gradient, order="C"), np.zeros(len(self._raw))
        for number, step in reversed(list(enumerate(self._steps))):
            if step.rescaled:
                warp_chain.pull_through_rescaling(points[number + 1], rescalings[number], gradient)
            in_raw[step.entries] = step.pull_back(points[number], gradient)
        return in_raw, gradient

    def apply(self, rescalings: Array) -> Array:
        """The image under the given `rescalings` [U, 2, D, 1]."""
        points = self._start
        for step, rescaling in zip(self._steps, rescalings, strict=True):
            points = step.image(points)
            if step.rescaled:
                warp_chain.rescale(points, rescaling[..., 0].copy())
        return points

    def reach(self) -> Array:
        """[N]: the furthest that any unit leaves each site from the middle of an axis."""
        points, furthest = self._start, np.zeros(self._start.shape)
        for step in self._steps:
            points = step.image(points)
            step.set_rescaling(points)
            np.maximum(furthest, np.abs(points), out=furthest)
        return furthest.max(axis=0)

    def jacobian(self, entries: Array) -> Array:
        """[entries, D, N]: the derivatives of the `image` in the sorted `entries` of `raw`."""
        sweep = _forwards if self._is_rescaled else _backwards
        return sweep(self._steps, self._start, entries)

    def _back_in_parts(self, gradient: Array) -> tuple[Array, Array]:
        """With no rescalings each site goes its own way, so the whole path need never be held."""
        in_raw, in_sites = np.zeros(len(self._raw)), np.empty(self._start.shape)
        for first in range(0, self._start.shape[1], self._most_kept):
            part = slice(first, first + self._most_kept)
            path = Trajectory(self._links, self._raw, self._start[:, part], self._responses[part])
            of_part, in_sites[:, part] = path.back(gradient[:, part])
            in_raw += of_part
        return in_raw, in_sites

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


def _steps(
    links: Sequence[StackLink], raw: Array, points: Array, responses: Array
) -> list[_UnitStep]:
    steps, start = [], 0
    for link in links:
        size = link.layer.size(len(points))
        moving = None if link.response is None else responses == link.response
        for unit in UNITS[type(link.layer)](link.layer, raw[start : start + size]):
            entries = slice(start + unit.weights.start, start + unit.weights.stop)
            steps.append(_UnitStep(unit, entries, moving, link.rescaled))
        start += size
    return steps


def _pieces(points: Array) -> list[slice]:
    return [slice(start, start + PIECE) for start in range(0, max(1, points.shape[1]), PIECE)]


def _forwards(steps: Sequence[_UnitStep], points: Array, entries: Array) -> Array:
    """Every tangent goes through every later unit, as a rescaling ties the sites together."""
    tangents = np.zeros((len(entries), *points.shape))
    for step in steps:
        rows, weights = _among(entries, step)
        points, in_points, in_weights = step.local(points, slice(None), derivatives=True)
        tangents[rows] = in_weights[weights]
        warp_chain.push(np.ascontiguousarray(in_points), tangents[: rows.start])
        rescaling = step.set_rescaling(points)
        if step.rescaled:
            warp_chain.push_through_rescaling(points, rescaling, tangents[: rows.stop])
    return tangents


def _backwards(steps: Sequence[_UnitStep], points: Array, entries: Array) -> Array:
    """With no rescalings, all the later units are one small matrix for each site."""
    tangents = np.empty((len(entries), *points.shape))
    for part in _pieces(points):
        moved, derivatives = points.copy(), []
        for step in steps:
            moved[:, part], in_points, in_weights = step.local(moved, part, derivatives=True)
            derivatives.append((step, np.array(in_points, order="C"), in_weights))
        onward = np.eye(len(points))[..., None] * np.ones_like(moved[0, part])
        for step, in_points, in_weights in reversed(derivatives):
            rows, weights = _among(entries, step)
            slopes = np.ascontiguousarray(in_weights[weights])
            warp_chain.push(onward, slopes)
            warp_chain.push(onward, in_points)
            tangents[rows, :, part], onward = slopes, in_points
    return tangents


def _among(entries: Array, step: _UnitStep) -> tuple[slice, Array]:
    """Which of the `entries` are the step's, and which of its weights those are."""
    rows = slice(*np.searchsorted(entries, [step.entries.start, step.entries.stop]))
    return rows, entries[rows] - step.entries.start

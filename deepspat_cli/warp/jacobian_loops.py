"""The CPU's shortcut for the whole Jacobian of a stack, in the terms of `stack_loops`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from deepspat_cli.cpu.native import loop
from deepspat_cli.data.dataset import Array
from deepspat_cli.warp.layer import Link
from deepspat_cli.warp.stack_loops import Step, pieces_of, steps_of


def jacobian(
    links: Sequence[Link], raw: Array, points: Array, responses: Array, entries: Array
) -> Array:
    """[entries, D, N]: the derivatives of the training sites' image in the sorted `entries`."""
    steps = steps_of(links, raw, points, responses)
    if any(step.rescaled for step in steps):
        return _forwards(steps, points, entries)
    return _backwards(steps, points, entries)


def _forwards(steps: Sequence[Step], points: Array, entries: Array) -> Array:
    """Every tangent goes through every later unit, as a rescaling ties the sites together."""
    tangents = np.zeros((len(entries), *points.shape))
    for step in steps:
        rows, weights = _among(entries, step)
        points, in_points, in_weights = step.local(points, slice(None), derivatives=True)
        tangents[rows] = in_weights[weights]
        _push(np.ascontiguousarray(in_points), tangents[: rows.start])
        rescaling = step.set_rescaling(points)
        if step.rescaled:
            _push_through_rescaling(points, rescaling, tangents[: rows.stop])
    return tangents


def _backwards(steps: Sequence[Step], points: Array, entries: Array) -> Array:
    """With no rescalings, all the later units are one small matrix for each site."""
    tangents = np.empty((len(entries), *points.shape))
    for part in pieces_of(points):
        moved, derivatives = points.copy(), []
        for step in steps:
            moved[:, part], in_points, in_weights = step.local(moved, part, derivatives=True)
            derivatives.append((step, np.array(in_points, order="C"), in_weights))
        onward = np.eye(len(points))[..., None] * np.ones_like(moved[0, part])
        for step, in_points, in_weights in reversed(derivatives):
            rows, weights = _among(entries, step)
            own = np.ascontiguousarray(in_weights[weights])
            _push(onward, own)
            _push(onward, in_points)
            tangents[rows, :, part], onward = own, in_points
    return tangents


def _among(entries: Array, step: Step) -> tuple[slice, Array]:
    """Which of the `entries` are the step's, and which of its weights those are."""
    rows = slice(*np.searchsorted(entries, [step.entries.start, step.entries.stop]))
    return rows, entries[rows] - step.entries.start


@loop
def _push(in_points: Array, tangents: Array) -> None:
    """In place: `tangents` [K, D, N] through a unit."""
    _, dims, count = in_points.shape
    moved = np.empty((dims, count))
    for tangent in tangents:
        for d in range(dims):
            for k in range(count):
                moved[d, k] = in_points[0, d, k] * tangent[0, k]
            for e in range(1, dims):
                for k in range(count):
                    moved[d, k] += in_points[e, d, k] * tangent[e, k]
        for d in range(dims):
            for k in range(count):
                tangent[d, k] = moved[d, k]


@loop
def _push_through_rescaling(rescaled: Array, rescaling: Array, tangents: Array) -> None:
    """In place: from `tangents` of the points before to those of the `rescaled` ones."""
    ends = [(np.flatnonzero(axis == -0.5), np.flatnonzero(axis == 0.5)) for axis in rescaled]
    for tangent in tangents:
        for d, (lowest, highest) in enumerate(ends):
            own, scale = tangent[d], 1 / (rescaling[1, d] - rescaling[0, d])
            low, high = own[lowest].sum() / len(lowest), own[highest].sum() / len(highest)
            for k in range(len(own)):
                own[k] = scale * (own[k] - low - (high - low) * (rescaled[d, k] + 0.5))

"""The rescaling that follows a unit of a warp, and the chain rule through both."""

from __future__ import annotations

import numpy as np

from deepspat_cli.cpu.native import loop
from deepspat_cli.data.dataset import Array


@loop
def rescale(points: Array, rescaling: Array) -> None:
    """In place. The two ends go exactly to -0.5 and 0.5, by which they are known again."""
    for d in range(len(points)):
        low, width = rescaling[0, d], rescaling[1, d] - rescaling[0, d]
        for k in range(points.shape[1]):
            points[d, k] = (points[d, k] - low) / width - 0.5


@loop
def pull_through_rescaling(rescaled: Array, rescaling: Array, gradient: Array) -> None:
    """In place: from the gradient in the `rescaled` points to that in the points before."""
    for d in range(len(rescaled)):
        axis, line, scale = rescaled[d], gradient[d], 1 / (rescaling[1, d] - rescaling[0, d])
        total, moment, lowest, highest = 0.0, 0.0, 0, 0
        for k in range(len(axis)):
            total += line[k]
            moment += line[k] * axis[k]
            lowest += axis[k] == -0.5
            highest += axis[k] == 0.5
        in_low, in_high = (moment - total / 2) / lowest, (-moment - total / 2) / highest
        for k in range(len(axis)):
            line[k] = scale * (line[k] + in_low * (axis[k] == -0.5) + in_high * (axis[k] == 0.5))


@loop
def push(in_points: Array, tangents: Array) -> None:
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
def push_through_rescaling(rescaled: Array, rescaling: Array, tangents: Array) -> None:
    """In place: from `tangents` of the points before to those of the `rescaled` ones."""
    ends = [(np.flatnonzero(axis == -0.5), np.flatnonzero(axis == 0.5)) for axis in rescaled]
    for tangent in tangents:
        for d, (lowest, highest) in enumerate(ends):
            line, scale = tangent[d], 1 / (rescaling[1, d] - rescaling[0, d])
            low, high = line[lowest].sum() / len(lowest), line[highest].sum() / len(highest)
            for k in range(len(line)):
                line[k] = scale * (line[k] - low - (high - low) * (rescaled[d, k] + 0.5))

"""The CPU's shortcut for the layers of a box: each unit's image and its derivatives."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from deepspat_cli.cpu.native import decay, loop
from deepspat_cli.data.dataset import Array
from deepspat_cli.warp import affine, awu, lft, rbf

Local = tuple[Array, Array, Array]
"""The image [D, n] of n points; its derivative [D, D, n] in each coordinate; and its derivative
[K, D, n] in the unit's K raw weights. The last two may be empty if they were not asked for."""

NOTHING = np.empty((0, 0, 0))


class Unit(NamedTuple):
    weights: range
    """Which of its layer's raw weights it has."""
    local: Callable[[Array, bool], Local]
    """Of points [D, n], and of whether the derivatives are wanted."""
    axes: int | None = None
    """If given, `local` takes only so many of the first axes. Any others stay as they are."""

    def on_all_axes(self, points: Array, derivatives: bool) -> Local:
        own, (dims, count) = slice(self.axes), points.shape
        found = self.local(np.ascontiguousarray(points[own]), derivatives)
        if self.axes in (None, dims):
            return found
        image = np.vstack([found[0], points[self.axes :]])
        if not derivatives:
            return image, NOTHING, NOTHING
        in_points = np.repeat(np.eye(dims)[..., None], count, axis=2)
        in_weights = np.zeros((len(self.weights), dims, count))
        in_points[own, own], in_weights[:, own] = found[1:]
        return image, in_points, in_weights


Units = dict[type, Callable[[Any, Array], Iterator[Unit]]]
"""From a layer and its raw weights. By exact class, since a subclass may move points otherwise."""


def swelling_units(move: Callable[..., Local], layer: rbf.Swellings, raw: Array) -> Iterator[Unit]:
    share, (low, high) = expit(raw + rbf.IDENTITY), (rbf.INJECTIVE.low, rbf.INJECTIVE.high)
    weights, slopes = low + (high - low) * share, (high - low) * share * (1 - share)
    steepness = layer.steepness
    for k, centre in enumerate(layer.centres()):
        local = partial(move, centre, steepness, weights[k], slopes[k])
        yield Unit(range(k, k + 1), local, axes=len(centre))


def _axial_units(layer: awu.Axial, raw: Array) -> Iterator[Unit]:
    weights, centres = np.exp(raw) * layer.neutral_weights(), layer.centres()
    ends = np.array([-0.5, 0.5])
    at_ends = np.vstack([ends, expit(layer.grad * (ends - centres[:, None]))])
    weights /= weights @ (at_ends[:, 1] - at_ends[:, 0])
    local = partial(_axial, layer.axis, layer.grad, centres, at_ends, weights)
    yield Unit(range(layer.r), local)


def _radial_units(layer: rbf.Radial, raw: Array) -> Iterator[Unit]:
    return swelling_units(_radial, layer, raw)


def _moebius_units(layer: lft.Moebius, raw: Array) -> Iterator[Unit]:
    turn, free, square = np.exp(1j * raw[0]), complex(*raw[1:]), 1 + raw[1:] @ raw[1:]
    bend = lft.LARGEST_BEND * free / np.sqrt(square)
    bend_slopes = lft.LARGEST_BEND * (np.array([1, 1j]) - free * raw[1:] / square) / np.sqrt(square)

    def local(points: Array, derivatives: bool) -> Local:
        z = points[0] + 1j * points[1]
        shrink = 1 / (1 + bend * z)
        image = turn * z * shrink
        if not derivatives:
            return _plane(image), NOTHING, NOTHING
        in_points = np.outer([1, 1j], turn * shrink**2)
        in_weights = np.vstack([1j * image, np.outer(bend_slopes, -image * z * shrink)])
        return _plane(image), _plane(in_points), _plane(in_weights)

    yield Unit(range(3), local, axes=2)


def _affine_units(layer: affine.Affine, raw: Array) -> Iterator[Unit]:
    dims = int(np.sqrt(len(raw)))
    factors, eye = raw[:-dims].reshape(dims, dims), np.eye(dims)
    lower, upper = np.tril(factors, -1) + eye, np.triu(factors, 1) + np.exp(factors) * eye
    slopes = np.zeros((len(raw), dims, dims + 1))
    for k, (i, j) in enumerate(np.ndindex(dims, dims)):
        in_upper = np.outer(lower[:, i], eye[j]) * (upper[i, i] if i == j else 1)
        slopes[k, :, :dims] = np.outer(eye[i], upper[j]) if i > j else in_upper
    slopes[-dims:, :, dims] = eye

    def local(points: Array, derivatives: bool) -> Local:
        matrix, ones = lower @ upper, np.ones(points.shape[1])
        image = matrix @ points + raw[-dims:, None]
        if not derivatives:
            return image, NOTHING, NOTHING
        return image, matrix.T[..., None] * ones, slopes @ np.vstack([points, ones])

    yield Unit(range(len(raw)), local)


UNITS: Units = {
    awu.Axial: _axial_units,
    rbf.Radial: _radial_units,
    rbf.VolumeRadial: _radial_units,
    lft.Moebius: _moebius_units,
    affine.Affine: _affine_units,
}


def _plane(numbers: Array) -> Array:
    """[..., 2, n], for complex `numbers` [..., n]."""
    return np.stack([numbers.real, numbers.imag], axis=-2)


@loop
def _axial(
    axis: int,
    grad: float,
    centres: Array,
    at_ends: Array,
    weights: Array,
    points: Array,
    derivatives: bool,
) -> Local:
    """The basis functions are `at_ends` [r, 2], and their sum by `weights` rises by one."""
    (dims, count), size = points.shape, len(weights)
    axis %= dims
    wanted = count if derivatives else 0
    in_points, in_weights = np.zeros((dims, dims, wanted)), np.zeros((size, dims, wanted))
    line, basis = points[axis], points[axis].copy()
    rise, slope = np.zeros(count), np.full(count, weights[0])
    for i in range(size):
        weight, start = weights[i], at_ends[i, 0]
        if i:
            centre = centres[i - 1]
            for k in range(count):
                tail = decay(grad * abs(line[k] - centre))
                basis[k] = (1.0 if line[k] > centre else tail) / (1 + tail)
            for k in range(wanted):
                slope[k] += weight * grad * basis[k] * (1 - basis[k])
        for k in range(count):
            rise[k] += weight * (basis[k] - start)
        for k in range(wanted):
            in_weights[i, axis, k] = weight * (basis[k] - start)
    for i in range(size):
        share = weights[i] * (at_ends[i, 1] - at_ends[i, 0])
        for k in range(wanted):
            in_weights[i, axis, k] -= share * rise[k]
    image = points.copy()
    for k in range(count):
        image[axis, k] = rise[k] - 0.5
    for d in range(dims):
        for k in range(wanted):
            in_points[d, d, k] = slope[k] if d == axis else 1.0
    return image, in_points, in_weights


@loop
def _radial(
    centre: Array, steepness: float, weight: float, slope: float, points: Array, derivatives: bool
) -> Local:
    """`slope` is the derivative of the `weight` in its raw one."""
    dims, count = points.shape
    wanted = count if derivatives else 0
    image, offset, bump = np.empty((dims, count)), np.empty((dims, count)), np.zeros(count)
    in_points, in_weights = np.empty((dims, dims, wanted)), np.empty((1, dims, wanted))
    for d in range(dims):
        middle = centre[d]
        for k in range(count):
            offset[d, k] = points[d, k] - middle
            bump[k] += offset[d, k] * offset[d, k]
    for k in range(count):
        bump[k] = decay(steepness * bump[k])
    for d in range(dims):
        for k in range(count):
            image[d, k] = points[d, k] + weight * bump[k] * offset[d, k]
        for k in range(wanted):
            in_weights[0, d, k] = slope * bump[k] * offset[d, k]
        for e in range(dims):
            same = 1.0 if d == e else 0.0
            for k in range(wanted):
                across = same - 2 * steepness * offset[d, k] * offset[e, k]
                in_points[e, d, k] = same + weight * bump[k] * across
    return image, in_points, in_weights

"""The CPU's shortcut for the built-in layers: each unit's image and its derivatives."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from deepspat_cli.cpu import warp_units
from deepspat_cli.cpu.warp_units import Local
from deepspat_cli.data.dataset import Array
from deepspat_cli.warp import affine, awu, latitude, lft, rbf, sphere_lft, sphere_rbf

IMAGINARY_STEP = 1e-30
"""A real function's imaginary part, so far off the real line, gives its slope exactly."""
NOTHING = np.empty((0, 0, 0))


class Unit(NamedTuple):
    weights: range
    """Which of its layer's raw weights it has."""
    local: Callable[[Array, bool], Local]
    """Of points [D, n], and of whether the derivatives are wanted."""
    axes: int | None = None
    """If given, `local` takes only so many of the first axes. Any others stay as they are."""

    def on_all_axes(self, points: Array, derivatives: bool) -> Local:
        moved, (dims, count) = slice(self.axes), points.shape
        local = self.local(np.ascontiguousarray(points[moved]), derivatives)
        if self.axes in (None, dims):
            return local
        their_image, *their_derivatives = local
        image = np.vstack([their_image, points[self.axes :]])
        if not derivatives:
            return image, NOTHING, NOTHING
        in_points = np.repeat(np.eye(dims)[..., None], count, axis=2)
        in_weights = np.zeros((len(self.weights), dims, count))
        in_points[moved, moved], in_weights[:, moved] = their_derivatives
        return image, in_points, in_weights


def _swelling_units(move: Callable[..., Local], layer: rbf.Swellings, raw: Array) -> Iterator[Unit]:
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
    local = partial(warp_units.axial, layer.axis, layer.grad, centres, at_ends, weights)
    yield Unit(range(layer.r), local)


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


def _plane(numbers: Array) -> Array:
    """[..., 2, n], for complex `numbers` [..., n]."""
    return np.stack([numbers.real, numbers.imag], axis=-2)


def _latitude_units(layer: latitude.Latitude, raw: Array) -> Iterator[Unit]:
    centres, heights = layer.centres(), layer.heights()
    weights, slopes = np.expm1(raw) * heights, np.exp(raw) * heights
    at_equator = expit(-layer.steepness * centres)
    bands = (layer.steepness, centres, at_equator, weights, slopes)
    local = partial(warp_units.latitude, latitude.LONGEST_SHIFT, *bands)
    yield Unit(range(layer.r), local, axes=3)


def _sphere_moebius_units(layer: sphere_lft.SphereMoebius, raw: Array) -> Iterator[Unit]:
    rotation, pull = _rotation_and_pull(raw)
    nudged = [_rotation_and_pull(raw + nudge) for nudge in 1j * IMAGINARY_STEP * np.eye(6)]
    rotation_slopes = np.imag([turned for turned, _ in nudged[:3]]) / IMAGINARY_STEP
    pull_slopes = np.imag([pulled for _, pulled in nudged[3:]]) / IMAGINARY_STEP

    def local(points: Array, derivatives: bool) -> Local:
        offset = points + pull[:, None]
        square = np.square(offset).sum(axis=0)
        factor = (1 - pull @ pull) / square
        pulled = pull[:, None] + factor * offset
        if not derivatives:
            return rotation @ pulled, NOTHING, NOTHING
        turned, axes = rotation @ offset / square, rotation.T[..., None]
        in_points = factor * (axes - 2 * offset[:, None] * turned)
        in_pull = in_points + axes - 2 * pull[:, None, None] * turned
        in_weights = np.vstack([rotation_slopes @ pulled, np.tensordot(pull_slopes, in_pull, 1)])
        return rotation @ pulled, in_points, in_weights

    yield Unit(range(6), local, axes=3)


def _rotation_and_pull(raw: Array) -> tuple[Array, Array]:
    turn, free = raw[:3], raw[3:]
    cross = np.tensordot(turn, sphere_lft.GENERATORS, 1)
    rotation = np.eye(3) + (4 * cross + 2 * cross @ cross) / (4 + turn @ turn)
    return rotation, sphere_lft.LARGEST_PULL * free / np.sqrt(1 + free @ free)


UNITS: dict[type, Callable[[Any, Array], Iterator[Unit]]] = {
    awu.Axial: _axial_units,
    rbf.Radial: partial(_swelling_units, warp_units.radial),
    rbf.VolumeRadial: partial(_swelling_units, warp_units.radial),
    lft.Moebius: _moebius_units,
    affine.Affine: _affine_units,
    sphere_rbf.SphereRadial: partial(_swelling_units, warp_units.sphere_radial),
    latitude.Latitude: _latitude_units,
    sphere_lft.SphereMoebius: _sphere_moebius_units,
}
"""From a layer and its raw weights. By exact class, since a subclass may move points otherwise."""

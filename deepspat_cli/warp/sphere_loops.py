"""The CPU's shortcut for the sphere's layers, as `unit_loops` is for the others."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.special import expit

from deepspat_cli.cpu.native import decay, loop
from deepspat_cli.data.dataset import Array
from deepspat_cli.warp import latitude, sphere_lft, sphere_rbf
from deepspat_cli.warp.latitude import LONGEST_SHIFT
from deepspat_cli.warp.unit_loops import NOTHING, Local, Unit, Units, swelling_units

IMAGINARY_STEP = 1e-30
"""A real function's imaginary part, so far off the real line, gives its slope exactly."""


def _radial_units(layer: sphere_rbf.SphereRadial, raw: Array) -> Iterator[Unit]:
    return swelling_units(_radial, layer, raw)


def _latitude_units(layer: latitude.Latitude, raw: Array) -> Iterator[Unit]:
    centres, heights = layer.centres(), layer.heights()
    weights, slopes = np.expm1(raw) * heights, np.exp(raw) * heights
    at_equator = expit(-layer.steepness * centres)
    local = partial(_latitude, layer.steepness, centres, at_equator, weights, slopes)
    yield Unit(range(layer.r), local, axes=3)


def _moebius_units(layer: sphere_lft.SphereMoebius, raw: Array) -> Iterator[Unit]:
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


UNITS: Units = {
    sphere_rbf.SphereRadial: _radial_units,
    latitude.Latitude: _latitude_units,
    sphere_lft.SphereMoebius: _moebius_units,
}


def _rotation_and_pull(raw: Array) -> tuple[Array, Array]:
    turn, free = raw[:3], raw[3:]
    cross = np.tensordot(turn, sphere_lft.GENERATORS, 1)
    rotation = np.eye(3) + (4 * cross + 2 * cross @ cross) / (4 + turn @ turn)
    return rotation, sphere_lft.LARGEST_PULL * free / np.sqrt(1 + free @ free)


@loop
def _radial(
    centre: Array, steepness: float, weight: float, slope: float, points: Array, derivatives: bool
) -> Local:
    """A point is moved along `away`, off the sphere, and is then brought back by `shrink`."""
    count = points.shape[1]
    wanted = count if derivatives else 0
    image, away = np.empty((3, count)), np.empty((3, count))
    cos, bump, shrink = np.empty(count), np.empty(count), np.empty(count)
    in_points, in_weights = np.empty((3, 3, wanted)), np.empty((1, 3, wanted))
    for k in range(count):
        cos[k] = centre[0] * points[0, k] + centre[1] * points[1, k] + centre[2] * points[2, k]
        bump[k] = decay(2 * steepness * (1 - cos[k]))
    for d in range(3):
        middle = centre[d]
        for k in range(count):
            away[d, k] = cos[k] * points[d, k] - middle
            image[d, k] = points[d, k] + weight * bump[k] * away[d, k]
    for k in range(count):
        shrink[k] = 1 / np.sqrt(image[0, k] ** 2 + image[1, k] ** 2 + image[2, k] ** 2)
    for d in range(3):
        for k in range(count):
            image[d, k] *= shrink[k]

    # Bringing a point back removes the part of any change that lies along its image.
    of_away, of_point, in_cos = np.zeros(wanted), np.zeros(wanted), np.empty(wanted)
    for d in range(3):
        for k in range(wanted):
            of_away[k] += image[d, k] * away[d, k]
            of_point[k] += image[d, k] * points[d, k]
    for d in range(3):
        for k in range(wanted):
            sideways = away[d, k] - of_away[k] * image[d, k]
            outwards = points[d, k] - of_point[k] * image[d, k]
            in_weights[0, d, k] = slope * bump[k] * shrink[k] * sideways
            in_cos[k] = weight * bump[k] * (2 * steepness * sideways + outwards)
        for e in range(3):
            same, middle = 1.0 if d == e else 0.0, centre[e]
            for k in range(wanted):
                direct = (1 + weight * bump[k] * cos[k]) * (same - image[d, k] * image[e, k])
                in_points[e, d, k] = shrink[k] * (direct + middle * in_cos[k])
    return image, in_points, in_weights


@loop
def _latitude(
    steepness: float,
    centres: Array,
    at_equator: Array,
    weights: Array,
    slopes: Array,
    points: Array,
    derivatives: bool,
) -> Local:
    """`slopes` are the derivatives of the `weights` in their raw ones."""
    count, z = points.shape[1], points[2]
    wanted = count if derivatives else 0
    image, steps = np.empty((3, count)), np.empty((len(weights), count))
    in_points, in_weights = np.zeros((3, 3, wanted)), np.empty((len(weights), 3, wanted))
    shift, shift_in_z, in_shift = np.zeros(count), np.zeros(count), np.zeros((3, wanted))
    for i in range(len(weights)):
        centre, weight, start = centres[i], weights[i], at_equator[i]
        for k in range(count):
            tail = decay(steepness * abs(z[k] - centre))
            step = (1.0 if z[k] > centre else tail) / (1 + tail)
            steps[i, k] = step - start
            shift[k] += weight * (step - start)
            shift_in_z[k] += weight * steepness * step * (1 - step)
    for k in range(count):
        growth = np.exp(min(LONGEST_SHIFT, max(-LONGEST_SHIFT, shift[k])))
        north, south = (1 + z[k]) * growth, (1 - z[k]) / growth
        scale, height = 2 / (north + south), (north - south) / (north + south)
        image[0, k], image[1, k], image[2, k] = scale * points[0, k], scale * points[1, k], height
        if not derivatives:
            continue
        if abs(shift[k]) <= LONGEST_SHIFT:
            in_shift[0, k], in_shift[1, k] = -height * image[0, k], -height * image[1, k]
            in_shift[2, k] = 1 - height * height
        for d in range(2):
            in_points[d, d, k] = scale
            in_points[2, d, k] = -image[d, k] * scale * (growth - 1 / growth) / 2
        in_points[2, 2, k] = scale * scale
    for d in range(3):
        for k in range(wanted):
            in_points[2, d, k] += in_shift[d, k] * shift_in_z[k]
        for i in range(len(weights)):
            slope = slopes[i]
            for k in range(wanted):
                in_weights[i, d, k] = slope * steps[i, k] * in_shift[d, k]
    return image, in_points, in_weights

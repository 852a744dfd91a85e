"""The image of points [D, n] under one unit of a warp, and its derivatives.

The formulas are in the docstrings of the layers.
"""

from __future__ import annotations

import numpy as np

from deepspat_cli.cpu.native import decay, loop
from deepspat_cli.data.dataset import Array

Local = tuple[Array, Array, Array]
"""The image [D, n] of n points; its derivative [D, D, n] in each coordinate; and its derivative
[K, D, n] in the unit's K raw weights. The last two may be empty if they were not asked for."""


@loop
def axial(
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
def radial(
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


@loop
def sphere_radial(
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
def latitude(
    longest_shift: float,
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
        growth = np.exp(min(longest_shift, max(-longest_shift, shift[k])))
        north, south = (1 + z[k]) * growth, (1 - z[k]) / growth
        scale, height = 2 / (north + south), (north - south) / (north + south)
        image[0, k], image[1, k], image[2, k] = scale * points[0, k], scale * points[1, k], height
        if not derivatives:
            continue
        if abs(shift[k]) <= longest_shift:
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

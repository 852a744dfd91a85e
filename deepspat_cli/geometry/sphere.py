"""The Earth as a sphere, with perhaps a depth or a height.

A site is three Cartesian coordinates in km. Straight lines between sites are chords, so whatever
is a covariance or a variogram in space is one here, and no longitude or latitude is special.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from deepspat_cli.backend import Tensor, constant, tf
from deepspat_cli.data.dataset import Array
from deepspat_cli.geometry.base import MARGIN, Counts, Geometry, bumps_along, span

RADIUS = 6371.0
"""In km."""
LEAST_REACH = 1e-6
"""In radians, so that sites at one place still have a length."""
GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


@dataclass(frozen=True)
class Sphere(Geometry):
    """Normalised points are unit vectors, and then any vertical in [-0.5, 0.5]."""

    middle: tuple[float, float]
    """Longitude and latitude of the middle of the cap that holds the sites."""
    reach: float
    """The cap's radius, in radians."""

    @classmethod
    def around(cls, sites: Array, middle: tuple[float, float]) -> Sphere:
        """For `sites` [S, 3 or 4]. The length is the cap's longest chord."""
        reach = max(LEAST_REACH, float(angles_from(middle, sites[:, :3] / RADIUS).max()))
        level, height = span(sites[:, 3:])
        return cls(
            centre=np.r_[0, 0, 0, level],
            units=np.r_[RADIUS, RADIUS, RADIUS, height],
            length=2 * RADIUS * math.sin(min(reach, math.pi / 2)),
            own_vertical=sites.shape[1] > 3,
            middle=middle,
            reach=reach,
        )

    def outside(self, coords: Array) -> Array:
        points = self.normalised(coords)
        beyond_the_cap = angles_from(self.middle, points[:3].T) > self.reach * (1 + 2 * MARGIN)
        return beyond_the_cap | (np.abs(points[3:]) > 0.5 + MARGIN).any(axis=0)

    def factors(self, counts: Counts) -> tuple[int, ...]:
        return counts.shell if self.own_vertical else counts.sphere

    def bumps(self, points: Tensor, counts: Counts) -> list[Tensor]:
        """Each is exp(-(chord / spacing)^2), about centres that are spread evenly over the cap."""
        count, *levels = self.factors(counts)
        centres = spiral(count, self.reach) @ local_axes(*self.middle)
        steepness = count / (2 * math.pi * (1 - math.cos(self.reach)))
        # -|p - c|^2 = 2 c . p - 2, as one product
        slopes = 2 * steepness * np.c_[centres, -np.ones(count)]
        exponents = constant(slopes) @ tf.concat([points[:3], tf.ones_like(points[:1])], 0)
        return [tf.exp(exponents), *(bumps_along(points[3], layers) for layers in levels)]


def directions(longitude: Array | float, latitude: Array | float) -> Array:
    """[..., 3]: unit vectors, from degrees. The third axis is the Earth's."""
    east, north = np.radians(longitude), np.radians(latitude)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1)


def degrees(vectors: Array) -> tuple[Array, Array]:
    """The longitude and the latitude in which `vectors` [..., 3] of any length point."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def local_axes(longitude: Array | float, latitude: Array | float) -> Array:
    """[..., 3, 3]: the unit vectors that point east, north and up at each place."""
    east, north = directions(longitude + 90, 0 * latitude), directions(longitude, latitude + 90)
    return np.stack([east, north, directions(longitude, latitude)], -2)


def angles_from(place: tuple[float, float], points: Array) -> Array:
    """[N]: in radians, from a longitude and a latitude to the unit vectors `points` [N, 3]."""
    chords = np.linalg.norm(points - directions(*place), axis=1)
    return 2 * np.arcsin(np.minimum(chords / 2, 1))


def bearings(first: Array, second: Array) -> Array:
    """[N]: degrees clockwise from north of the chords between points [N, 3], at their middles."""
    east, north, _ = np.einsum("nij,nj->in", local_axes(*degrees(first + second)), first - second)
    return np.degrees(np.arctan2(east, north))


def spiral(count: int, reach: float = math.pi) -> Array:
    """[count, 3]: Fibonacci's even spread of points within `reach` radians of the north pole."""
    number = np.arange(count)
    height = 1 - (1 - math.cos(reach)) * (number + 0.5) / count
    return directions(np.degrees(GOLDEN_ANGLE * number), np.degrees(np.arcsin(height)))

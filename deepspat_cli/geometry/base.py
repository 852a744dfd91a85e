"""What a model needs to know of the space that its sites lie in."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, tf
from deepspat_cli.data.dataset import Array

MARGIN = 0.05
"""The share of the domain by which a point may lie beyond it and not count as outside."""


class Counts(NamedTuple):
    """How many bumps each factor has. A box has one for each axis; the sphere has one, and a
    shell a second for its vertical."""

    line: tuple[int]
    plane: tuple[int, int]
    volume: tuple[int, int, int]
    sphere: tuple[int]
    shell: tuple[int, int]


@dataclass(frozen=True)
class Geometry(ABC):
    """Layers act on normalised points, (coords - centre) / units."""

    centre: Array  # [D]
    units: Array  # [D]
    length: float
    """The extent of the sites, in which ranges are measured."""
    own_vertical: bool
    """Whether the last axis is a depth or a height, whose unit says nothing of its range."""

    @property
    def dims(self) -> int:
        return len(self.units)

    @property
    def aspect(self) -> Array:
        """[D]: takes normalised points to `length`s. A vertical of its own is one length high."""
        aspect = self.units / self.length
        return np.r_[aspect[:-1], 1.0] if self.own_vertical else aspect

    def normalised(self, coords: Array) -> Array:
        """[D, N], of `coords` [N, D]."""
        return np.ascontiguousarray(((coords - self.centre) / self.units).T)

    def comparable(self, coords: Array) -> Array:
        """[N, D]: `coords` in one unit, so that straight lines measure distance and find
        neighbours."""
        if not self.own_vertical:
            return coords
        return np.c_[coords[:, :-1], coords[:, -1] * (self.length / self.units[-1])]

    @abstractmethod
    def outside(self, coords: Array) -> Array:
        """[N]: whether each of `coords` [N, D] is beyond the sites by more than the margin."""

    @abstractmethod
    def factors(self, counts: Counts) -> tuple[int, ...]:
        """Those of the `counts` that are for it."""

    @abstractmethod
    def bumps(self, points: Tensor, counts: Counts) -> list[Tensor]:
        """Factors [count, N] at normalised `points` [D, N], whose products cover the domain."""


def span(values: Array) -> tuple[Array, Array]:
    """The middle and the width of each column. Where all its values agree, the width is one."""
    low, high = values.min(axis=0), values.max(axis=0)
    return (low + high) / 2, np.where(high > low, high - low, 1.0)


def bumps_along(axis: Tensor, count: int) -> Tensor:
    """[count, N]: Gaussian bumps over [-0.5, 0.5], level beyond it."""
    centres = np.linspace(-0.5, 0.5, count)[:, None]
    return tf.exp(-tf.square((tf.clip_by_value(axis, -0.5, 0.5) - centres) * (count - 1)))


class Box(Geometry):
    """The box around some sites, which normalising takes to [-0.5, 0.5]^D.

    Its units are its sides, and its length is the longest, not counting a vertical.
    """

    @classmethod
    def around(cls, sites: Array, own_vertical: bool = False) -> Box:
        """For `sites` [S, D]."""
        centre, sides = span(sites)
        length = float((sides[:-1] if own_vertical else sides).max())
        return cls(centre, sides, length, own_vertical)

    def outside(self, coords: Array) -> Array:
        return np.abs(self.normalised(coords)).max(axis=0) > 0.5 + MARGIN

    def factors(self, counts: Counts) -> tuple[int, ...]:
        return (counts.line, counts.plane, counts.volume)[self.dims - 1]

    def bumps(self, points: Tensor, counts: Counts) -> list[Tensor]:
        return list(map(bumps_along, tf.unstack(points, self.dims), self.factors(counts)))

"""The box around some sites, which normalising takes to [-0.5, 0.5]^D."""

from __future__ import annotations

import numpy as np

from deepspat_cli.backend import Tensor, tf
from deepspat_cli.data.dataset import Array
from deepspat_cli.geometry.base import MARGIN, Counts, Geometry, bumps_along, span


class Box(Geometry):
    """Its units are its sides, and its length is the longest, not counting a vertical."""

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

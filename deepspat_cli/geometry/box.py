"""The box around some sites, which sets the scale of everything that acts on them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array

MARGIN = 0.05
"""The share of a side by which a point may lie beyond the box and not count as outside."""


class Box(NamedTuple):
    centre: Array  # [D]
    sides: Array  # [D]

    @classmethod
    def around(cls, sites: Array) -> Box:
        """For `sites` [S, D]. Along an axis where they all agree, the side is one."""
        low, high = sites.min(axis=0), sites.max(axis=0)
        return cls((low + high) / 2, np.where(high > low, high - low, 1.0))

    @property
    def dims(self) -> int:
        return len(self.sides)

    @property
    def length(self) -> float:
        """The longest side."""
        return float(self.sides.max())

    def normalised(self, coords: Array) -> Array:
        """[D, N]: `coords` [N, D] scaled so that the box is [-0.5, 0.5]^D."""
        return np.ascontiguousarray(((coords - self.centre) / self.sides).T)

    def outside(self, coords: Array) -> Array:
        """[N]: whether each of `coords` [N, D] is beyond the box by more than the margin."""
        return np.abs(self.normalised(coords)).max(axis=0) > 0.5 + MARGIN

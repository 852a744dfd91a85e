"""What every figure of one run shares: the model, its grid, and the user's own coordinates."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.geometry.projection import in_range, to_user_coords
from deepspat_cli.models.base import Fitted
from deepspat_cli.readers import Table, grid_targets
from deepspat_cli.report.dependence import Dependence
from deepspat_cli.report.maps import Chart
from deepspat_cli.runs.run import Run

GRIDS = {1: [400], 2: [100, 100], 3: [50, 50, 5]}
MOST_RESPONSES = 4


class Places(NamedTuple):
    """Where a map has values."""

    points: Array  # [N, D], as they are shown
    shape: tuple[int, ...] | None = None
    """If they fill a grid."""


def default_grid(fitted: Fitted) -> Table:
    shape = GRIDS[len(fitted.encoding.coords)]
    return grid_targets(shape, fitted.sites, fitted.encoding, coords_only=True)


class Scene:
    def __init__(self, run: Run, fitted: Fitted, dependence: Dependence) -> None:
        self.run, self.fitted, self.dependence = run, fitted, dependence
        self.encoding, self.grid = fitted.encoding, default_grid(fitted)
        self.responses = fitted.encoding.responses[:MOST_RESPONSES]

    @cached_property
    def chart(self) -> Chart:
        encoding, unit = self.encoding, "degrees" if self.encoding.projection else self.unit
        units = [unit, unit, encoding.units.get(encoding.coords[-1])]
        labels = [with_unit(*pair) for pair in zip(encoding.coords, units, strict=False)]
        return Chart(labels, encoding.sphere)

    @property
    def family(self) -> str | None:
        """None for normal data, and for extremes."""
        return getattr(self.run.spec.model, "family", None)

    @property
    def unit(self) -> str | None:
        """Of lengths."""
        return self.encoding.length_unit

    def length(self, name: str) -> str:
        """A label for a length."""
        return with_unit(name, self.unit or f"units of {self.encoding.coords[0]}")

    def places(self, table: Table) -> Places:
        points = self.unwrapped(table.frame[self.encoding.coords].to_numpy(float))
        return Places(points, table.grid.shape if table.grid else None)

    def shown(self, coords: Array) -> Array:
        return self.unwrapped(to_user_coords(coords, self.encoding))

    def unwrapped(self, points: Array) -> Array:
        """The user's `points`, with longitudes that run on across the date line."""
        if self.encoding.projection is None:
            return points
        return np.c_[in_range(points[:, 0], self._meridian - 180), points[:, 1:]]

    @cached_property
    def _meridian(self) -> float:
        """That of the middle of the grid."""
        longitudes = self.grid.frame[self.encoding.coords[0]]
        return (longitudes.min() + longitudes.max()) / 2


def with_unit(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit else name

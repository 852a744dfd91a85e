"""The linear maps that follow a stack. They act on a list of axes, in lengths of the domain."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

from deepspat_cli.backend import Tensor, tf
from deepspat_cli.geometry import Geometry, Sphere
from deepspat_cli.training.parameters import POSITIVE, Interval, Parameter, Values

ANISOTROPY = "anisotropy"
"""The penalty group of their parameters. A layer's is named after its weights."""
MERIDIONAL = "anisotropy.meridional"
VERTICAL_RANGE = "vertical_range"
HEIGHTS = Interval(0.0, 1e6)
"""Of the vertical range, in heights of the domain."""
STARTING_HEIGHTS = 0.3


@dataclass(frozen=True)
class General:
    """Stretches and shears of the first `dims` axes, with determinant one."""

    dims: int

    def parameters(self) -> list[Parameter]:
        stretches = [
            Parameter(name, 1.0, POSITIVE, penalty_group=ANISOTROPY) for name in self._stretches()
        ]
        return stretches + [
            Parameter(n, 0.0, penalty_group=ANISOTROPY) for n in self._shears().values()
        ]

    def applied(self, values: Values, axes: list[Tensor]) -> list[Tensor]:
        stretches = [values[name] for name in self._stretches()]
        stretches.append(1 / tf.reduce_prod(stretches))
        mapped, others = axes[: self.dims], axes[self.dims :]
        for (i, j), name in self._shears().items():
            mapped[i] += values[name] * mapped[j]
        return [stretch * axis for stretch, axis in zip(stretches, mapped, strict=True)] + others

    def _stretches(self) -> list[str]:
        return [f"anisotropy.stretch_{axis}" for axis in range(1, self.dims)]

    def _shears(self) -> dict[tuple[int, int], str]:
        pairs = combinations(range(self.dims), 2)
        return {(i, j): f"anisotropy.shear_{i + 1}{j + 1}" for i, j in pairs}


@dataclass(frozen=True)
class Meridional:
    """Stretches the sphere along its axis. At the equator the zonal range is then this many times
    the meridional one, and towards the poles the two become equal."""

    def parameters(self) -> list[Parameter]:
        return [Parameter(MERIDIONAL, 1.0, POSITIVE, penalty_group=ANISOTROPY)]

    def applied(self, values: Values, axes: list[Tensor]) -> list[Tensor]:
        x, y, z, *vertical = axes
        return [x, y, values[MERIDIONAL] * z, *vertical]


@dataclass(frozen=True)
class Dip:
    """Tilts the levels of a volume. A dip is how far a level falls over one horizontal unit."""

    unit: float
    NAMES = ("anisotropy.dip_1", "anisotropy.dip_2")

    def parameters(self) -> list[Parameter]:
        return [
            Parameter(name, 0.0, unit=self.unit, penalty_group=ANISOTROPY) for name in self.NAMES
        ]

    def applied(self, values: Values, axes: list[Tensor]) -> list[Tensor]:
        (x, y, vertical), (along_x, along_y) = axes, (values[name] for name in self.NAMES)
        return [x, y, vertical + along_x * x + along_y * y]


@dataclass(frozen=True)
class Vertical:
    """Scales the last axis so that its own range becomes the horizontal one."""

    height: float

    def parameters(self) -> list[Parameter]:
        return [Parameter(VERTICAL_RANGE, STARTING_HEIGHTS, HEIGHTS, self.height)]

    def applied(self, values: Values, axes: list[Tensor]) -> list[Tensor]:
        return [*axes[:-1], axes[-1] * (values["range"] / values[VERTICAL_RANGE])]


LinearMap = General | Meridional | Dip | Vertical


def linear_maps(geometry: Geometry, anisotropy: bool) -> tuple[LinearMap, ...]:
    """In the order in which they act."""
    maps: list[LinearMap] = []
    height = float(geometry.units[-1])
    if anisotropy and isinstance(geometry, Sphere):
        maps = [Meridional()]
    elif anisotropy and geometry.own_vertical:
        maps = [Dip(height / geometry.length), General(2)]
    elif anisotropy and geometry.dims > 1:
        maps = [General(geometry.dims)]
    return (*maps, Vertical(height)) if geometry.own_vertical else tuple(maps)

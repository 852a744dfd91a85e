"""The shape of a table whose rows are the cells of an array."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array

Transform = tuple[float, float, float, float, float, float]
"""(a, b, c, d, e, f): column i and row j begin at ai + bj + c, di + ej + f."""


class Georeference(NamedTuple):
    """Where a file says that its rows are on the Earth."""

    crs: str | None
    """None if its format has a place for one, and that is empty."""
    columns: tuple[str, str]
    """The eastward and the northward coordinate."""
    transform: Transform | None = None
    """Of a raster."""


class Axis(NamedTuple):
    """A coordinate variable, as NetCDF holds it: dates are numbers, with units and a calendar."""

    dims: tuple[str, ...]
    values: Array
    attrs: dict[str, Any]


@dataclass(frozen=True)
class Grid:
    """The rows are the cells of an array with these `sizes`, the last dimension running fastest."""

    sizes: dict[str, int]
    axes: dict[str, Axis]
    units: dict[str, str] = field(default_factory=dict)
    """Of the variables that were read on this grid."""
    reference: Georeference | None = None
    """Of two of the axes. It is the file's own, which need not be the run's."""

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self.sizes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    def spread(self, dims: tuple[str, ...], values: Array) -> Array:
        """[cells]: `values`, an array over `dims`, repeated along the other dimensions."""
        ordered = values.transpose([dims.index(dim) for dim in self.sizes if dim in dims])
        shape = [size if dim in dims else 1 for dim, size in self.sizes.items()]
        return np.broadcast_to(ordered.reshape(shape), self.shape).ravel()

    def stacked(self, name: str, values: Array, attrs: dict[str, Any]) -> Grid:
        """One copy of this grid for each of `values`, along a new first dimension."""
        axis = Axis((name,), values, attrs)
        return replace(self, sizes={name: len(values)} | self.sizes, axes=self.axes | {name: axis})

    def without(self, dim: str) -> Grid:
        """The first of the slices along `dim`, which loses the axes that run along that alone."""
        axes = {}
        for name, axis in self.axes.items():
            if dim not in axis.dims:
                axes[name] = axis
            elif others := tuple(other for other in axis.dims if other != dim):
                axes[name] = Axis(others, axis.values.take(0, axis.dims.index(dim)), axis.attrs)
        sizes = {other: size for other, size in self.sizes.items() if other != dim}
        return replace(self, sizes=sizes, axes=axes)

    def renamed(self, names: dict[str, str]) -> Grid:
        def new(name: str) -> str:
            return names.get(name, name)

        axes = {
            new(name): axis._replace(dims=tuple(map(new, axis.dims)))
            for name, axis in self.axes.items()
        }
        sizes = {new(dim): size for dim, size in self.sizes.items()}
        units = {new(name): units for name, units in self.units.items()}
        reference = self.reference
        if reference:
            x, y = reference.columns
            reference = reference._replace(columns=(new(x), new(y)))
        return Grid(sizes, axes, units, reference)

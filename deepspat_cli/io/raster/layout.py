"""Which row of a table each cell of a raster shows."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli.data.crs import east_first
from deepspat_cli.data.dataset import Array, Encoding
from deepspat_cli.data.grid import Georeference, Grid, Transform
from deepspat_cli.errors import InputError

TOLERANCE = 0.01
"""The part of a cell by which a centre may be off, as it is once rounded or in single precision."""
LEAST_FILLED = 0.05
"""Of its raster, by a table. Any sites in whole metres lie on a grid, but on a nearly empty one."""


class RasterLayout(NamedTuple):
    rows: Array
    """[layers, height, width]: the table's row at each cell, or -1."""
    layers: list[dict[str, Any]]
    """What tells each layer from the others, such as its time or its depth."""
    transform: Transform
    crs: str | None


class _Irregular(Exception):
    """Says why the rows are no raster."""


class _Ticks(NamedTuple):
    """The centres of the cells along an axis: `least + step * cell`."""

    least: float
    step: float
    size: int
    cell: Array
    """Of each of the values that they were found from."""


def raster_layout(
    path: Path, frame: pd.DataFrame, grid: Grid | None, encoding: Encoding
) -> RasterLayout:
    """For the GeoTIFF `path`. Refuses rows that are not the cells of a regular grid."""
    try:
        if len(encoding.coords) < 2:
            raise _Irregular("the model has one coordinate")
        of_model = Georeference(None, east_first(encoding.coords))
        reference = (grid and grid.reference) or of_model
        crs = reference.crs or encoding.user_crs
        if grid and len(_plane(grid, reference)) == 2:
            return _of_grid(frame, grid, reference, crs)
        return _of_table(frame, of_model.columns, encoding)
    except _Irregular as why:
        raise InputError(
            f"cannot write {path}: a GeoTIFF needs a regular grid, and {why}; use --grid, or a "
            "raster as --at, or end --out in .gpkg, .nc, .parquet or .csv"
        ) from None


def _plane(grid: Grid, reference: Georeference) -> list[str]:
    """The dimensions along which the two coordinates run, the northward one first."""
    axes = [grid.axes[name] for name in reversed(reference.columns)]
    return list(dict.fromkeys(dim for axis in axes for dim in axis.dims))


def _of_grid(
    frame: pd.DataFrame, grid: Grid, reference: Georeference, crs: str | None
) -> RasterLayout:
    plane = _plane(grid, reference)
    others = [dim for dim in grid.dims if dim not in plane]
    rows = np.arange(len(frame)).reshape(grid.shape)
    rows = rows.transpose([grid.dims.index(dim) for dim in (*others, *plane)])
    rows = rows.reshape(-1, *rows.shape[-2:])
    layers = [_labels(frame, grid, others, row) for row in rows[:, 0, 0]]
    if reference.transform:
        return RasterLayout(rows, layers, reference.transform, crs)

    if any(len(grid.axes[name].dims) != 1 for name in reference.columns):
        raise _Irregular("the targets' grid is curvilinear")
    x, y = (_ticks(name, grid.axes[name].values) for name in reference.columns)
    if (y.size, x.size) != rows.shape[1:]:
        raise _Irregular("the targets' grid is not evenly spaced")
    north_up = rows[:, np.argsort(-y.cell)][:, :, np.argsort(x.cell)]
    return RasterLayout(north_up, layers, _north_up(x, y), crs)


def _labels(frame: pd.DataFrame, grid: Grid, dims: list[str], row: int) -> dict[str, Any]:
    """Where `row` is along each of `dims`: by the column that labels it, or else by its index."""
    index = dict(zip(grid.dims, np.unravel_index(row, grid.shape), strict=True))
    labels: dict[str, Any] = {}
    for dim in (dim for dim in dims if grid.sizes[dim] > 1):
        along = [name for name, axis in grid.axes.items() if axis.dims == (dim,) and name in frame]
        labels |= {along[0]: frame[along[0]].iloc[row]} if along else {dim: index[dim]}
    return labels


def _of_table(frame: pd.DataFrame, plane: tuple[str, str], encoding: Encoding) -> RasterLayout:
    """Rows in any order, which may leave cells out."""
    keys = [*encoding.coords[2:], encoding.time and encoding.time.column, encoding.replicate]
    keys = [key for key in keys if key in frame and frame[key].nunique() > 1]
    placed = frame[[*plane, *keys]].reset_index(drop=True).dropna()
    x, y = (_ticks(name, placed[name].to_numpy(float)) for name in plane)
    layer = placed.groupby(keys, sort=False).ngroup().to_numpy() if keys else np.zeros(1, int)
    shape = (int(layer.max()) + 1, y.size, x.size)
    if len(placed) < LEAST_FILLED * math.prod(shape):
        raise _Irregular("the targets are scattered points")
    rows = np.full(shape, -1)
    rows[layer, y.size - 1 - y.cell, x.cell] = placed.index
    if (rows >= 0).sum() < len(placed):
        raise _Irregular("some of the targets share a cell")
    layers = placed[keys].drop_duplicates().to_dict("records") if keys else [{}]
    return RasterLayout(rows, layers, _north_up(x, y), encoding.user_crs)


def _ticks(name: str, values: Array) -> _Ticks:
    values = values.astype(float)
    centres = np.unique(values)
    if len(centres) < 2 or not np.isfinite(centres).all():
        raise _Irregular(f"the targets' '{name}' gives no size of a cell")
    gaps = np.diff(centres)
    steps = np.round(gaps / gaps.min()).sum()
    step = np.ptp(centres) / steps
    position = (values - centres[0]) / step
    if np.abs(position - position.round()).max() > TOLERANCE:
        raise _Irregular(f"the targets are not evenly spaced in '{name}'")
    return _Ticks(centres[0], step, int(steps) + 1, position.round().astype(int))


def _north_up(x: _Ticks, y: _Ticks) -> Transform:
    west, north = x.least - x.step / 2, y.least + (y.size - 0.5) * y.step
    return (x.step, 0.0, west, 0.0, -y.step, north)

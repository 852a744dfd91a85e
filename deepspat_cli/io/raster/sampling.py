"""A band's values at points, read a block at a time, so that the raster may be of any size."""

from collections.abc import Callable
from itertools import product

import numpy as np

from deepspat_cli.data.dataset import Array, groups
from deepspat_cli.io.numerals import FILL_VALUES_FROM
from deepspat_cli.io.raster.files import open_raster
from deepspat_cli.io.raster.header import Header
from deepspat_cli.io.raster.reading import band_values

BLOCK = 1024
"""The side, in cells, of the most that is read at once."""
DECIMALS = 6
"""Of a position in cells. So the centre of a cell stays that, in spite of rounding errors."""
FILL_VALUES = (-99999, -32768, -32767, -9999, -999, 9999, 32767, 65535)
"""Rasters often mark their gaps with one of these, and do not declare it."""


def positions(header: Header, points: Array) -> Array:
    """[N, 2]: the row and the pixel, with fractions, of `points` [N, 2]. NaN outside the raster."""
    with np.errstate(invalid="ignore"):
        pixel, row = ~header.transform @ (points[:, 0], points[:, 1])
    at = np.column_stack([row, pixel]).round(DECIMALS)
    at[~((at >= 0) & (at <= (header.height, header.width))).all(axis=1)] = np.nan
    return at


def sample(
    header: Header, band: int, at: Array, nearest: bool, cleaned: Callable[[Array], Array]
) -> Array:
    """[N]: the values at the `positions` [N, 2], with NaN where the cell itself has no data.

    band: its index, from 0.
    nearest: whether to take the cell's own value, and not to interpolate.
    cleaned: turns any further values that stand for no data into NaN.
    """
    values, inside = np.full(len(at), np.nan), np.flatnonzero(~np.isnan(at[:, 0]))
    if not len(inside):
        return values
    size, at = np.array([header.height, header.width]), at[inside]
    cell = np.minimum(at.astype(int), size - 1)
    block = cell[:, 0] // BLOCK * header.width + cell[:, 1] // BLOCK
    with open_raster(header.path) as file:
        for rows in groups(block).values():
            own = cell[rows]
            first, end = np.maximum(own.min(axis=0) - 1, 0), np.minimum(own.max(axis=0) + 2, size)
            cells = cleaned(band_values(file, band, tuple(zip(first, end, strict=True))))
            cells[np.isinf(cells)] = np.nan
            found = cells[tuple((own - first).T)]
            values[inside[rows]] = found if nearest else _bilinear(cells, at[rows] - first, found)
    return values


def _bilinear(cells: Array, at: Array, own: Array) -> Array:
    """[N]: the weighted mean of the four centres around each point, or of those that have data.

    It is found as a change from the point's `own` cell, so that equal cells give just their value.
    A fill value is not mixed with values far from it, since the mixture would pass for data.
    """
    cells = np.pad(cells, 1, constant_values=np.nan)
    before, fraction = np.divmod(at.T + 0.5, 1)
    if not fraction.any():
        return own
    (row, pixel), shares = before.astype(int), (1 - fraction, fraction)
    change, total = np.zeros((2, len(at)))
    reach, own_reach = _reach(cells), _reach(own)
    for down, across in product((0, 1), repeat=2):
        corner = row + down, pixel + across
        difference = cells[corner] - own
        counts = np.abs(difference) < np.minimum(reach[corner], own_reach)
        weight = shares[down][0] * shares[across][1] * counts
        change += weight * np.nan_to_num(difference)
        total += weight
    return own + change / np.where(total > 0, total, 1)


def _reach(values: Array) -> Array:
    """By how much another value may differ from each, and still be averaged with it."""
    sizes = np.abs(values)
    return np.where(np.isin(values, FILL_VALUES) | (sizes >= FILL_VALUES_FROM), sizes / 2, np.inf)

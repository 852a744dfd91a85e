"""The CPU's shortcut for exact kriging at many new rows that lie close together, as on a grid.

A row's variance costs N^2 for N observations. But within a small tile, the covariance with any far
observation is a smooth function of position, and a polynomial through a few nodes gives it. So a
row's N covariances are a fixed linear map of a short vector: those with the near observations, and
its weights on the nodes. The costly product is then taken once for the tile, of that map.

Each tile is checked against plain kriging at some of its rows, and is kriged plainly if it fails.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from scipy.linalg import blas, lapack

from deepspat_cli.backend import Tensor, blas_threads, constant, view
from deepspat_cli.covariance.kernel import Form
from deepspat_cli.data.dataset import Array
from deepspat_cli.geometry.tiles import tiles
from deepspat_cli.models.gaussian.process.field import Field

ORDER = 9
"""Nodes along each axis of a tile."""
REACH = 1.25
"""In longest sides of a tile: observations within so many of it are near. For the rest, each
further node then makes the error at least five times smaller."""
ROWS_PER_NODE = 8
"""The fewest in a tile, as a node costs what a row does in plain kriging."""
FEW_NEAR = 200
"""Observations. With no more than these, halving a tile would cost more in nodes than it saved."""
SHORT = 0.4
"""The longest vector that repays a tile's cost, as a share of N."""
CHECKED_ROWS = 12
TOLERANCE = 1e-5
"""Of a mean, in standard deviations of the prediction, and of a variance, as a share of itself."""
QR_BLOCK = 32

Plain = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From features [n, F] to the means [n, C] and the explained variances [n, 1, 1]."""


class Known(NamedTuple):
    """N observations of one response."""

    features: Array  # [N, F]
    whitener: Array  # [N, N]: the inverse of the Cholesky factor
    weights: Array  # [N, C]: Sigma^-1 Y


def applies(field: Field, observations: int, rows: int) -> bool:
    """Whether any tile could be worth its cost. In three dimensions the nodes are too many."""
    kernel, nodes = field.kernel, ORDER**field.kernel.dims
    is_one_field = len(kernel.factors) == 2 + kernel.timed and kernel.responses == 1
    simple = is_one_field and kernel.dims <= 2
    return simple and rows >= ROWS_PER_NODE * nodes and nodes < SHORT * observations


def kriged(field: Field, known: Known, new: Array, plain: Plain) -> tuple[Tensor, Tensor]:
    """As `plain`, for the features `new` [n, F]."""
    dims, left = field.kernel.dims, np.ones(len(new), dtype=bool)
    means, explained = np.empty((len(new), known.weights.shape[1])), np.empty((len(new), 1, 1))
    for tile in _tiles(known.features[:, :dims], new[:, :dims], np.arange(len(new))):
        rows = new[tile.rows]
        if field.kernel.timed and np.ptp(rows[:, dims]) > 0:
            continue
        moments = _interpolated(field, known, rows, tile)
        if _passes(field, rows, moments, plain):
            means[tile.rows], explained[tile.rows, 0, 0] = moments
            left[tile.rows] = False
    if left.any():
        means[left], explained[left] = plain(constant(new[left]))
    return constant(means), constant(explained)


class _Tile(NamedTuple):
    rows: Array
    """Of the new ones."""
    centre: Array  # [D]
    sides: Array  # [D]
    near: Array
    """[N]: a mask of the observations."""

    def nodes(self) -> Array:
        """[ORDER^D, D]: Chebyshev's points, with the last axis running fastest."""
        mesh = np.meshgrid(*[chebpts1(ORDER)] * len(self.sides), indexing="ij")
        return self.centre + np.column_stack([axis.ravel() for axis in mesh]) * self.sides / 2

    def weights(self, points: Array) -> Array:
        """[n, ORDER^D]: from values at the nodes to their polynomial's at `points` [n, D]."""
        to_series = np.linalg.inv(chebvander(chebpts1(ORDER), ORDER - 1))
        places = (points - self.centre) / np.where(self.sides > 0, self.sides / 2, 1)
        weights = np.ones((len(points), 1))
        for along in chebvander(places.T, ORDER - 1) @ to_series:
            weights = (weights[:, :, None] * along[:, None]).reshape(len(points), -1)
        return weights


def _tiles(sites: Array, points: Array, rows: Array) -> Iterator[_Tile]:
    """Those worth their cost, among the `rows` of the new `points`, for observations at `sites`."""
    inside, nodes = points[rows], ORDER ** points.shape[1]
    centre, sides = (inside.max(axis=0) + inside.min(axis=0)) / 2, np.ptp(inside, axis=0)
    gaps = np.linalg.norm((np.abs(sites - centre) - sides / 2).clip(0), axis=1)
    near = gaps <= REACH * sides.max()
    if near.sum() > FEW_NEAR and len(rows) >= 2 * ROWS_PER_NODE * nodes:
        halves = tiles(inside, 2)
        for half in (0, 1):
            yield from _tiles(sites, points, rows[halves == half])
    elif near.sum() + nodes < SHORT * len(sites):
        yield _Tile(rows, centre, sides, near)


def _interpolated(field: Field, known: Known, new: Array, tile: _Tile) -> tuple[Array, Array]:
    """The means [n, C] and the explained variances [n], of the tile's rows `new` [n, F]."""
    dims, loading = field.kernel.dims, field.kernel.columns(Form.DOT)[0]
    nodes = np.repeat(new[:1], ORDER**dims, axis=0)
    nodes[:, :dims], nodes[:, loading] = tile.nodes(), 1.0
    far = view(field.between(nodes, known.features)) * ~tile.near
    near = view(field.between(new, known.features[tile.near]))
    short = np.hstack([near, tile.weights(new[:, :dims]) * new[:, [loading]]])

    with blas_threads(len(known.whitener)):
        white_far = blas.dtrmm(1.0, known.whitener.T, far.T, trans_a=True)
    white = np.vstack([known.whitener.T[tile.near], white_far.T]).T
    # Only lengths are wanted, and the triangle of a QR factorisation keeps them.
    factors, _, _ = lapack.dgeqrt(min(QR_BLOCK, white.shape[1]), white, overwrite_a=True)
    with blas_threads(len(short)):
        rotated = blas.dtrmm(1.0, factors[: white.shape[1]], short.T).T
    means = short @ np.vstack([known.weights[tile.near], far @ known.weights])
    return means, np.einsum("nk,nk->n", rotated, rotated)


def _passes(field: Field, new: Array, moments: tuple[Array, Array], plain: Plain) -> bool:
    """At rows spread through the tile, and at its edges, where a polynomial errs most."""
    points = new[:, : field.kernel.dims]
    spread = np.linspace(0, len(new) - 1, CHECKED_ROWS).astype(int)
    rows = np.r_[spread, points.argmin(axis=0), points.argmax(axis=0)]
    means, explained = map(view, plain(constant(new[rows])))
    variance = (view(field.between(new[rows, None], new[rows, None])) - explained).ravel().clip(0)
    in_mean = np.abs(moments[0][rows] - means).max(axis=1) <= TOLERANCE * np.sqrt(variance)
    in_variance = np.abs(moments[1][rows] - explained.ravel()) <= TOLERANCE * variance
    return bool(np.all(in_mean & in_variance))

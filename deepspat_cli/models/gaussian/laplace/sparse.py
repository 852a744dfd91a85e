"""The nearest-neighbour prior, whose time and memory are linear in the rows.

Vecchia's approximation is made to the latent values, whose neighbours screen well however little
each observation tells: K^-1 = U' U, where a row of U is the b of `solvers/vecchia.py`. Then
K^-1 + W is about V' V, its incomplete Cholesky factor on a few times as many neighbours.
That preconditions every solution, and gives the determinant. With all neighbours nothing is left
out of either.

A GPU computes U and takes a gradient back through it. The sweeps through U and V between those two
go row by row, and so stay on the host.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, constant, tf, whole_on_a_gpu
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.laplace.prior import Pair, Precision, Prior, PriorOf
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.models.gaussian.solvers import vecchia
from deepspat_cli.models.gaussian.solvers.solver import scatter

Parts = Iterator[tuple[Tensor, Tensor]]
"""Blocks [B, k], each lot with the gradient [B, k, F] in their features."""


def _loops() -> Any:
    """Numba is loaded on first use."""
    from deepspat_cli.cpu import sparse_factor

    return sparse_factor


def prior_of(blocks: Array, neighbors: int, field: Field, weight: Array) -> PriorOf:
    """With fewer `neighbors` if the factor breaks down at this `field`. With one it cannot."""
    pattern = Pattern(blocks, neighbors)
    if neighbors > 1 and not np.isfinite(pattern.prior(field)(weight).log_determinant()):
        return prior_of(blocks, neighbors // 2, field, weight)
    return pattern.prior


class Pattern:
    """Blocks of neighbours, with the rows ranked so that each follows its neighbours."""

    def __init__(self, blocks: Array, neighbors: int) -> None:
        """V has entries for whole `blocks`, and U for so many of the nearest `neighbors`."""
        blocks = blocks[_loops().parents_first(blocks)]
        self.row = blocks[:, -1].copy()
        """[N]: that of each rank."""
        self.rank = np.append(np.argsort(self.row), len(blocks)).astype(np.uint32)
        """[N + 1]: of each row, and last of the blank one. Numba indexes faster with no sign."""
        self.ranks = self.rank[blocks]
        self.blocks = blocks[:, np.r_[: min(neighbors, blocks.shape[1] - 1), -1]]
        """The rows at which U has entries."""
        self.pieces = vecchia.in_chunks(self.blocks, blank=len(blocks))
        """The same, on the device."""

    def prior(self, field: Field) -> Prior:
        field = vecchia.sized(field, self.blocks)
        factor = vecchia.factor_rows(field, self.pieces)[: len(self.blocks)]
        return partial(Sparse, _PriorFactor(self, field, factor))


class _PriorFactor(NamedTuple):
    pattern: Pattern
    field: Field
    factor: Array  # [N, m + 1]: U


class Sparse(Precision):
    def __init__(self, covariance: _PriorFactor, weight: Array) -> None:
        self._pattern, self._field, self._prior = covariance
        self.weight = weight
        self._root = _loops().factorise(*self._sparse_prior, weight[self._pattern.row])

    def nearly_solve(self, right: Array) -> Pair:
        solve = _loops().solve if right.ndim == 1 else _loops().solve_columns
        solved = solve(*self._sparse_prior, self._root, right[self._pattern.row])
        return solved.take(self._pattern.rank[:-1], axis=1)

    def log_determinant(self) -> float:
        return 2 * np.log(self._root[:, -1] / self._prior[:, -1]).sum()

    def variances(self) -> Array:
        return 2 * self._derivatives[1][self._pattern.rank[:-1]]

    def variances_of_sums(self, rows: Array, weights: Array) -> Array:
        """[n]: of the sums of the latent values at `rows` [n, k], with these `weights`."""
        pattern = self._pattern
        return _loops().variances_of_sums(pattern.ranks, self._root, pattern.rank[rows], weights)

    def gradient(self, first: Array, second: Array) -> Tensor:
        with_blank = (np.pad(pairs[:, 0].T, [(0, 1), (0, 0)]) for pairs in (first, second))
        return scatter(self._parts(*map(np.ascontiguousarray, with_blank)), self._features)

    def _parts(self, first: Array, second: Array) -> Parts:
        """`first` and `second` are [N + 1, J]."""
        blocks, count = self._pattern.blocks, self._pattern.pieces[0].shape[0]
        for number, index in enumerate(self._pattern.pieces):
            part = slice(number * count, (number + 1) * count)
            in_factor = _loops().in_products(blocks[part], self._prior[part], first, second)
            in_factor += self._derivatives[0][part]
            in_factor = np.pad(in_factor, [(0, count - len(in_factor)), (0, 0)])
            yield index, _through_blocks(self._field, index, constant(in_factor))

    @property
    def _features(self) -> Tensor:
        return self._field.features

    @property
    def _sparse_prior(self) -> tuple[Array, Array]:
        return self._pattern.ranks, self._prior

    @cached_property
    def _derivatives(self) -> tuple[Array, Array]:
        """Of half the log-determinant, in U and in the weights."""
        return _loops().derivatives(*self._sparse_prior, self._root)


@whole_on_a_gpu
def _through_blocks(field: Field, index: Tensor, in_factor: Tensor) -> Tensor:
    """[B, k, F]: the gradient in the features of the blocks `index`, given that in their rows of U.

    A change dK in a block's matrix changes g' b by b' dK (b (g' b) / 2 - K^-1 g). To solve for a
    g of its own, each block is given copies of its rows.
    """
    copies = field._replace(features=tf.gather(field.features, tf.reshape(index, [-1])))
    apart = tf.reshape(tf.range(tf.size(index, index.dtype)), tf.shape(index))
    solved = vecchia.solve(copies, tf.reshape(in_factor, [-1, 1]), apart)
    right = -solved.c[..., 0] - solved.b * solved.u / 2
    return vecchia.pull_back(field, index, solved.b, right)

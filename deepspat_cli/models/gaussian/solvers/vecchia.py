"""The algebra of rows that are each conditioned on a block of neighbours.

A block is m neighbours and then the row itself. With L the Cholesky factor of its covariance K
and W = L^-1 Y, let u be the last row of W, b = L^-T (0, ..., 0, 1)' and C = L^-T W with u
zeroed. The block adds 2 log L[last, last] to log|Sigma| and u u' to the Gram matrix. The
derivative of (log|Sigma| + tr(M gram)) / 2 in K is the symmetric part of
b (b (1 - u'Mu) / 2 - C M u)'. So nothing is differentiated through a factorisation.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from deepspat_cli.backend import (
    Tensor,
    adopt,
    chunks,
    compiled,
    constant,
    indexes,
    shortcuts_apply,
    tf,
    view,
)
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.models.gaussian.solvers.solver import (
    EVALUATIONS,
    Factorisation,
    Factoriser,
    scatter,
)

if TYPE_CHECKING:
    from deepspat_cli.cpu.patches import Patches

KEPT_BYTES = 2**30
"""The solutions that are kept between the two passes. Blocks beyond are factorised again."""
KEPT_ENTRIES = 2**27
"""Of the blocks' matrices, whose pairs a CPU keeps from one evaluation to the next."""
BYTES_PER_KEPT_ENTRY = 3
VECTORS_IN_A_LOOP = 4
"""The CPU's loops store no block's matrix, only about this many vectors of its length."""


class Solution(NamedTuple):
    """For B blocks of k rows, in the terms of the module's docstring."""

    log_sd: Tensor  # the sum of log L[last, last]
    u: Tensor  # [B, C]
    b: Tensor  # [B, k]
    c: Tensor  # [B, k, C]


class Chunk:
    """Blocks `index` [B, k] of a likelihood, which solves them at many fields."""

    def __init__(self, index: Tensor, keeps_pairs: bool) -> None:
        self.index, self._keeps_pairs = index, keeps_pairs
        self._kept: Patches | None = None

    def solve(self, field: Field, data: Tensor) -> Solution:
        if not shortcuts_apply():
            return _solve(field, data, self.index)
        return _solution(*self.patches().solve(*field.arrays(), view(data)))

    def patches(self) -> Patches:
        """The CPU's shortcut."""
        from deepspat_cli.cpu.patches import Patches

        patches = self._kept or Patches(view(self.index))
        if self._keeps_pairs:
            self._kept = patches
        return patches


def factoriser(columns: Array, blocks: Array) -> Factoriser:
    """For `columns` [N, C] under the given `blocks` [N, k]."""
    indexes, data = in_chunks(blocks, blank=len(columns)), padded(columns)
    count, size = indexes[0].shape
    kept = KEPT_BYTES // (8 * count * size * (1 + columns.shape[1]))
    with_pairs = KEPT_ENTRIES // (count * size**2)
    pieces = [Chunk(index, number < with_pairs) for number, index in enumerate(indexes)]
    entries = _entries(blocks)

    def factorise(field: Field) -> Factorisation:
        field = field.sized(entries)
        log_sd, gram = 0.0, 0.0
        solutions: list[Solution | None] = []
        for chunk in pieces:
            solution = chunk.solve(field, data)
            log_sd += solution.log_sd
            gram += tf.matmul(solution.u, solution.u, transpose_a=True)
            solutions.append(solution if len(solutions) < kept else None)

        def solved() -> Iterator[tuple[Chunk, Solution]]:
            for chunk, solution in zip(pieces, solutions, strict=True):
                yield chunk, solution or chunk.solve(field, data)

        return Factorisation(2 * log_sd, gram, lambda m: _total_gradient(field, solved(), m))

    return factorise


def factor_rows(field: Field, pieces: list[Tensor]) -> Array:
    """[B, k]: the b of each block in `pieces`."""
    no_data = tf.zeros([len(field.features), 1], tf.float64)
    return np.concatenate([solve(field, no_data, index).b.numpy() for index in pieces])


def whitening(field: Field, blocks: Array, count: int) -> sparse.csr_array:
    """[B, count]: from any values at the rows to the errors that `conditionals` would give them."""
    weights = np.nan_to_num(factor_rows(field, in_chunks(blocks, count))[: len(blocks)])
    starts = blocks.shape[1] * np.arange(len(blocks) + 1)
    matrix = sparse.csr_array((weights.ravel(), blocks.ravel(), starts), (len(blocks), count + 1))
    return matrix[:, :count]


def conditionals(field: Field, residuals: Array, blocks: Array) -> tuple[Array, Array]:
    """[B] each: the error of each block's last row given the others, in its sd, and that sd."""
    data = padded(residuals[:, None])
    solutions = [solve(field, data, index) for index in in_chunks(blocks, len(residuals))]
    errors = np.concatenate([solution.u[:, 0] for solution in solutions])
    sd = 1 / np.concatenate([solution.b[:, -1] for solution in solutions])
    return errors[: len(blocks)], sd[: len(blocks)]


def among_own_rows(count: int, *block_sets: Array) -> tuple[Array, list[Array]]:
    """Those of `count` rows that the blocks hold, and each set of blocks as indexes into those."""
    used = np.zeros(count + 1, dtype=bool)
    used[count] = True  # the blank row stays last
    for blocks in block_sets:
        used[blocks] = True
    local = np.cumsum(used, dtype=np.int32) - 1
    return np.flatnonzero(used[:count]), [local[blocks] for blocks in block_sets]


def padded(columns: Array) -> Tensor:
    """`columns` [N, C], and zeros for the blank row."""
    return constant(np.pad(columns, [(0, 1), (0, 0)]))


def sized(field: Field, blocks: Array) -> Field:
    return field.sized(_entries(blocks))


def in_chunks(blocks: Array, blank: int) -> list[Tensor]:
    """`blocks` in chunks of one shape. The last is filled out with blocks of the `blank` row."""
    size = blocks.shape[1]
    parts = chunks(len(blocks), size * (VECTORS_IN_A_LOOP if shortcuts_apply() else size))
    spare = [(0, len(parts) * parts[0].stop - len(blocks)), (0, 0)]
    last = np.pad(blocks[parts[-1]], spare, constant_values=blank)
    return [indexes(chunk) for chunk in (*(blocks[part] for part in parts[:-1]), last)]


def solve(field: Field, data: Tensor, index: Tensor) -> Solution:
    if not shortcuts_apply():
        return _solve(field, data, index)
    from deepspat_cli.cpu import blocks

    return _solution(*blocks.solve(*field.arrays(), view(data), view(index)))


def pull_back(field: Field, index: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """[B, k, F]: the gradient of left' K right in each block's features."""
    if not shortcuts_apply():
        return _pull_back(field, index, left, right)
    from deepspat_cli.cpu import blocks

    return constant(blocks.pull_back(*field.arrays(), *map(view, (index, left, right))))


@compiled
def _solve(field: Field, data: Tensor, index: Tensor) -> Solution:
    root = tf.linalg.cholesky(field.within(index))
    white = tf.linalg.triangular_solve(root, tf.gather(data, index))
    right = tf.pad(white[:, :-1], [[0, 0], [0, 1], [1, 0]])
    last = tf.pad(tf.ones([1, 1], tf.float64), [[tf.shape(root)[1] - 1, 0], [0, tf.shape(data)[1]]])
    solved = tf.linalg.triangular_solve(root, right + last, adjoint=True)
    log_sd = tf.reduce_sum(tf.math.log(root[:, -1, -1]))
    return Solution(log_sd, white[:, -1], solved[..., 0], solved[..., 1:])


_pull_back = compiled(Field.pull_back)


def _solution(sd: Array, u: Array, b: Array, c: Array) -> Solution:
    with np.errstate(divide="ignore"):  # with no nugget, a row at a known place is certain
        return Solution(constant(np.log(sd).sum()), adopt(u), adopt(b), adopt(c))


def _entries(blocks: Array) -> int:
    """About how many covariances a fit computes."""
    return EVALUATIONS * blocks.size * blocks.shape[1]


def _total_gradient(
    field: Field, solved: Iterable[tuple[Chunk, Solution]], weights: Tensor
) -> Tensor:
    """[N + 1, F], from each chunk of blocks with its solution."""
    if not shortcuts_apply():
        parts = (
            (chunk.index, _gradient(field, chunk.index, solution, weights))
            for chunk, solution in solved
        )
        return scatter(parts, field.features)
    total = np.zeros(field.features.shape)
    for chunk, solution in solved:
        vectors = [view(solution.u), view(solution.b), view(solution.c)]
        chunk.patches().add_gradient(*field.arrays(), vectors, view(weights), total)
    return constant(total)


def _gradient(field: Field, index: Tensor, solution: Solution, weights: Tensor) -> Tensor:
    weighted = solution.u @ weights
    unexplained = 1 - tf.reduce_sum(weighted * solution.u, 1, keepdims=True)
    right = solution.b * (unexplained / 2) - tf.reduce_sum(solution.c * weighted[:, None], 2)
    return pull_back(field, index, solution.b, right)

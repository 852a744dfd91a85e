"""The nearest-neighbour solver (Vecchia, 1988): each row is conditioned on m earlier ones.

A block is m neighbours and then the row itself. With L the Cholesky factor of its covariance K
and W = L^-1 [z X], let u be the last row of W, b = L^-T (0, ..., 0, 1)' and C = L^-T W with u
zeroed. The block adds log L[last, last] to the loss and u u' to the Gram matrix, and the loss's
derivative in K is the symmetric part of b (b (1 - u'Mu) / 2 - C M u)', where M is twice the
derivative in the Gram matrix. So nothing is differentiated through a factorisation.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, chunks, compiled, constant, shortcuts_apply, tf, view
from deepspat_cli.covariance.kernel import Kernel
from deepspat_cli.covariance.linalg import firm_cholesky
from deepspat_cli.data.dataset import Array
from deepspat_cli.geometry.neighbors import Index
from deepspat_cli.models.gaussian import conditioning
from deepspat_cli.models.gaussian.conditioning import points_of
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.options import GaussianOptions
from deepspat_cli.models.gaussian.process import Field
from deepspat_cli.models.gaussian.solver import (
    EVALUATIONS,
    Evaluation,
    Evaluator,
    Kriging,
    Solver,
    restricted,
    scatter,
)

KEPT_BYTES = 2**30
"""The solutions that are kept between the two passes. Blocks beyond are factorised again."""
TIMED_NEIGHBORS = 120
STABLE_SHARE = 0.85
"""Neighbours are chosen again when a smaller share than this is still among the nearest."""


class Solution(NamedTuple):
    """For B blocks of k rows, in the terms of the module's docstring."""

    log_sd: Tensor  # the sum of log L[last, last]
    u: Tensor  # [B, C]
    b: Tensor  # [B, k]
    c: Tensor  # [B, k, C]


class NearestNeighbours(Solver):
    @classmethod
    def memory(cls, options: GaussianOptions, observations: Observations) -> int:
        entries = observations.size * (options.neighbors + 1)
        kept = 8 * entries * (1 + observations.columns.shape[1])
        return min(kept, KEPT_BYTES) + 24 * entries + 2**28

    def blocks(self, observations: Observations, field: Field, order: Array | None = None) -> Array:
        """[N, m + 1], by the correlations in `field`."""
        points = points_of(self.kernel, field.features)[:-1]
        if order is None:
            order = self.order(observations, field)
        count = min(self.options.neighbors, np.bincount(observations.replicate).max() - 1)
        return conditioning.training_blocks(
            points, observations.response, observations.replicate, order, max(count, 1)
        )

    def order(self, observations: Observations, field: Field) -> Array:
        points = points_of(self.kernel, field.features)[:-1]
        return conditioning.ordering(
            points, observations.replicate, self.options.ordering, self.seed
        )

    def evaluator(self, observations: Observations, field: Field) -> Evaluator:
        return vecchia(self.kernel, observations.columns, self.blocks(observations, field))

    def outdated(self, before: Field, after: Field) -> bool:
        old, new = (points_of(self.kernel, field.features)[:-1] for field in (before, after))
        probes, count = (
            slice(None, None, len(old) // 500 + 1),
            min(self.options.neighbors, len(old)),
        )
        was, now = (Index(points).nearest(points[probes], count) for points in (old, new))
        return bool((was[:, :, None] == now[:, None]).any(axis=2).mean() < STABLE_SHARE)

    def kriging(self, observations: Observations, field: Field, columns: Array) -> Kriging:
        responses, wanted = self.kernel.responses, self.options.neighbors
        count = 2 * wanted if responses == 1 else wanted + 1
        if self.kernel.timed:  # a few sites, at all their times, can take up most of the places
            count = max(count, min(2 * count, TIMED_NEIGHBORS // responses))
        count = min(count, observations.size)
        find = conditioning.prediction_blocks(
            points_of(self.kernel, field.features)[:-1],
            observations.response,
            observations.replicate,
            responses,
            count,
        )
        data = constant(np.pad(columns, [(0, 1), (0, 0)]))

        def krige(features: Tensor, replicate: Array) -> tuple[Tensor, Tensor]:
            blocks = find(points_of(self.kernel, features), replicate)
            kernel = self.kernel.sized(blocks.size * blocks.shape[1])
            parts = [
                _krige(kernel, field, data, blocks[part], features[part])
                for part in chunks(
                    len(blocks), blocks.shape[1] * max(blocks.shape[1], columns.shape[1])
                )
            ]
            means, covariances = zip(*parts, strict=True)
            return tf.concat(means, 0), tf.concat(covariances, 0)

        return krige


def vecchia(kernel: Kernel, columns: Array, blocks: Array) -> Evaluator:
    """The likelihood of `columns` [N, 1 + Q] under the given `blocks` [N, k]."""
    kernel, indexes = in_chunks(kernel, blocks, len(columns))
    data = constant(np.pad(columns, [(0, 1), (0, 0)]))
    kept = KEPT_BYTES // (8 * indexes[0].shape.num_elements() * (1 + columns.shape[1]))

    def evaluate(field: Field) -> Evaluation:
        log_sd, gram = 0.0, 0.0
        solutions: list[Solution | None] = []
        for index in indexes:
            solution = solve(kernel, field, data, index)
            log_sd += solution.log_sd
            gram += tf.matmul(solution.u, solution.u, transpose_a=True)
            solutions.append(solution if len(solutions) < kept else None)
        loss, weights = restricted(gram)

        def slopes() -> Iterator[tuple[Tensor, Tensor]]:
            for index, solution in zip(indexes, solutions, strict=True):
                solution = solution or solve(kernel, field, data, index)
                yield index, _slope(kernel, field, index, solution, weights)

        return Evaluation(loss + log_sd, gram, scatter(slopes(), field.features), field.knots)

    return evaluate


def in_chunks(kernel: Kernel, blocks: Array, blank: int) -> tuple[Kernel, list[Tensor]]:
    """The kernel that suits `blocks`, and the blocks in chunks of one shape."""
    parts = chunks(len(blocks), blocks.shape[1] * (4 if shortcuts_apply() else blocks.shape[1]))
    size = parts[0].stop
    return kernel.sized(EVALUATIONS * blocks.size * blocks.shape[1]), [
        tf.constant(
            np.pad(blocks[part], [(0, size - len(blocks[part])), (0, 0)], constant_values=blank)
        )
        for part in parts
    ]


def solve(kernel: Kernel, field: Field, data: Tensor, index: Tensor) -> Solution:
    if not shortcuts_apply():
        return _solve(kernel, field, data, index)
    from deepspat_cli.models.gaussian import nngp_loops

    sd, *rest = nngp_loops.solve(
        kernel.layout, *map(view, (field.features, field.table, data, index))
    )
    return Solution(*map(constant, (np.log(sd).sum(), *rest)))


def pull_back(kernel: Kernel, field: Field, index: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """[B, k, F]: the gradient of left' K right in each block's features."""
    if not shortcuts_apply():
        return _pull_back(kernel, field, index, left, right)
    from deepspat_cli.models.gaussian import nngp_loops

    arrays = map(view, (field.features, field.table, index, left, right))
    return constant(nngp_loops.pull_back(kernel.layout, *arrays))


@compiled
def _solve(kernel: Kernel, field: Field, data: Tensor, index: Tensor) -> Solution:
    root = tf.linalg.cholesky(kernel.within(tf.gather(field.features, index), field.table))
    white = tf.linalg.triangular_solve(root, tf.gather(data, index))
    right = tf.pad(white[:, :-1], [[0, 0], [0, 1], [1, 0]])
    last = tf.pad(tf.ones([1, 1], tf.float64), [[tf.shape(root)[1] - 1, 0], [0, tf.shape(data)[1]]])
    solved = tf.linalg.triangular_solve(root, right + last, adjoint=True)
    log_sd = tf.reduce_sum(tf.math.log(root[:, -1, -1]))
    return Solution(log_sd, white[:, -1], solved[..., 0], solved[..., 1:])


@compiled
def _pull_back(kernel: Kernel, field: Field, index: Tensor, left: Tensor, right: Tensor) -> Tensor:
    return kernel.pull_back(tf.gather(field.features, index), field.table, left, right)


def _slope(
    kernel: Kernel, field: Field, index: Tensor, solution: Solution, weights: Tensor
) -> Tensor:
    _, u, b, c = solution
    weighted = u @ weights
    unexplained = 1 - tf.reduce_sum(weighted * u, 1, keepdims=True)
    right = b * (unexplained / 2) - tf.reduce_sum(c * weighted[:, None], 2)
    return pull_back(kernel, field, index, b, right)


def _krige(
    kernel: Kernel, field: Field, data: Tensor, index: Array, new: Tensor
) -> tuple[Tensor, Tensor]:
    known, plain = tf.gather(field.features, index), kernel._replace(fuse=False)
    root = firm_cholesky(kernel.within(known, field.table))
    cross = plain.between(known, new, field.table)
    weights = tf.linalg.cholesky_solve(root, cross)
    explained = tf.matmul(weights, cross, transpose_a=True)
    means = tf.matmul(weights, tf.gather(data, index), transpose_a=True)
    return means, plain.between(new, new, field.table) - explained

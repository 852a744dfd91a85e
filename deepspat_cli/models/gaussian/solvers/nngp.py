"""The nearest-neighbour solver (Vecchia, 1988): each row is conditioned on m earlier ones.

`vecchia.py` has the algebra of one block of neighbours, and `conditioning.py` chooses them.
"""

from __future__ import annotations

import math

import numpy as np

from deepspat_cli.backend import Tensor, chunks, indexes, tf
from deepspat_cli.covariance.kernel import Kernel
from deepspat_cli.covariance.linalg import jittered_cholesky
from deepspat_cli.data.dataset import Array
from deepspat_cli.geometry.neighbors import Index
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.options import GaussianOptions
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.models.gaussian.solvers import conditioning, vecchia
from deepspat_cli.models.gaussian.solvers.solver import SOLVERS, Factoriser, Kriged, Kriging, Solver

TIMED_NEIGHBORS = 120
"""For prediction in time, where a few sites, at all their times, can take up most places."""
STABLE_SHARE = 0.85
"""Neighbours are chosen again when a smaller share than this is still among the nearest."""
PROBES = 500
"""The rows at which that share is measured."""
SAMPLED_ABOVE = 20_000
"""With more rows, standard errors come from the information in a sample of them."""
SAMPLED_BLOCKS = 5000
"""The size of that sample."""
WORK_OF_A_COVARIANCE = 100
SEARCH_BYTES = 4
"""For each neighbour of each row, while they are sought on the host."""


@SOLVERS.register
class NearestNeighbours(Solver):
    name = "nngp"
    shardable = True
    is_traceable = True

    @classmethod
    def beside(cls, solver: Solver, neighbors: int) -> NearestNeighbours:
        """A cheap one, to guide a fit by another `solver`."""
        changes = {"neighbors": neighbors, "ordering": "maxmin"}
        return cls(solver.options.model_copy(update=changes), solver.seed)

    @classmethod
    def memory(cls, options: GaussianOptions, observations: Observations) -> int:
        search = SEARCH_BYTES * observations.size * (options.neighbors + 1)
        entries = min(observations.size * (options.neighbors + 1) ** 2, vecchia.KEPT_ENTRIES)
        pairs = vecchia.BYTES_PER_KEPT_ENTRY * entries
        return search + pairs + cls.device_memory(options, observations)

    @classmethod
    def device_memory(cls, options: GaussianOptions, observations: Observations) -> int:
        entries = observations.size * (options.neighbors + 1)
        solutions, chunk = 8 * entries * (1 + observations.columns.shape[1]), 2**28
        blocks = 8 * entries
        return min(solutions, vecchia.KEPT_BYTES) + blocks + chunk

    @classmethod
    def step_work(cls, options: GaussianOptions, observations: Observations) -> float:
        """Beneath a family most of the work is the host's, and this part is not worth moving."""
        entries = observations.size * (options.neighbors + 1) ** 2
        return 0.0 if options.family else entries * (options.neighbors + WORK_OF_A_COVARIANCE)

    def order(self, observations: Observations, field: Field) -> Array:
        method = self.options.ordering
        return conditioning.ordering(field.points(), observations.replicate, method, self.seed)

    def blocks(
        self, observations: Observations, field: Field, order: Array, every: int = 1
    ) -> Array:
        """[N, m + 1], by the correlations in `field`; or one block in `every` so many."""
        count = min(self.options.neighbors, np.bincount(observations.replicate).max() - 1)
        points = field.points_across_levels(count, observations.level)
        rows = points, observations.response, observations.replicate
        return conditioning.training_blocks(*rows, order, max(count, 1), every)

    def separate_blocks(self, observations: Observations, field: Field) -> Array:
        return self.blocks(observations, field, self.order(observations, field))

    def factoriser(self, observations: Observations, field: Field) -> Factoriser:
        return vecchia.factoriser(observations.columns, self.separate_blocks(observations, field))

    def outdated(self, before: Field, after: Field) -> bool:
        old, new = before.points(), after.points()
        probes = slice(None, None, len(old) // PROBES + 1)
        count = min(self.options.neighbors, len(old))
        was, now = (Index(points).nearest(points[probes], count) for points in (old, new))
        still_near = (was[:, :, None] == now[:, None]).any(axis=2)
        return bool(still_near.mean() < STABLE_SHARE)

    def information_blocks(self, observations: Observations, field: Field) -> Array | None:
        if observations.size <= SAMPLED_ABOVE:
            return None
        return self.sampled_blocks(observations, field, SAMPLED_BLOCKS)

    def sampled_blocks(self, observations: Observations, field: Field, most: int) -> Array:
        """In a random order, which takes no time to find."""
        order = np.random.default_rng(self.seed).permutation(observations.size)
        return self.blocks(observations, field, order, math.ceil(observations.size / most))

    def kriging(self, observations: Observations, field: Field, columns: Array) -> Kriging:
        search = conditioning.Nearest(observations, field)
        count = min(self._prediction_neighbors(field.kernel), observations.size)
        data = vecchia.padded(columns)

        def krige(features: Tensor, replicate: Array) -> Kriged:
            blocks = search.blocks(features, replicate, count)
            size = blocks.shape[1]
            parts = [
                _krige(field, data, indexes(blocks[part]), features[part], blocks.size * size)
                for part in chunks(len(blocks), size * max(size, columns.shape[1]))
            ]
            return Kriged(
                tf.concat([part.means for part in parts], 0),
                tf.concat([part.covariances for part in parts], 0),
            )

        return krige

    def _prediction_neighbors(self, kernel: Kernel) -> int:
        """For each response. Prediction is done once, so it can afford more than the fit."""
        wanted = self.options.neighbors
        count = 2 * wanted if kernel.responses == 1 else wanted + 1
        if kernel.timed:
            count = max(count, min(2 * count, TIMED_NEIGHBORS // kernel.responses))
        return count


def _krige(field: Field, data: Tensor, index: Tensor, new: Tensor, entries: int) -> Kriged:
    root = jittered_cholesky(field.sized(entries).within(index))
    cross = field.between(tf.gather(field.features, index), new)
    weights = tf.linalg.cholesky_solve(root, cross)
    explained = tf.matmul(weights, cross, transpose_a=True)
    means = tf.matmul(weights, tf.gather(data, index), transpose_a=True)
    return Kriged(means, field.between(new, new) - explained)

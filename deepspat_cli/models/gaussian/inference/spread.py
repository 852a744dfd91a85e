"""The restricted likelihood, with its blocks of neighbours shared among a cluster's workers.

An evaluation asks every shard three things:

1. If a box is warped, which sites set its rescalings.
2. Its log-determinant and Gram matrix. Their sums give the loss, and the weights M.
3. Its gradient for M, in the raw parameters.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from deepspat_cli.backend import Tensor, constant, tf
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.components.inputs import Inputs
from deepspat_cli.models.gaussian.inference.reml import Evaluation, FromGram, RestrictedLikelihood
from deepspat_cli.models.gaussian.inference.shard import Point, Shard, ShardRows, Sites
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.process.feature_map import Configure, FeatureMap
from deepspat_cli.models.gaussian.process.process import Process
from deepspat_cli.models.gaussian.solvers.solver import Solver
from deepspat_cli.runtime.shards import Shards, Share, Workers


def likelihoods(
    features: FeatureMap,
    solver: Solver,
    observations: Observations,
    raw: Array,
    workers: Workers | None = None,
) -> Callable[[float], FromGram]:
    """For any jitter, prepared for points near `raw`. On the `workers`, if it can be."""
    inputs = features.process.inputs(observations)
    field = features.field(raw, inputs)
    if workers is None or (blocks := solver.separate_blocks(observations, field)) is None:
        factorise = solver.factoriser(observations, field)
        return lambda jitter: RestrictedLikelihood(
            features, observations.jittered(jitter), factorise, solver.is_traceable
        )

    process, arrays = features.process, tf.nest.map_structure(np.asarray, inputs)

    def recipe(share: Share) -> Callable[[], Shard]:
        rows = ShardRows.of(arrays, observations.columns, blocks[share.of(len(blocks))])
        return partial(_shard, process, solver.options.configured, rows)

    shards = Shards(workers, recipe, len(blocks))
    return partial(SpreadLikelihood, features, observations, shards, arrays)


class SpreadLikelihood(FromGram):
    def __init__(
        self,
        features: FeatureMap,
        observations: Observations,
        shards: Shards[Shard],
        inputs: Inputs,
        jitter: float,
    ) -> None:
        super().__init__(features.parameters, observations)
        self._shards, self._inputs, self._jitter = shards, inputs, jitter
        self._warped = features.process.space.has_rescalings
        self._suspects = np.union1d(inputs.sites.argmin(axis=1), inputs.sites.argmax(axis=1))
        """The sites that have been outermost so far, which are likely to be so again."""

    def evaluate(self, raw: Tensor) -> Evaluation:
        raw = np.asarray(raw)
        point = Point(raw, self._jitter, Sites.among(self._inputs, self._outermost(raw)))
        log_determinants, grams = zip(*self._shards.each(Shard.sums, point), strict=True)
        gram = constant(sum(grams))
        loss, weights, gradient = self._of_gram(raw, gram)
        gradient += sum(self._shards.each(Shard.gradient, point, weights.numpy()))
        return Evaluation(loss + sum(log_determinants) / 2, constant(gradient), gram)

    def _outermost(self, raw: Array) -> Array:
        """The numbers of the sites that set the rescalings, whatever was suspected.

        When no shard finds any but the suspects, every shard has the suspects' rescalings, which
        are those of all the sites. Until then, each round settles at least one more unit.
        """
        while self._warped:
            guests = Sites.among(self._inputs, self._suspects)
            reached = np.unique(np.concatenate(self._shards.each(Shard.outermost, raw, guests)))
            if np.isin(reached, self._suspects).all():
                return reached
            self._suspects = np.union1d(self._suspects, reached)
        return self._suspects


def _shard(process: Process, configure: Configure, rows: ShardRows) -> Shard:
    return Shard(FeatureMap(process, configure), rows)

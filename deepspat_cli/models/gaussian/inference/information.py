"""The Fisher information in all parameters at once, from nearest-neighbour conditionals.

Each row is normal given its neighbours, with mean mu and variance v. It adds g g' + h h' / 2 to
the information, where g is the gradient of mu / sqrt(v) with v held, and h that of log v. Both
are a gradient in one block's features times the Jacobian of the features.

The result preconditions L-BFGS, gives the evidence for a prior, counts effective parameters, and
tells how far each row has pulled the fit towards itself.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from deepspat_cli.backend import constant, on_the_host
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.models.gaussian.process.jacobian import STEP, Jacobian, Product
from deepspat_cli.models.gaussian.solvers import vecchia
from deepspat_cli.training.parameters import Parameters

MOST_BLOCKS = 5000
"""Enough to estimate the information in a few hundred parameters."""
GUIDING_BLOCKS = 800
"""And enough for a few."""
LEAST_GUIDING_BLOCKS, GUIDING_SHARE = 300, 0.25
"""Where steps are cheap, the guide takes only this share of the rows, and no fewer than so many."""


class Information(NamedTuple):
    """From a sample of B blocks, which is a `share` of all."""

    error: Array  # [B], in units of sd
    sd: Array  # [B]
    g: Array  # [parameters, B]
    h: Array  # [parameters, B]
    share: float = 1.0

    @property
    def expected(self) -> Array:
        """Under the model."""
        return (self.g @ self.g.T + self.h @ self.h.T / 2) / self.share

    @property
    def observed(self) -> Array:
        """The sum of the squared scores of the rows, which heavy tails make larger."""
        scores = self.scores
        return scores @ scores.T / self.share

    @property
    def scores(self) -> Array:
        """[parameters, B]: the gradient of each row's loss."""
        return self.h * (1 - self.error**2) / 2 - self.g * self.error

    def take(self, blocks: Array) -> Information:
        return Information(
            self.error[blocks], self.sd[blocks], self.g[:, blocks], self.h[:, blocks]
        )

    def along(self, directions: Array) -> Information:
        """In new parameters, each of which moves the old by a column of `directions`."""
        return self._replace(g=directions.T @ self.g, h=directions.T @ self.h)


class Conditionals(NamedTuple):
    """The last row of each of B blocks, given the others."""

    error: Array  # [B], in units of sd
    sd: Array  # [B]
    blocks: Array  # [B, k]
    gradients: Array
    """[2, B, k, F]: g and h, in the features of each block's rows."""

    @classmethod
    def of(cls, field: Field, residuals: Array, blocks: Array, level: bool = False) -> Conditionals:
        """level: no parameter moves, so the gradients, which cost most, are left zero."""
        field, data = vecchia.sized(field, blocks), vecchia.padded(residuals[:, None])
        errors, sds, in_mean, in_variance = [], [], [], []
        for index in vecchia.in_chunks(blocks, blank=len(residuals)):
            solution = vecchia.solve(field, data, index)
            b, c = solution.b, constant(solution.c.numpy()[..., 0])
            errors.append(solution.u.numpy()[:, 0])
            sds.append(1 / b.numpy()[:, -1])
            if not level:
                in_mean.append(vecchia.pull_back(field, index, b, c))
                in_variance.append(vecchia.pull_back(field, index, b, b))

        def joined(parts: list) -> Array:
            return np.nan_to_num(np.concatenate(parts)[: len(blocks)], copy=False)

        gradients = np.zeros((2, *blocks.shape, field.kernel.width))
        if not level:
            gradients[:] = joined(in_mean), joined(in_variance)
        return cls(joined(errors), joined(sds), blocks, gradients)

    def along(self, jacobian: Array) -> Array:
        """[2, r, B]: g and h in r parameters, given the features' `jacobian` [N + 1, F, r]."""
        rows, width, count = jacobian.shape
        places = self.blocks[:, :, None].astype(np.int64) * width + np.arange(width)
        return _weighted_rows(self.gradients, places, jacobian.reshape(rows * width, count))

    def through(self, term: Product) -> Array:
        """[2, r, B]: what a `term` of the Jacobian adds to g and h."""
        weights = np.einsum("tbkf,bkf->tbk", self.gradients, term.slopes[self.blocks])
        last = len(term.basis) - 1
        weights *= self.blocks <= last
        return _weighted_rows(weights, self.blocks.clip(0, last), term.basis)


def _weighted_rows(weights: Array, rows: Array, matrix: Array) -> Array:
    """[2, r, B]: each block's `rows` [B, ...] of `matrix`, summed by each of the two `weights`."""
    starts, shape = rows[0].size * np.arange(len(rows) + 1), (len(rows), len(matrix))
    sums = (sparse.csr_array((each.ravel(), rows.ravel(), starts), shape) for each in weights)
    return np.stack([(each @ matrix).T for each in sums])


def information(
    features: FeatureMap,
    raw: Array,
    observations: Observations,
    blocks: Array,
    beta: Array,
    entries: Array | None = None,
) -> Information:
    """The information at `raw`, in the masked `entries`, from an even sample of `blocks`."""
    sample = blocks[:: -(-len(blocks) // MOST_BLOCKS)]
    (sampled,) = informations(features, raw, observations, [sample], beta, entries)
    return sampled._replace(share=len(sample) / len(blocks))


def of_reported(
    features: FeatureMap, observations: Observations, blocks: Array
) -> Callable[[Array], Array]:
    """The expected information in the reported parameters alone, as a function of the raw vector.

    It only guides the steps of a fit, so it is from a few of the `blocks`.
    """
    most = np.clip(GUIDING_SHARE * observations.size, LEAST_GUIDING_BLOCKS, GUIDING_BLOCKS)
    sample = blocks[:: math.ceil(len(blocks) / most)]
    scale, reported = observations.size / len(sample), features.parameters.reported
    rows, (sample,) = _among_own_rows(observations, [sample])
    no_trend = np.zeros(rows.design.shape[1])

    def at(raw: Array) -> Array:
        (sampled,) = informations(features, raw, rows, [sample], no_trend, reported)
        curvature = np.zeros((len(raw), len(raw)))
        curvature[np.ix_(reported, reported)] = scale * sampled.expected
        return curvature + of_penalty(features.parameters, raw, observations)

    return at


@on_the_host()
def of_penalty(parameters: Parameters, raw: Array, observations: Observations) -> Array:
    """The information in the parameters of penalised terms, were their coefficients known."""
    is_penalised = observations.is_penalised
    if not (is_penalised.any() and parameters.reported.any()):
        return np.zeros((len(raw), len(raw)))
    entries = np.isin(parameters.names, [each.name for each in observations.mean.parameters()])
    at_raw, *moved = (
        np.log(observations.penalty(parameters, point)[is_penalised])
        for point in (raw, *(raw + STEP * np.eye(len(raw))[entries]))
    )
    slopes = np.zeros((len(raw), len(at_raw)))
    slopes[entries] = (np.reshape(moved, (-1, len(at_raw))) - at_raw) / STEP
    return slopes @ slopes.T / 2


def informations(
    features: FeatureMap,
    raw: Array,
    observations: Observations,
    block_sets: Sequence[Array],
    beta: Array,
    entries: Array | None = None,
) -> list[Information]:
    """That in each set of blocks. They share the Jacobian of the features, which costs most."""
    observations, block_sets = _among_own_rows(observations, block_sets)
    inputs, residuals = features.process.inputs(observations), observations.residuals(beta)
    field = features.field(raw, inputs)
    wanted = np.ones(len(raw), bool) if entries is None else entries
    conditionals = [
        Conditionals.of(field, residuals, blocks, not wanted.any()) for blocks in block_sets
    ]

    place = np.cumsum(wanted) - 1
    totals = [np.zeros((2, wanted.sum(), len(rows.sd))) for rows in conditionals]
    jacobian = Jacobian(features, raw, inputs)
    in_reported = jacobian.of_reported(wanted)
    for total, rows in zip(totals, conditionals, strict=True):
        total[:, features.parameters.reported[wanted]] = rows.along(in_reported)
    for term in jacobian.of_weights(wanted):
        for total, rows in zip(totals, conditionals, strict=True):
            total[:, place[term.entries]] += rows.through(term)
    pairs = zip(conditionals, totals, strict=True)
    return [Information(rows.error, rows.sd, *total) for rows, total in pairs]


def _among_own_rows(
    observations: Observations, block_sets: Sequence[Array]
) -> tuple[Observations, list[Array]]:
    """Only the observations that the blocks hold, and the blocks as indexes into those."""
    rows, local = vecchia.among_own_rows(observations.size, *block_sets)
    return observations.take(rows), local

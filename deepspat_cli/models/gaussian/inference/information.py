"""The Fisher information in all parameters at once, from nearest-neighbour conditionals.

Each row is normal given its neighbours, with mean mu and variance v. It adds g g' + h h' / 2 to
the information, where g is the gradient of mu / sqrt(v) with v held, and h that of log v. Both
are a gradient in one block's features times the Jacobian of the features.

The result preconditions L-BFGS, gives the evidence for a prior, counts effective parameters, and
tells how far each row has pulled the fit towards itself.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from deepspat_cli.backend import constant
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.models.gaussian.solvers import vecchia

MOST_BLOCKS = 5000
"""Enough to estimate the information in a few hundred parameters."""
STEP = 1e-6
"""Of the forward differences that give the Jacobian of the features."""
MOST_LEVERAGE = 0.7
"""Nearer one, a Newton step from the fit says little about the fit without the row."""


class Information(NamedTuple):
    """From a sample of B blocks, which is a `share` of all."""

    error: Array  # [B], in units of sd
    sd: Array  # [B]
    g: Array  # [parameters, B]
    h: Array  # [parameters, B]
    share: float

    @property
    def expected(self) -> Array:
        """Under the model."""
        return (self.g @ self.g.T + self.h @ self.h.T / 2) / self.share

    @property
    def observed(self) -> Array:
        """The sum of the squared scores of the rows, which heavy tails make larger."""
        return self.scores @ self.scores.T / self.share

    @property
    def scores(self) -> Array:
        """[parameters, B]: the gradient of each row's loss."""
        return self.h * (1 - self.error**2) / 2 - self.g * self.error

    def errors_if_left_out(self, covariance: Array) -> Array:
        """[B]: each row's error had it not been fitted to, by one Newton step from the fit."""
        pull = covariance @ self.g
        leverage = np.sum(pull * self.g, axis=0).clip(0, MOST_LEVERAGE)
        return self.sd * (self.error - np.sum(pull * self.scores, axis=0) / (1 - leverage))


class _Conditionals(NamedTuple):
    error: Array  # [B], in units of sd
    sd: Array  # [B]
    in_mean: sparse.csr_array  # [B, (N + 1) F]: g, in the features
    in_variance: sparse.csr_array  # likewise h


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
    observations, sample = _among_own_rows(observations, sample)
    inputs = features.process.inputs(observations)
    field = features.field(raw, inputs)
    found = _conditionals(field, observations.residuals(beta), sample)

    base = field.features.numpy()
    moves = STEP * np.eye(len(raw))[slice(None) if entries is None else entries]
    g, h = np.zeros((2, len(moves), len(sample)))
    for k, move in enumerate(moves):
        change = (features.features(raw + move, inputs).numpy() - base).ravel() / STEP
        g[k], h[k] = found.in_mean @ change, found.in_variance @ change
    error, sd, g, h = map(np.nan_to_num, (found.error, found.sd, g, h))
    return Information(error, sd, g, h, len(sample) / len(blocks))


def _among_own_rows(observations: Observations, blocks: Array) -> tuple[Observations, Array]:
    """Only the observations that `blocks` hold, and the blocks as indexes into those."""
    rows, local = np.unique(np.append(blocks, observations.size), return_inverse=True)
    return observations.take(rows[:-1]), local[:-1].reshape(blocks.shape).astype(np.int32)


def _conditionals(field: Field, residuals: Array, blocks: Array) -> _Conditionals:
    """The last row of each block, given the others."""
    field, data = vecchia.sized(field, blocks), vecchia.padded(residuals[:, None])
    errors, sds, in_mean, in_variance = [], [], [], []
    for index in vecchia.in_chunks(blocks, blank=len(residuals)):
        solution = vecchia.solve(field, data, index)
        errors.append(solution.u[:, 0])
        sds.append(1 / solution.b[:, -1])
        in_mean.append(vecchia.pull_back(field, index, solution.b, constant(solution.c[..., 0])))
        in_variance.append(vecchia.pull_back(field, index, solution.b, solution.b))

    def joined(parts: list) -> Array:
        return np.concatenate(parts)[: len(blocks)]

    return _Conditionals(
        joined(errors),
        joined(sds),
        _as_matrix(joined(in_mean), blocks, field),
        _as_matrix(joined(in_variance), blocks, field),
    )


def _as_matrix(gradients: Array, blocks: Array, field: Field) -> sparse.csr_array:
    """`gradients` [B, k, F] in each block's features, as rows over all the field's features."""
    rows, width = field.features.shape
    places = blocks[:, :, None].astype(np.int64) * width + np.arange(width)
    starts = np.arange(len(blocks) + 1) * places[0].size
    matrix = sparse.csr_array(
        (gradients.ravel(), places.ravel(), starts), (len(blocks), rows * width)
    )
    matrix.eliminate_zeros()
    return matrix

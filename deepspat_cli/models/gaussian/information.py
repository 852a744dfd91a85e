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
from deepspat_cli.models.gaussian import nngp
from deepspat_cli.models.gaussian.likelihood import FeatureMap
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.solver import coefficients

MOST_BLOCKS = 5000
STEP = 1e-6
MOST_LEVERAGE = 0.7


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
        return self._scores @ self._scores.T / self.share

    def errors_if_left_out(self, covariance: Array) -> Array:
        """[B]: each row's error had it not been fitted to, by one Newton step from the fit."""
        pull = covariance @ self.g
        leverage = np.sum(pull * self.g, axis=0).clip(0, MOST_LEVERAGE)
        return self.sd * (self.error - np.sum(pull * self._scores, axis=0) / (1 - leverage))

    @property
    def _scores(self) -> Array:
        return self.h * (1 - self.error**2) / 2 - self.g * self.error


def information(
    features: FeatureMap,
    raw: Array,
    observations: Observations,
    blocks: Array,
    gram: Array,
    entries: Array | None = None,
) -> Information:
    """The information at `raw`, in the masked `entries`, from an even sample of `blocks`."""
    total = len(blocks)
    sample = blocks[:: -(-total // MOST_BLOCKS)]
    rows, local = np.unique(np.append(sample, observations.size), return_inverse=True)
    sample = local[:-1].reshape(sample.shape).astype(np.int32)
    observations = observations.take(rows[:-1])
    inputs = features.process.inputs(observations)
    field = features.field(raw, inputs)

    residual = np.r_[1.0, -coefficients(gram)[0]]
    data = constant(np.pad(observations.columns, [(0, 1), (0, 0)]))
    kernel, indexes = nngp.in_chunks(features.process.kernel, sample, observations.size)
    errors, sds, in_mean, in_variance = [], [], [], []
    for index in indexes:
        _, u, b, c = nngp.solve(kernel, field, data, index)
        errors.append(u.numpy() @ residual)
        sds.append(1 / b.numpy()[:, -1])
        in_mean.append(nngp.pull_back(kernel, field, index, b, constant(c.numpy() @ residual)))
        in_variance.append(nngp.pull_back(kernel, field, index, b, b))

    base = field.features.numpy()
    places = np.concatenate(indexes)[:, :, None] * kernel.width + np.arange(kernel.width)
    slopes = np.concatenate(in_mean + in_variance).reshape(2 * len(places), -1)
    starts = np.arange(len(slopes) + 1) * slopes.shape[1]
    chain = sparse.csr_array(
        (slopes.ravel(), np.tile(places.ravel(), 2), starts), (len(slopes), base.size)
    )
    chain.eliminate_zeros()
    moves = STEP * np.eye(len(raw))[slice(None) if entries is None else entries]
    gradients = np.zeros((len(moves), len(slopes)))
    for gradient, move in zip(gradients, moves, strict=True):
        gradient[:] = chain @ (features.features(raw + move, inputs).numpy() - base).ravel() / STEP

    parts = (np.hstack(errors), np.hstack(sds), *np.split(gradients, 2, axis=1))
    error, sd, g, h = (np.nan_to_num(part[..., : len(sample)]) for part in parts)
    return Information(error, sd, g, h, len(sample) / total)

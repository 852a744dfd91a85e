"""The Fisher information in all parameters at once, from nearest-neighbour conditionals.

Each row is normal given its neighbours, with mean mu and variance v. It adds g g' + h h' / 2 to
the information, where g is the gradient of mu / sqrt(v) with v held, and h that of log v. Both
are a gradient in one block's features times the Jacobian of the features.

The result preconditions L-BFGS, gives the evidence for a prior, counts effective parameters, and
tells how far each row has pulled the fit towards itself.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from deepspat_cli.backend import chunks, constant
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.models.gaussian.solvers import vecchia

MOST_BLOCKS = 5000
"""Enough to estimate the information in a few hundred parameters."""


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
        return self.scores @ self.scores.T / self.share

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
    in_mean: sparse.csr_array  # [B, (N + 1) F]: g, in the features
    in_variance: sparse.csr_array  # likewise h

    @classmethod
    def of(cls, field: Field, residuals: Array, blocks: Array) -> Conditionals:
        field, data = vecchia.sized(field, blocks), vecchia.padded(residuals[:, None])
        errors, sds, in_mean, in_variance = [], [], [], []
        for index in vecchia.in_chunks(blocks, blank=len(residuals)):
            solution = vecchia.solve(field, data, index)
            b, c = solution.b, constant(solution.c.numpy()[..., 0])
            errors.append(solution.u.numpy()[:, 0])
            sds.append(1 / b.numpy()[:, -1])
            in_mean.append(vecchia.pull_back(field, index, b, c))
            in_variance.append(vecchia.pull_back(field, index, b, b))

        def joined(parts: list) -> Array:
            return np.nan_to_num(np.concatenate(parts)[: len(blocks)], copy=False)

        return cls(
            joined(errors),
            joined(sds),
            _as_matrix(joined(in_mean), blocks, field),
            _as_matrix(joined(in_variance), blocks, field),
        )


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
    (found,) = informations(features, raw, observations, [sample], beta, entries)
    return found._replace(share=len(sample) / len(blocks))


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
    conditionals = [Conditionals.of(field, residuals, blocks) for blocks in block_sets]

    moved = np.arange(len(raw)) if entries is None else np.flatnonzero(entries)
    found = [
        Information(own.error, own.sd, *np.zeros((2, len(moved), len(own.sd))))
        for own in conditionals
    ]
    for part in chunks(len(moved), field.features.shape.num_elements() // 4):
        jacobian = features.jacobian(raw, inputs, moved[part])
        for result, own in zip(found, conditionals, strict=True):
            result.g[part], result.h[part] = (
                (own.in_mean @ jacobian).T,
                (own.in_variance @ jacobian).T,
            )
    return found


def _among_own_rows(
    observations: Observations, block_sets: Sequence[Array]
) -> tuple[Observations, list[Array]]:
    """Only the observations that the blocks hold, and the blocks as indexes into those."""
    used = np.zeros(observations.size + 1, dtype=bool)
    used[-1] = True  # the blank row
    for blocks in block_sets:
        used[blocks] = True
    local = (np.cumsum(used) - 1).astype(np.int32)
    return observations.take(np.flatnonzero(used[:-1])), [local[blocks] for blocks in block_sets]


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

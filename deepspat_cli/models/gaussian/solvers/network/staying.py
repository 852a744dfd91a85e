"""The maps that stay, integrated out by Woodbury's identity.

With Z the maps' columns, R R' their prior covariance and G = Z' Q Z, the maps have the posterior
covariance R M^-1 R' for M = I + R' G R. The log-determinant gains log|M|.
"""

from __future__ import annotations

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.solvers.network.batched import inverted
from deepspat_cli.models.gaussian.solvers.network.structure import Staying

JITTER = 1e-10
"""As a share of each variance. Two stations at one place have the same maps."""


class Maps:
    """Given each of C columns of data."""

    def __init__(self, staying: Staying, sums: Array) -> None:
        """sums: the Gram matrix of the data and of Z, under Q."""
        size = staying.covariances.shape[1]
        self._sums, self._count = sums, len(sums) - size * len(staying.kinds)
        count, covariances = self._count, staying.covariances * (1 + JITTER * np.eye(size))
        self.roots = np.linalg.cholesky(covariances)[staying.kinds]
        """[K, S, S]: the blocks of R."""
        half = _blockwise(self.roots.mT, sums[count:])
        inner = _blockwise(self.roots.mT, half[:, count:].mT)
        inverses, self.log_determinant = inverted((inner + np.eye(len(inner)))[None])
        self.covariance = inverses[0]
        """[K S, K S]: M^-1"""
        self.white_means = self.covariance @ half[:, :count]
        """[K S, C]: R^-1 times their `means`."""
        self.means = _blockwise(self.roots, self.white_means)
        gram = sums[:count, :count] - sums[:count, count:] @ self.means
        self.gram = (gram + gram.T) / 2
        """[C, C]: of the data, under the whole precision."""

    def pull_back(self, weights: Array) -> tuple[Array, Array]:
        """The gradient of `log_determinant` + tr(`weights` gram): in the sums, and in the
        covariance [K, S, S] of each map."""
        count, (maps, size, _) = self._count, self.roots.shape
        residual = np.vstack([np.eye(count), -self.means])
        in_sums = residual @ weights @ residual.T
        half = _blockwise(self.roots, self.covariance)
        in_sums[count:, count:] += _blockwise(self.roots, half.mT)

        rows = self._sums[count:].reshape(maps, size, len(self._sums))
        own = np.einsum("kskr->ksr", rows[..., count:].reshape(maps, size, maps, size))
        return in_sums, own - np.tensordot(rows, in_sums, 1) @ rows.mT


def _blockwise(blocks: Array, matrix: Array) -> Array:
    """A block-diagonal matrix [K, S, S] times `matrix` [K S, c]."""
    parts = np.reshape(matrix, [*blocks.shape[:2], matrix.shape[1]])
    return np.reshape(blocks @ parts, matrix.shape)

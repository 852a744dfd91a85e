"""The maps that stay, integrated out by Woodbury's identity.

With Z the maps' columns, R R' their prior covariance and G = Z' Q Z, the maps have the posterior
covariance R M^-1 R' for M = I + R' G R. The log-determinant gains log|M|.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, constant, tf
from deepspat_cli.covariance import linalg
from deepspat_cli.models.gaussian.solvers.network.structure import Staying

JITTER = 1e-10
"""As a share of each variance. Two stations at one place have the same maps."""


class Maps(NamedTuple):
    """Given each of C columns of data."""

    roots: Tensor  # [K, S, S]: the blocks of R
    covariance: Tensor  # [K S, K S]: M^-1
    white_means: Tensor
    """[K S, C]: R^-1 times their means."""
    log_determinant: Tensor
    sums: Tensor
    """The Gram matrix of the data and Z under Q."""

    @classmethod
    def given(cls, staying: Staying, sums: Tensor, stations: int) -> Maps:
        count = len(sums) - stations * len(staying.kinds)
        if not staying.covariances:
            none = tf.zeros([0, stations, stations], tf.float64)
            return cls(none, sums[count:, count:], sums[count:], constant(0.0), sums)
        covariances = tf.stack(staying.covariances) * (1 + JITTER * np.eye(stations))
        roots = tf.gather(tf.linalg.cholesky(covariances), staying.kinds)
        half = _blockwise(roots, sums[count:], transposed=True)
        inner = _blockwise(roots, tf.transpose(half[:, count:]), transposed=True)
        covariance, log_determinant = linalg.invert(inner + np.eye(len(inner)))
        return cls(roots, covariance, covariance @ half[:, :count], log_determinant, sums)

    @property
    def means(self) -> Tensor:
        """[K S, C]"""
        return _blockwise(self.roots, self.white_means)

    @property
    def gram(self) -> Tensor:
        """[C, C]: of the data, under the whole precision."""
        count = self.white_means.shape[1]
        gram = self.sums[:count, :count] - self.sums[:count, count:] @ self.means
        return (gram + tf.transpose(gram)) / 2

    def pull_back(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient of `log_determinant` + tr(`weights` gram): in the `sums`, and in the
        covariance [K, S, S] of each map."""
        count, (maps, size, _) = len(weights), self.roots.shape
        posterior = _blockwise(self.roots, tf.transpose(_blockwise(self.roots, self.covariance)))
        residual = tf.concat([np.eye(count), -self.means], 0)
        in_sums = residual @ weights @ tf.transpose(residual)
        in_sums += tf.pad(posterior, [[count, 0], [count, 0]])

        rows = tf.reshape(self.sums[count:], [maps, size, len(self.sums)])
        own = tf.einsum("kskr->ksr", tf.reshape(rows[..., count:], [maps, size, maps, size]))
        weighted = tf.reshape(self.sums[count:] @ in_sums, rows.shape)
        return in_sums, own - tf.matmul(weighted, rows, transpose_b=True)


def _blockwise(blocks: Tensor, matrix: Tensor, transposed: bool = False) -> Tensor:
    """A block-diagonal matrix [K, S, S] times `matrix` [K S, c]."""
    parts = tf.reshape(matrix, [*blocks.shape[:2], matrix.shape[1]])
    return tf.reshape(tf.matmul(blocks, parts, transpose_a=transposed), matrix.shape)

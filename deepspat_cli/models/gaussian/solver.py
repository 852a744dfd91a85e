"""What a solver is, and the algebra of restricted likelihood that all of them share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, compiled, tf
from deepspat_cli.covariance.kernel import Kernel
from deepspat_cli.covariance.linalg import log_determinant
from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.options import GaussianOptions
from deepspat_cli.models.gaussian.process import Field

EVALUATIONS = 40
"""About how many times a fit evaluates one likelihood."""


class Evaluation(NamedTuple):
    loss: Tensor
    """The negative restricted log-likelihood, less its constant."""
    gram: Tensor
    """[1 + Q, 1 + Q]: [z X]' Sigma^-1 [z X]"""
    slope: Tensor
    """The loss's gradient in `Field.features`."""
    knot_slope: Tensor
    """The loss's gradient in `Field.knots`."""


Evaluator = Callable[[Field], Evaluation]
Kriging = Callable[[Tensor, Array], tuple[Tensor, Tensor]]
"""From the features [n, P, F] and replicate [n] of new rows, to the simple-kriging means
[n, P, C] of C columns of data and the covariances [n, P, P] of their errors."""


@dataclass(frozen=True)
class Solver(ABC):
    """A way to compute with the covariance matrix Sigma of the observations."""

    options: GaussianOptions
    kernel: Kernel
    seed: int

    @classmethod
    def check(cls, options: GaussianOptions, data: Dataset) -> None:
        """Refuse what this solver cannot fit."""

    @classmethod
    def defaults(cls, options: GaussianOptions) -> dict[str, str]:
        """Values for the options that depend on the solver."""
        return {"covariance": options.covariance or "matern"}

    @classmethod
    def knots(cls, options: GaussianOptions, dims: int) -> Array | None:
        """[D, K]: the centres of the basis functions, if the solver has any."""
        return None

    @classmethod
    @abstractmethod
    def memory(cls, options: GaussianOptions, observations: Observations) -> int:
        """An estimate of the bytes that one evaluation needs."""

    @abstractmethod
    def evaluator(self, observations: Observations, field: Field) -> Evaluator:
        """The likelihood of `observations`, prepared for fields near `field`."""

    @abstractmethod
    def kriging(self, observations: Observations, field: Field, columns: Array) -> Kriging:
        """The predictor from `observations`, had their values been each of `columns` [N, C]."""

    def outdated(self, before: Field, after: Field) -> bool:
        """Whether an evaluator prepared for `before` should be prepared again for `after`."""
        return False

    def covariance(self, field: Field, first: Tensor, second: Tensor) -> Tensor:
        """[..., n, m]: the prior covariance of the process between two sets of features."""
        return self.kernel.between(first, second, field.table)

    def basis_draws(
        self, field: Field, features: Tensor, draws: int, rng: np.random.Generator
    ) -> Array | None:
        """[n, draws] of the process, if the solver does not define it by the kernel."""
        return None


@compiled
def restricted(gram: Tensor) -> tuple[Tensor, Tensor]:
    """(log|X' Sigma^-1 X| + z' Pi z) / 2, and twice its derivative in `gram`."""
    root = tf.linalg.cholesky(gram[1:, 1:])
    inverse = tf.linalg.cholesky_solve(root, tf.eye(tf.shape(root)[0], dtype=tf.float64))
    residual = tf.pad(-inverse @ gram[1:, :1], [[1, 0], [0, 0]], constant_values=1)
    weights = residual * tf.transpose(residual)
    loss = (log_determinant(root) + tf.reduce_sum(weights * gram)) / 2
    return loss, weights + tf.pad(inverse, [[1, 0], [1, 0]])


def coefficients(gram: Array) -> tuple[Array, Array]:
    """The generalised least-squares coefficients [Q] and their covariance."""
    covariance = np.linalg.inv(gram[1:, 1:])
    return covariance @ gram[1:, 0], covariance


def scatter(parts: Iterable[tuple[Tensor, Tensor]], like: Tensor) -> Tensor:
    """Add up (index [...], rows [..., F]) parts into a tensor shaped as `like` [N, F].

    Parts wait until they have N rows between them, which keeps both time and memory linear.
    """
    count, width = like.shape
    total = tf.zeros_like(like)
    indexes: list[Tensor] = []
    rows: list[Tensor] = []

    def settled() -> Tensor:
        if not rows:
            return total
        return total + tf.math.unsorted_segment_sum(
            tf.concat(rows, 0), tf.concat(indexes, 0), count
        )

    for index, part in parts:
        indexes.append(tf.reshape(index, [-1]))
        rows.append(tf.reshape(part, [-1, width]))
        if len(indexes) * indexes[0].shape[0] >= count:
            total, indexes, rows = settled(), [], []
    return settled()

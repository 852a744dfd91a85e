"""The restricted likelihood: from raw parameters to features, through a solver, and back.

For values z, a trend X beta and Pi = Sigma^-1 - Sigma^-1 X (X' Sigma^-1 X)^-1 X' Sigma^-1, the
loss is (log|Sigma| + log|X' Sigma^-1 X| + z' Pi z) / 2. Its last two terms depend only on the
Gram matrix of [z X].
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, compiled, tf
from deepspat_cli.covariance.linalg import log_determinant
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.observations import Observations, Scales
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.process.field import Inputs
from deepspat_cli.models.gaussian.solvers.solver import Factoriser


class Trend(NamedTuple):
    """The generalised least-squares coefficients, and their covariance."""

    beta: Array  # [Q]
    covariance: Array  # [Q, Q]

    @classmethod
    def of(cls, gram: Array) -> Trend:
        covariance = np.linalg.inv(gram[1:, 1:])
        return cls(covariance @ gram[1:, 0], covariance)


class Evaluation(NamedTuple):
    loss: Tensor
    gradient: Tensor
    gram: Tensor


class Likelihood(ABC):
    """The negative restricted log-likelihood, less its constant, as an objective."""

    _last: tuple[Array, Evaluation] | None = None

    @abstractmethod
    def evaluate(self, raw: Tensor) -> Evaluation: ...

    def __call__(self, raw: Array) -> tuple[float, Array]:
        return self.loss(raw), self.gradient(raw)

    def loss(self, raw: Array) -> float:
        return float(self._remembered(raw).loss)

    def gradient(self, raw: Array) -> Array:
        return self._remembered(raw).gradient.numpy()

    def trend(self, raw: Array) -> Trend:
        return Trend.of(self._remembered(raw).gram.numpy())

    def _remembered(self, raw: Array) -> Evaluation:
        if self._last is None or not np.array_equal(self._last[0], raw):
            self._last = (raw.copy(), self.evaluate(raw))
        return self._last[1]


class RestrictedLikelihood(Likelihood):
    """In this process."""

    def __init__(self, features: FeatureMap, inputs: Inputs, factorise: Factoriser) -> None:
        self._features, self._inputs, self._factorise = features, inputs, factorise

    def evaluate(self, raw: Tensor) -> Evaluation:
        """By TensorFlow alone when it is traced."""
        factorisation = self._factorise(self._features.field(raw, self._inputs))
        loss, weights = restricted(factorisation.gram)
        gradient = self._features.pull_back(raw, self._inputs, factorisation.gradient(weights))
        return Evaluation(loss + factorisation.log_determinant / 2, gradient, factorisation.gram)


def loss_constant(observations: Observations, scales: Scales) -> float:
    """What the objective leaves out of the loss, with the change back to the data's units."""
    design, spreads = observations.design, scales.values.spread
    # REML has one degree of freedom fewer for each coefficient.
    lost = design.shape[1] / len(spreads) * np.log(2 * np.pi * spreads**2).sum()
    twice = (
        observations.size * np.log(2 * np.pi)
        - lost
        - np.linalg.slogdet(design.T @ design).logabsdet
    )
    return float(twice / 2 + observations.loss_offset())


@compiled
def restricted(gram: Tensor) -> tuple[Tensor, Tensor]:
    """(log|X' Sigma^-1 X| + z' Pi z) / 2, and twice its derivative in `gram`."""
    root = tf.linalg.cholesky(gram[1:, 1:])
    inverse = tf.linalg.cholesky_solve(root, tf.eye(tf.shape(root)[0], dtype=tf.float64))
    residual = tf.pad(-inverse @ gram[1:, :1], [[1, 0], [0, 0]], constant_values=1)
    weights = residual * tf.transpose(residual)
    loss = (log_determinant(root) + tf.reduce_sum(weights * gram)) / 2
    return loss, weights + tf.pad(inverse, [[1, 0], [1, 0]])

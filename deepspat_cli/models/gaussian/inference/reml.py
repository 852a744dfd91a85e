"""The restricted likelihood: from raw parameters to features, through a solver, and back.

For values z, a trend X beta and Pi = Sigma^-1 - Sigma^-1 X (X' Sigma^-1 X)^-1 X' Sigma^-1, the
loss is (log|Sigma| + log|X' Sigma^-1 X| + z' Pi z) / 2. Its last two terms depend only on the
Gram matrix of [z X].

Coefficients with the prior precisions P add Z P^-1 Z' to the covariance, for their columns Z. By
Woodbury's identity that adds P to the diagonal of the Gram matrix, and -log|P| / 2 to the loss.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, compiled, constant, on_gpu, tf
from deepspat_cli.covariance.linalg import log_determinant
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.solvers.solver import Factoriser
from deepspat_cli.models.gaussian.standard import Scales
from deepspat_cli.training.parameters import Parameters

ONE_GRAPH_UP_TO = 20_000
"""Rows. More need chunks, whose memory is bounded only if they are launched one after another."""


class Trend(NamedTuple):
    """The generalised least-squares coefficients, and their covariance."""

    beta: Array  # [Q]
    covariance: Array  # [Q, Q]

    @classmethod
    def of(cls, gram: Array, penalty: Tensor) -> Trend:
        covariance = np.linalg.inv(gram[1:, 1:] + np.diag(penalty))
        return cls(covariance @ gram[1:, 0], covariance)


class Evaluation(NamedTuple):
    loss: Tensor
    gradient: Tensor
    gram: Tensor = None
    """Of a restricted likelihood."""


class Likelihood(ABC):
    """A negative log-likelihood as an objective, which is not evaluated twice in a row."""

    _last: tuple[Array, Evaluation] | None = None

    @abstractmethod
    def evaluate(self, raw: Tensor) -> Evaluation: ...

    def __call__(self, raw: Array) -> tuple[float, Array]:
        return self.loss(raw), self.gradient(raw)

    def loss(self, raw: Array) -> float:
        return float(self._remembered(raw).loss)

    def gradient(self, raw: Array) -> Array:
        return self._remembered(raw).gradient.numpy()

    def _remembered(self, raw: Array) -> Evaluation:
        if self._last is None or not np.array_equal(self._last[0], raw):
            self._last = (raw.copy(), self.evaluate(raw))
        return self._last[1]


class FromGram(Likelihood):
    """The restricted one, less its constant, wherever its Gram matrix is computed."""

    def __init__(self, parameters: Parameters, observations: Observations) -> None:
        self._parameters, self._observations = parameters, observations

    def trend(self, raw: Array) -> Trend:
        penalty = self._observations.penalty(self._parameters, raw)
        return Trend.of(self._remembered(raw).gram.numpy(), penalty)

    def _of_gram(self, raw: Tensor, gram: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """As `restricted`, and the gradient in `raw` through the penalty."""
        if not (is_penalised := self._observations.is_penalised).any():
            return *restricted(gram), 0.0
        with tf.GradientTape() as tape:
            tape.watch(raw := constant(raw))
            penalty = self._observations.penalty(self._parameters, raw)
        loss, weights = restricted(gram + tf.linalg.diag(tf.pad(penalty, [[1, 0]])))
        positive = tf.where(is_penalised, penalty, constant(1.0))
        in_penalty = (tf.linalg.diag_part(weights)[1:] - 1 / positive) / 2
        gradient = tape.gradient(penalty, raw, in_penalty, unconnected_gradients="zero")
        return loss - tf.reduce_sum(tf.math.log(positive)) / 2, weights, gradient


class RestrictedLikelihood(FromGram):
    """In this process."""

    def __init__(
        self,
        features: FeatureMap,
        observations: Observations,
        factorise: Factoriser,
        is_traceable: bool = True,
    ) -> None:
        """is_traceable: whether `factorise` is TensorFlow alone on a GPU."""
        super().__init__(features.parameters, observations)
        self._features, self._factorise = features, factorise
        self._inputs = features.process.inputs(observations)
        self._evaluate = self._in_steps
        if on_gpu() and is_traceable and observations.size <= ONE_GRAPH_UP_TO:
            self._evaluate = compiled(self._in_steps)

    def evaluate(self, raw: Tensor) -> Evaluation:
        """By TensorFlow alone when it is traced."""
        return self._evaluate(raw)

    def _in_steps(self, raw: Tensor) -> Evaluation:
        field, pull_back = self._features.forward(raw, self._inputs)
        factorisation = self._factorise(field)
        loss, weights, through_penalty = self._of_gram(raw, factorisation.gram)
        gradient = pull_back(factorisation.gradient(weights)) + through_penalty
        return Evaluation(loss + factorisation.log_determinant / 2, gradient, factorisation.gram)


def loss_constant(observations: Observations, scales: Scales) -> float:
    """What the objective leaves out of the loss, with the change back to the data's units."""
    design, spreads = observations.fixed_design, scales.values.spread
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

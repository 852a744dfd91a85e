"""The objective: from raw parameters to features, through a solver, and back."""

from __future__ import annotations

import numpy as np

from deepspat_cli.backend import Tensor, compiled, constant, tf
from deepspat_cli.covariance.kernel import Kernel
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.process import Field, Inputs, Process
from deepspat_cli.models.gaussian.solver import Evaluation, Evaluator
from deepspat_cli.training.parameters import Parameters
from deepspat_cli.warp.stack import FUSE_ABOVE


class FeatureMap:
    """The features of training rows as a function of the raw vector, traced once for any rows."""

    def __init__(self, process: Process, parameters: Parameters) -> None:
        self.process, self.parameters = process, parameters
        self._graphs: dict[tuple, tuple] = {}

    def features(self, raw: Tensor, inputs: Inputs) -> Tensor:
        return self._graph(inputs)[0](constant(raw), inputs)[0]

    def field(self, raw: Tensor, inputs: Inputs) -> Field:
        features, knots, shape = self._graph(inputs)[0](constant(raw), inputs)
        features = tf.ensure_shape(features, [inputs.site.shape[0] + 1, self.process.kernel.width])
        return Field(features, knots, _table(self.process.kernel, shape))

    def pull_back(self, raw: Tensor, inputs: Inputs, evaluation: Evaluation) -> Tensor:
        return self._graph(inputs)[1](constant(raw), inputs, [*evaluation[2:]])

    def _forward(self, raw: Tensor, inputs: Inputs) -> tuple[Tensor, Tensor, Tensor]:
        values = self.parameters.constrain(raw)
        features, knots, _ = self.process.features(values, inputs)
        return features, knots, self.process.shape(values)

    def _backward(self, raw: Tensor, inputs: Inputs, slopes: list[Tensor]) -> Tensor:
        with tf.GradientTape() as tape:
            tape.watch(raw)
            outputs = list(self._forward(raw, inputs)[:2])
        return tape.gradient(outputs, raw, slopes, unconnected_gradients="zero")

    def _graph(self, inputs: Inputs) -> tuple:
        """Both passes, for any number of rows; but many sites get a graph of their own size."""
        dims, sites = inputs.sites.shape
        key = (dims, sites if sites > FUSE_ABOVE else None)
        if key not in self._graphs:
            terms, width = inputs.variance_covariates.shape[1], self.process.kernel.width
            shapes = [key, key[1:], [None], [1, None], [None], [None], [None, terms], [None]]
            signature = [
                tf.TensorSpec([self.parameters.size], tf.float64),
                Inputs(*map(tf.TensorSpec, shapes, (tensor.dtype for tensor in inputs))),
                [tf.TensorSpec([None, width], tf.float64)] * 2,
            ]
            self._graphs[key] = (
                tf.function(self._forward, signature[:2], autograph=False),
                tf.function(self._backward, signature, autograph=False),
            )
        return self._graphs[key]


class Likelihood:
    """The negative restricted log-likelihood, less its constant, as an objective."""

    def __init__(self, features: FeatureMap, inputs: Inputs, evaluator: Evaluator) -> None:
        self._features, self._inputs, self._evaluator = features, inputs, evaluator
        self._last: tuple[Array, float, Array, Array] | None = None

    def __call__(self, raw: Array) -> tuple[float, Array]:
        return self._remembered(raw)[1:3]

    def gram(self, raw: Array) -> Array:
        return self._remembered(raw)[3]

    def evaluate(self, raw: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The loss, its gradient and the Gram matrix, by TensorFlow alone when it is traced."""
        evaluation = self._evaluator(self._features.field(raw, self._inputs))
        gradient = self._features.pull_back(raw, self._inputs, evaluation)
        return evaluation.loss, gradient, evaluation.gram

    def _remembered(self, raw: Array) -> tuple[Array, float, Array, Array]:
        if self._last is None or not np.array_equal(self._last[0], raw):
            loss, gradient, gram = self.evaluate(raw)
            self._last = (raw.copy(), float(loss), gradient.numpy(), gram.numpy())
        return self._last


@compiled
def _table(kernel: Kernel, shape: list[Tensor]) -> Tensor:
    return kernel.table(*shape)

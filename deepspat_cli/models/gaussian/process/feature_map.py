"""The features of training rows as a function of the raw vector, and the way back."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import NamedTuple

from deepspat_cli.backend import Tensor, compiled, constant, tf
from deepspat_cli.covariance.kernel import Kernel
from deepspat_cli.models.gaussian.process.field import Field, Inputs
from deepspat_cli.models.gaussian.process.process import Process
from deepspat_cli.training.parameters import Parameters
from deepspat_cli.warp.stack import FUSE_ABOVE

Configure = Callable[[Parameters], Parameters]
"""Gives parameters the starting and held values that the spec asks for."""


class _Graphs(NamedTuple):
    forward: Callable[[Tensor, Inputs], tuple[Tensor, list[Tensor]]]
    backward: Callable[[Tensor, Inputs, Tensor], Tensor]


class FeatureMap:
    """A process with its parameters. Each pass is traced once, for any rows."""

    def __init__(self, process: Process, configure: Configure) -> None:
        self.process, self._configure = process, configure
        self.parameters = configure(Parameters(process.parameters()))
        self._graphs: dict[int | None, _Graphs] = {}

    def of(self, process: Process) -> FeatureMap:
        """The map of a variant of this process, under the same spec."""
        return self if process is self.process else FeatureMap(process, self._configure)

    def keeping(self, names: Collection[str]) -> FeatureMap:
        """The map with only those vectors of weights that are in `names`."""
        if set(self.parameters.vectors()) <= set(names):
            return self
        return self.of(self.process.keeping(names))

    def features(self, raw: Tensor, inputs: Inputs) -> Tensor:
        features, _ = self._traced(inputs).forward(constant(raw), inputs)
        return features

    def field(self, raw: Tensor, inputs: Inputs) -> Field:
        features, shape = self._traced(inputs).forward(constant(raw), inputs)
        kernel, rows = self.process.kernel, inputs.site.shape[0] + self.process.extra_rows
        return Field(kernel, tf.ensure_shape(features, [rows, kernel.width]), _table(kernel, shape))

    def pull_back(self, raw: Tensor, inputs: Inputs, gradient: Tensor) -> Tensor:
        """The gradient in `raw`, given the `gradient` in the features."""
        return self._traced(inputs).backward(constant(raw), inputs, gradient)

    def _forward(self, raw: Tensor, inputs: Inputs) -> tuple[Tensor, list[Tensor]]:
        values = self.parameters.constrain(raw)
        features, _ = self.process.features(values, inputs)
        return features, self.process.shape(values)

    def _backward(self, raw: Tensor, inputs: Inputs, gradient: Tensor) -> Tensor:
        with tf.GradientTape() as tape:
            tape.watch(raw)
            features, _ = self._forward(raw, inputs)
        return tape.gradient(features, raw, gradient, unconnected_gradients="zero")

    def _traced(self, inputs: Inputs) -> _Graphs:
        """Many sites get graphs of their own size, which XLA can compile."""
        sites = inputs.sites.shape[1] if inputs.sites.shape[1] > FUSE_ABOVE else None
        if sites not in self._graphs:
            raw = tf.TensorSpec([self.parameters.size], tf.float64)
            gradient = tf.TensorSpec([None, self.process.kernel.width], tf.float64)
            rows = inputs.signature(sites)
            self._graphs[sites] = _Graphs(
                tf.function(self._forward, [raw, rows], autograph=False),
                tf.function(self._backward, [raw, rows, gradient], autograph=False),
            )
        return self._graphs[sites]


@compiled
def _table(kernel: Kernel, shape: list[Tensor]) -> Tensor:
    return kernel.table(*shape)

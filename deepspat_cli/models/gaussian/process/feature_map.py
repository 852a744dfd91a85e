"""The features of training rows as a function of the raw vector, and the way back."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, constant, shortcuts_apply, tf, traced, view
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.process.field import Field, Inputs
from deepspat_cli.models.gaussian.process.paths import Paths
from deepspat_cli.models.gaussian.process.process import Process, Warped
from deepspat_cli.training.parameters import Parameters
from deepspat_cli.warp import stack

Configure = Callable[[Parameters], Parameters]
"""Gives parameters the starting and held values that the spec asks for."""
BORROWED_UP_TO = 20_000
"""With more rows, bumps whose weights are zero cost more than tracing a graph without them."""


class _Graphs(NamedTuple):
    warped: Callable[[Tensor, Inputs], Warped]
    features: Callable[[Tensor, Inputs, Warped], tuple[Tensor, list[Tensor]]]
    backward: Callable[[Tensor, Inputs, Tensor], Tensor]
    back_to_warped: Callable[[Tensor, Inputs, Warped, Tensor], tuple[Tensor, Warped]]
    """The part of `backward` that the CPU's `Paths` leave to TensorFlow."""


class FeatureMap:
    """A process with its parameters. Each pass is traced once, for any rows."""

    def __init__(self, process: Process, configure: Configure) -> None:
        self.process, self._configure = process, configure
        self.parameters = configure(Parameters(process.parameters()))
        self._graphs: dict[int | None, _Graphs] = {}
        self._lender: FeatureMap | None = None
        self._latest: Paths | None = None
        self._variants = {_identity(process): self}

    def of(self, process: Process) -> FeatureMap:
        """The map of a variant of this process, under the same spec. Each is made only once."""
        if _identity(process) not in self._variants:
            variant = FeatureMap(process, self._configure)
            variant._variants = self._variants
            self._variants[_identity(process)] = variant
        return self._variants[_identity(process)]

    def keeping(self, names: Collection[str]) -> FeatureMap:
        """The map with only those vectors of weights that are in `names`."""
        return self.of(self.process.keeping(names))

    def pruned(self, names: Collection[str]) -> FeatureMap:
        """As `keeping`, after this map has been used. The new one borrows its graphs.

        Those that follow the warp serve it as they are, with zeros for the weights that it lacks.
        """
        variant = self.keeping(names)
        if variant is not self and not variant._graphs:
            variant._lender = self
        return variant

    def field(self, raw: Tensor, inputs: Inputs) -> Field:
        warped = self.warped(raw, inputs)
        graphs, whole, _ = self._after_the_warp(raw, inputs)
        features, shape = graphs.features(whole, inputs, warped)
        kernel, rows = self.process.kernel, inputs.site.shape[0] + self.process.extra_rows
        return Field(kernel, tf.ensure_shape(features, [rows, kernel.width]), kernel.table(*shape))

    def pull_back(self, raw: Tensor, inputs: Inputs, gradient: Tensor) -> Tensor:
        """The gradient in `raw`, given the `gradient` in the features."""
        if (paths := self._paths(raw, inputs)) is None:
            return self._traced(inputs).backward(constant(raw), inputs, gradient)
        graphs, whole, own = self._after_the_warp(raw, inputs)
        in_whole, in_warped = graphs.back_to_warped(whole, inputs, paths.warped, gradient)
        return constant(view(in_whole)[own] + paths.pull_back(in_warped))

    def warped(self, raw: Tensor, inputs: Inputs) -> Warped:
        paths = self._paths(raw, inputs)
        return paths.warped if paths else self._traced(inputs).warped(constant(raw), inputs)

    def features_of(self, raw: Tensor, inputs: Inputs, warped: Warped) -> Tensor:
        graphs, whole, _ = self._after_the_warp(raw, inputs)
        return graphs.features(whole, inputs, warped)[0]

    def _after_the_warp(self, raw: Tensor, inputs: Inputs) -> tuple[_Graphs, Tensor, Array | slice]:
        """The graphs to use, the raw vector that they take, and where this map's is within it."""
        lender = self._lender
        if lender is None or not shortcuts_apply() or len(inputs.site) > BORROWED_UP_TO:
            return self._traced(inputs), constant(raw), slice(None)
        own = np.isin(lender.parameters.names, list(self.parameters.by_name))
        whole = np.zeros(len(own))
        whole[own] = raw
        return lender._traced(inputs), constant(whole), own

    def _paths(self, raw: Tensor, inputs: Inputs) -> Paths | None:
        """The latest are kept, as `pull_back` follows `field`."""
        if not Paths.serve(self.process):
            return None
        raw, paths = np.asarray(raw), self._latest
        if paths is None or not paths.are_at(raw, inputs):
            self._latest = paths = Paths(self.process, self.parameters, raw, inputs)
        return paths

    def _warped(self, raw: Tensor, inputs: Inputs) -> Warped:
        warped, _ = self.process.warped(self.parameters.constrain(raw), inputs)
        return warped

    def _features(self, raw: Tensor, inputs: Inputs, warped: Warped) -> tuple[Tensor, list[Tensor]]:
        values = self.parameters.constrain(raw)
        return self.process.features_of(values, inputs, warped), self.process.shape(values)

    def _backward(self, raw: Tensor, inputs: Inputs, gradient: Tensor) -> Tensor:
        with tf.GradientTape() as tape:
            tape.watch(raw)
            features, _ = self.process.features(self.parameters.constrain(raw), inputs)
        return tape.gradient(features, raw, gradient, unconnected_gradients="zero")

    def _back_to_warped(
        self, raw: Tensor, inputs: Inputs, warped: Warped, gradient: Tensor
    ) -> tuple[Tensor, Warped]:
        with tf.GradientTape() as tape:
            tape.watch([raw, warped])
            features = self.process.features_of(self.parameters.constrain(raw), inputs, warped)
        found = tape.gradient(features, (raw, warped), gradient, unconnected_gradients="zero")
        return tf.nest.map_structure(tf.convert_to_tensor, found)

    def _traced(self, inputs: Inputs) -> _Graphs:
        """Many sites get graphs of their own size, which XLA can compile."""
        count = inputs.sites.shape[1]
        sites = count if stack.is_fused(self.process.space.links, count) else None
        if sites not in self._graphs:
            raw = tf.TensorSpec([self.parameters.size], tf.float64)
            gradient = tf.TensorSpec([None, self.process.kernel.width], tf.float64)
            rows = inputs.signature(sites)
            warped = Warped(rows.sites, rows.times)
            self._graphs[sites] = _Graphs(
                traced(self._warped, raw, rows),
                traced(self._features, raw, rows, warped),
                traced(self._backward, raw, rows, gradient),
                traced(self._back_to_warped, raw, rows, warped, gradient),
            )
        return self._graphs[sites]


def _identity(process: Process) -> tuple:
    """What tells the variants of one process apart."""
    return type(process), process.kernel, *(parameter.name for parameter in process.parameters())

"""The features of training rows as a function of the raw vector, and the way back."""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, constant, shortcuts_apply, tf, traced, view
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.components.inputs import Inputs, Warped
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.models.gaussian.process.paths import Paths
from deepspat_cli.models.gaussian.process.process import Process
from deepspat_cli.training.parameters import Parameters
from deepspat_cli.warp import stack

Configure = Callable[[Parameters], Parameters]
"""Gives parameters the starting and held values that the spec asks for."""
PullBack = Callable[[Tensor], Tensor]
"""From a gradient in the features to that in the raw vector."""
BORROWED_UP_TO = 20_000
"""With more rows, bumps whose weights are zero cost more than tracing a graph without them."""


class _Graphs(NamedTuple):
    warped: Callable[[Tensor, Inputs], Warped]
    features: Callable[[Tensor, Inputs, Warped], tuple[Tensor, list[list[Tensor]]]]
    backward: Callable[[Tensor, Inputs, Tensor], Tensor]
    back_to_warped: Callable[[Tensor, Inputs, Warped, Tensor], tuple[Tensor, Warped]]
    """The part of `backward` that the CPU's `Paths` leave to TensorFlow."""


class FeatureMap:
    """A process with its parameters. Each pass is traced once, for any rows."""

    def __init__(
        self,
        process: Process,
        configure: Configure,
        variants: dict[tuple, FeatureMap] | None = None,
        lender: FeatureMap | None = None,
    ) -> None:
        """variants: the maps under the same spec, which are kept as tracing one takes a second.
        lender: one with more weights, whose graphs after the warp serve this one too.
        """
        self.process, self._configure, self._lender = process, configure, lender
        self.parameters = configure(Parameters(process.parameters()))
        self._graphs: dict[int | None, _Graphs] = {}
        self._variants = variants or {_identity(process): self}

    def of(self, process: Process, lender: FeatureMap | None = None) -> FeatureMap:
        """The map of a variant of this process."""
        if (identity := _identity(process)) not in self._variants:
            variant = FeatureMap(process, self._configure, self._variants, lender)
            self._variants.setdefault(identity, variant)  # another thread may have been quicker
        return self._variants[identity]

    def keeping(self, names: Collection[str]) -> FeatureMap:
        """The map with only those vectors of weights that are in `names`."""
        return self.of(self.process.keeping(names))

    def pruned(self, names: Collection[str]) -> FeatureMap:
        """As `keeping`, after this map has been used, so that it has graphs to lend."""
        return self.of(self.process.keeping(names), lender=self)

    def field(self, raw: Tensor, inputs: Inputs) -> Field:
        return self.forward(raw, inputs)[0]

    def at(self, raw: Tensor, observations: Observations) -> Field:
        return self.field(raw, self.process.inputs(observations))

    def forward(self, raw: Tensor, inputs: Inputs) -> tuple[Field, PullBack]:
        process, rows = self.process, inputs.site.shape[0] + self.process.extra_rows
        if Paths.serve(process):
            paths = Paths(process, self.parameters, np.asarray(raw), inputs)
            warped, back = paths.warped, partial(self._back_along, paths, raw, inputs)
        else:
            graphs, raw = self._traced(inputs), constant(raw)
            warped, back = graphs.warped(raw, inputs), partial(graphs.backward, raw, inputs)
        graphs, whole, _ = self._after_the_warp(raw, inputs)
        features, shapes = graphs.features(whole, inputs, warped)
        features = tf.ensure_shape(features, [rows, process.kernel.width])
        return Field(process.kernel, features, process.table(shapes)), back

    def warped(self, raw: Array, inputs: Inputs) -> Warped:
        if Paths.serve(self.process):
            return Paths(self.process, self.parameters, raw, inputs).warped
        return self._traced(inputs).warped(constant(raw), inputs)

    def features_of(self, raw: Tensor, inputs: Inputs, warped: Warped) -> Tensor:
        graphs, whole, _ = self._after_the_warp(raw, inputs)
        return graphs.features(whole, inputs, warped)[0]

    def _back_along(self, paths: Paths, raw: Tensor, inputs: Inputs, gradient: Tensor) -> Tensor:
        graphs, whole, entries = self._after_the_warp(raw, inputs)
        in_whole, in_warped = graphs.back_to_warped(whole, inputs, paths.warped, gradient)
        return constant(view(in_whole)[entries] + paths.pull_back(in_warped))

    def _after_the_warp(self, raw: Tensor, inputs: Inputs) -> tuple[_Graphs, Tensor, Array | slice]:
        """The graphs to use, the raw vector that they take, and where this map's is within it."""
        lender = self._lender
        if lender is None or not shortcuts_apply() or len(inputs.site) > BORROWED_UP_TO:
            return self._traced(inputs), constant(raw), slice(None)
        entries = np.isin(lender.parameters.names, list(self.parameters.by_name))
        whole = np.zeros(len(entries))
        whole[entries] = raw
        return lender._traced(inputs), constant(whole), entries

    def _warped(self, raw: Tensor, inputs: Inputs) -> Warped:
        warped, _ = self.process.warped(self.parameters.constrain(raw), inputs)
        return warped

    def _features(
        self, raw: Tensor, inputs: Inputs, warped: Warped
    ) -> tuple[Tensor, list[list[Tensor]]]:
        values = self.parameters.constrain(raw)
        return self.process.features(values, inputs, warped), self.process.shapes(values)

    def _backward(self, raw: Tensor, inputs: Inputs, gradient: Tensor) -> Tensor:
        with tf.GradientTape() as tape:
            tape.watch(raw)
            values = self.parameters.constrain(raw)
            features = self.process.features(values, inputs, self.process.warped(values, inputs)[0])
        return tape.gradient(features, raw, gradient, unconnected_gradients="zero")

    def _back_to_warped(
        self, raw: Tensor, inputs: Inputs, warped: Warped, gradient: Tensor
    ) -> tuple[Tensor, Warped]:
        with tf.GradientTape() as tape:
            tape.watch([raw, warped])
            features = self.process.features(self.parameters.constrain(raw), inputs, warped)
        in_both = tape.gradient(features, (raw, warped), gradient, unconnected_gradients="zero")
        return tf.nest.map_structure(tf.convert_to_tensor, in_both)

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

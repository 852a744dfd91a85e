"""What a model of extremal dependence is, and the registry of such models."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, tf
from deepspat_cli.data.dataset import Array
from deepspat_cli.errors import InputError
from deepspat_cli.options import Options, Registry
from deepspat_cli.training.parameters import Interval, Parameter, Values

RANGE = Interval(0.0, 1e6)
"""In sides of the domain. The bound keeps it finite where all sites are alike."""
SMOOTHNESS = Interval(0.0, 2.0)
"""Where a power is a semivariogram."""
STARTING_RANGE = 0.3
"""Near sites start dependent and far ones nearly independent, so the loss is not flat."""
STARTING_SMOOTHNESS = 1.0
"""The middle of its interval."""


class PairFunction(NamedTuple):
    """A function of each pair, and its derivatives: in log gamma, then in the other parameters."""

    value: Tensor
    derivatives: list[Tensor]

    @classmethod
    def of(
        cls, function: Callable, log_gamma: Tensor, values: Values, like: Tensor
    ) -> PairFunction:
        """Of `function(log_gamma, values)`, which acts on each element of a tensor `like` this."""
        arguments = tf.nest.map_structure(lambda x: x + tf.zeros_like(like), (log_gamma, values))
        with tf.GradientTape() as tape:
            tape.watch(arguments)
            value = function(*arguments)
        inputs = tf.nest.flatten(arguments)
        return cls(value, tape.gradient(value, inputs, unconnected_gradients="zero"))


class DependenceModel(Options):
    """The joint law of sites with unit Frechet margins, P(Z <= z) = exp(-1 / z).

    Distance enters through gamma = (warped distance / range)^smoothness, and `values` holds any
    other parameters. A pair's functions are element-wise TensorFlow, which differentiates them, and
    their arguments broadcast. Draws are NumPy.
    """

    type: str
    title: ClassVar[str]
    """Its name in a sentence."""

    def parameters(self, length: float) -> list[Parameter]:
        """`range`, `smoothness` and any other numbers, on a domain whose side is this `length`."""
        return [
            Parameter("range", STARTING_RANGE, RANGE, unit=length),
            Parameter("smoothness", STARTING_SMOOTHNESS, SMOOTHNESS),
        ]

    @abstractmethod
    def log_density(self, log_gamma: Tensor, values: Values, low: Tensor, high: Tensor) -> Tensor:
        """Of a pair of values, whose logarithms are `low` <= `high`."""

    @abstractmethod
    def log_censored_density(
        self, log_gamma: Tensor, values: Values, limit: Tensor, high: Tensor
    ) -> Tensor:
        """Of the value `high`, where the other is censored below `limit`. Both are logarithms."""

    @abstractmethod
    def chi(self, log_gamma: Tensor, values: Values, level: float) -> Tensor:
        """The probability that one site passes its quantile at `level`, given that the other does.

        At a level of one it is the limit.
        """

    @abstractmethod
    def draw(self, gamma: Array, values: Values, draws: int, rng: np.random.Generator) -> Array:
        """[draws, S]: at the sites of `gamma` [S, S]."""

    def draw_given(
        self, gamma: Array, values: Values, given: Array, draws: int, rng: np.random.Generator
    ) -> Array:
        """As `draw`, where the first sites have the values `given`."""
        raise InputError(
            f"the {self.title} model has no conditional draws; leave out --conditional"
        )

    def draw_pinned(
        self, gamma: Array, values: Values, sites: Array, given: Array, rng: np.random.Generator
    ) -> Array:
        """[n, S]: a draw for each of `sites` [n], in which that site has its `given` [n] value."""
        raise InputError(
            f"the {self.title} model has no draws of rare events; leave out --areas and --joint"
        )

    def extremal_coefficient(self, log_gamma: Tensor, values: Values, level: float = 1.0) -> Tensor:
        """2 - `chi`: 1 for identical sites, and 2 for those that never pass that level together."""
        return 2 - self.chi(log_gamma, values, level)

    def losses(self, log_gamma: Tensor, values: Values, low: Tensor, high: Tensor) -> PairFunction:
        """Minus `log_density`. A model overrides this only to be quicker."""

        def loss(log_gamma: Tensor, values: Values) -> Tensor:
            return -self.log_density(log_gamma, values, low, high)

        return PairFunction.of(loss, log_gamma, values, like=low)


DEPENDENCE_MODELS = Registry[DependenceModel]("deepspat.dependence_models")

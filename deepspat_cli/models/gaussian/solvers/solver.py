"""What a solver is. It knows the covariance matrix Sigma, and nothing of any likelihood."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, tf, whole_on_a_gpu
from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.models.gaussian.components.inputs import Inputs
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.options import GaussianOptions
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.models.gaussian.process.process import Process
from deepspat_cli.models.gaussian.solvers import draws
from deepspat_cli.options import Plugins
from deepspat_cli.training.parameters import Parameters, Values
from deepspat_cli.warp.stack import Rescalings

EVALUATIONS = 40
"""About how many times a fit evaluates one likelihood."""


class Factorisation(NamedTuple):
    """What a likelihood needs of Sigma, for the observations' C columns Y."""

    log_determinant: Tensor
    gram: Tensor
    """[C, C]: Y' Sigma^-1 Y"""
    gradient: Callable[[Tensor], Tensor]
    """From weights M [C, C] to the gradient of (log|Sigma| + tr(M gram)) / 2 in the features."""


class Kriged(NamedTuple):
    """Simple kriging at n new rows."""

    means: Tensor
    """[n, P, C], for each of C columns of data."""
    covariances: Tensor
    """[n, P, P], of the errors."""


Factoriser = Callable[[Field], Factorisation]
Kriging = Callable[[Tensor, Array], Kriged]
"""Takes the features [n, P, F] and the replicate [n] of new rows."""


@dataclass(frozen=True)
class Solver(ABC):
    """A way to compute with the covariance matrix of the observations."""

    options: GaussianOptions
    seed: int

    name: ClassVar[str]
    """In `model.solver`."""
    remedy: ClassVar[str] = "use less data"
    """What to do where it needs more memory than there is."""
    resolves_fine_scales: ClassVar[bool] = True
    """Whether its covariance is the kernel's at all distances, as a second scale needs."""
    needs_a_box: ClassVar[bool] = False
    """Whether it cannot work on the sphere."""
    shardable: ClassVar[bool] = False
    """Whether it has `separate_blocks`."""
    is_like_neighbours: ClassVar[bool] = True
    """Whether the information in nearest neighbours can guide each step of its fit."""
    is_traceable: ClassVar[bool] = False
    """Whether on a GPU its factoriser is TensorFlow alone, so that a step can be one graph."""
    curvature_share: ClassVar[float] = 1.0
    """The curvature of its likelihood, over that of the nearest-neighbour one."""

    @classmethod
    def check(cls, options: GaussianOptions, data: Dataset) -> None:
        """Refuse what this solver cannot fit."""

    @classmethod
    def defaults(cls, options: GaussianOptions) -> dict[str, str]:
        """Values for the options that depend on the solver."""
        return {"covariance": options.covariance or "matern"}

    @classmethod
    @abstractmethod
    def memory(cls, options: GaussianOptions, observations: Observations) -> int:
        """An estimate of the bytes that one evaluation needs."""

    @classmethod
    def device_memory(cls, options: GaussianOptions, observations: Observations) -> int:
        """How much of `memory` is in tensors, which lie on the GPU if there is one."""
        return cls.memory(options, observations)

    @classmethod
    def step_work(cls, options: GaussianOptions, observations: Observations) -> float:
        """About how many operations of arithmetic one evaluation gives the device."""
        return math.inf

    @abstractmethod
    def factoriser(self, observations: Observations, field: Field) -> Factoriser:
        """For `observations`, prepared for fields near `field`."""

    @abstractmethod
    def kriging(self, observations: Observations, field: Field, columns: Array) -> Kriging:
        """The predictor from `observations`, had their values been each of `columns` [N, C]."""

    def kriged_means(
        self,
        observations: Observations,
        field: Field,
        columns: Array,
        new: Tensor,
        replicate: Array,
    ) -> Array:
        """The `means` alone of `kriging`, at the features `new`."""
        return self.kriging(observations, field, columns)(new, replicate).means.numpy()

    def conditioning_draws(self, observations: Observations, new: Observations) -> Array:
        """[N]: a mask of the observations that draws at the `new` rows have to be given."""
        return np.ones(observations.size, dtype=bool)

    def adapted(self, process: Process) -> Process:
        """`process` in the form whose features this solver takes. Its parameters stay."""
        return process

    def starts(self, parameters: Parameters, raw: Array) -> list[Array]:
        """Points worth starting from, where a nearest-neighbour fit has reached `raw`."""
        return [raw]

    def is_worth_a_warm_start(self, observations: Observations) -> bool:
        """Whether nearest neighbours would bring a fit near this solver's optimum much sooner."""
        return False

    def separate_blocks(self, observations: Observations, field: Field) -> Array | None:
        """If its factoriser only adds up blocks of neighbours, those: workers can share them."""
        return None

    def outdated(self, before: Field, after: Field) -> bool:
        """Whether a factoriser prepared for `before` should be prepared again for `after`."""
        return False

    def information_blocks(self, observations: Observations, field: Field) -> Array | None:
        """A sample of the rows' blocks, whose information stands in for a costly Hessian."""
        return None

    def covariance(self, field: Field, first: Tensor, second: Tensor) -> Tensor:
        """[..., n, m]: the prior covariance of the process between two sets of features."""
        return field.between(first, second)

    def draw(self, field: Field, rows: draws.Points, count: int, rng: np.random.Generator) -> Array:
        """[n, count]: draws of the noise-free process."""
        return draws.of_kernel(field, rows, count, rng, self.options.neighbors, self.seed)

    def kernel_field(
        self, process: Process, values: Values, inputs: Inputs, rescalings: Rescalings
    ) -> Field:
        """The field whose kernel, as neighbours take it, is most like this solver's covariance."""
        return process.field(values, inputs, rescalings)[0]


SOLVERS = Plugins[Solver]("deepspat.solvers")


def scatter(parts: Iterable[tuple[Tensor, Tensor]], like: Tensor) -> Tensor:
    """Add up (index [...], rows [..., F]) parts into a tensor shaped as `like` [N, F].

    Parts wait until they have N rows between them, which keeps both time and memory linear.
    """
    total = tf.zeros_like(like)
    waiting: list[tuple[Tensor, Tensor]] = []
    for index, rows in parts:
        waiting.append((index, rows))
        if len(waiting) * index.shape.num_elements() >= like.shape[0]:
            total, waiting = _added(total, waiting), []
    return _added(total, waiting) if waiting else total


@whole_on_a_gpu
def _added(total: Tensor, parts: list[tuple[Tensor, Tensor]]) -> Tensor:
    count, width = tf.shape(total)[0], tf.shape(total)[1]
    index = tf.concat([tf.reshape(index, [-1]) for index, _ in parts], 0)
    rows = tf.concat([tf.reshape(rows, [-1, width]) for _, rows in parts], 0)
    return total + tf.math.unsorted_segment_sum(rows, index, count)

"""What a family is, and the registry of families."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, constant
from deepspat_cli.data.dataset import Array
from deepspat_cli.families import quadrature
from deepspat_cli.families.links import Link, Logarithm, Softplus
from deepspat_cli.families.quadrature import Nodes, Tilted
from deepspat_cli.options import Options, Registry
from deepspat_cli.training.parameters import Interval, Parameter, Values

DISPERSION = Interval(1e-6)
"""Below, the log-gamma functions of its reciprocal lose their digits."""


class Fault(NamedTuple):
    rows: Array
    """[N]: a mask of the values that have it."""
    text: str
    """What such a value is, and the cure."""


class Family(Options):
    """The law of an observation y, whose mean is effort * link.inverse(latent).

    The effort is the row's trials or exposure, or else one. `values` holds the family's own
    parameters in the data's units. The log density is TensorFlow, which differentiates it for the
    fit; what only prediction needs is NumPy. All arguments broadcast.
    """

    type: str
    knee: float | None = None
    """Where a family whose link is the logarithm has the `Softplus` in its place."""
    effort: ClassVar[Literal["trials", "exposure"] | None] = None
    """The key of the spec's `data` section that it takes."""
    discrete: ClassVar[bool] = False
    least: ClassVar[float] = 0.0
    """No value is lower."""

    @property
    def link(self) -> Link:
        """A family that has another sets it as a class variable."""
        return Logarithm() if self.knee is None else Softplus(self.knee)

    def softened(self, y: Array, effort: Array) -> Family:
        """With the `Softplus`, whose knee at the mean makes it the same in any unit of `y`."""
        return self.model_copy(update={"knee": float(y.sum() / effort.sum()) if y.any() else 1.0})

    def suited_to(self, y: Array) -> Family:
        """A copy whose parameters are fitted alike in any unit of `y`. See `reported`."""
        return self

    def reported(self, values: Values) -> Values:
        """The parameters as the user knows them, where `suited_to` has changed their meaning."""
        return values

    def parameters(self, y: Array, effort: Array) -> list[Parameter]:
        """Its own, with starting values that suit `y`, which is empty in a simulation."""
        return []

    def faults(self, y: Array, effort: Array) -> Iterator[Fault]:
        """The ways in which a value can be impossible."""
        yield Fault(y < self.least, "is negative; correct it, or list it in data.missing")

    @abstractmethod
    def log_kernel(self, y: Tensor, latent: Tensor, effort: Tensor, values: Values) -> Tensor:
        """The terms of the log density that depend on the latent value."""

    @abstractmethod
    def log_constant(self, y: Tensor, effort: Tensor, values: Values) -> Tensor:
        """The rest, which is computed only once for all latent values."""

    @abstractmethod
    def variance(self, mean: Array, effort: Array, values: Values) -> Array: ...

    @abstractmethod
    def cdf(self, y: Array, mean: Array, effort: Array, values: Values) -> Array:
        """For `y` that are possible."""

    @abstractmethod
    def draw(
        self, mean: Array, effort: Array, values: Values, rng: np.random.Generator
    ) -> Array: ...

    def weight(self, y: Tensor, latent: Tensor, values: Values) -> Tensor | None:
        """A positive stand-in for the curvature of -log_kernel, if that can be negative."""
        return None

    def greatest(self, effort: Array) -> Array:
        return np.full(effort.shape, math.inf)

    def needs_a_nugget(self, effort: Array) -> bool:
        """Whether rows can scatter more than the law allows, having no dispersion of its own."""
        return False

    def doubts(self, fitted: Values) -> Iterator[str]:
        """What to say of those of its parameters that were `fitted`, where they mean little."""
        return iter(())

    def suits_laplace(self, effort: Array) -> bool:
        """Whether Laplace's approximation usually gives estimates with no bias to speak of."""
        return True

    def recording(self, y: Array) -> Family:
        """A copy that knows how finely the fitted values `y` were recorded, if that matters."""
        return self

    def remarks(self, y: Array) -> Iterator[str]:
        """What the verdict should say of how the fitted values `y` were taken."""
        return iter(())

    def dispersion(self, values: Values) -> float:
        """As for a generalised linear model: what divides the deviance in the log density."""
        return 1.0

    def mean(self, latent: Array, effort: Array) -> Array:
        return effort * self.link.inverse(latent)

    def to_link(self, y: Array, effort: Array) -> Array:
        """A latent value under which `y` is typical. A count of zero gets a finite one."""
        return self.link.forward((y + self.discrete / 2) / effort)

    def from_link(self, latent: Array, effort: Array) -> Array:
        """The inverse of `to_link`."""
        return self.mean(latent, effort) - self.discrete / 2

    def peak(self, y: Array, effort: Array, values: Values) -> Array:
        """The latent value near which the density of `y` peaks, and its cdf falls."""
        return self.to_link(y, effort)

    def width(self, latent: Array, effort: Array, values: Values) -> Array:
        """The sd of an observation, carried to the latent scale."""
        sd = np.sqrt(self.variance(self.mean(latent, effort), effort, values))
        width = sd / (effort * self.link.slope(latent)).clip(1e-300)
        return width.clip(self.link.narrowest, self.link.widest)

    def nodes(self, y: Array, mean: Array, sd: Array, effort: Array, values: Values) -> Nodes:
        """For the density or the cdf at `y` [N], where the latent value is N(`mean`, `sd`^2)."""
        peak = self.peak(y, effort, values)
        return quadrature.about(mean, sd, peak, self.width(peak, effort, values))

    def tilted(self, y: Array, mean: Array, sd: Array, effort: Array, values: Values) -> Tilted:
        """N(`mean`, `sd`^2) times the kernel at `y` [N]."""
        nodes = self.nodes(y, mean, sd, effort, values)
        kernel = self.log_kernel_at(y, nodes.points, effort, values)
        return Tilted.of(nodes.log_weights + kernel.numpy(), nodes.points)

    def log_kernel_at(self, y: Array, latent: Array, effort: Array, values: Values) -> Tensor:
        """[N, K], for `latent` [N, K]."""
        y, effort = constant(y[:, None]), constant(effort[:, None])
        return self.log_kernel(
            y, self.link.for_the_kernel(constant(latent)), effort, _tensors(values)
        )

    def log_density(self, y: Array, latent: Array, effort: Array, values: Values) -> Array:
        """[N, K], for `latent` [N, K]."""
        rest = self.log_constant(constant(y), constant(effort), _tensors(values))
        return (self.log_kernel_at(y, latent, effort, values) + rest[:, None]).numpy()


def _tensors(values: Values) -> Values:
    return {name: constant(value) for name, value in values.items()}


def count_faults(y: Array, cure: str) -> Iterator[Fault]:
    yield Fault(y < 0, "is negative, and a count cannot be; correct it, or list it in data.missing")
    yield Fault(y % 1 != 0, f"is not a whole number; {cure}")


FAMILIES = Registry[Family]("deepspat.families")

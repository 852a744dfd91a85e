"""Penalised terms that are smooth in space or in time, alone or times a covariate."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from deepspat_cli.backend import Tensor, constant
from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.geometry.base import Counts, Geometry
from deepspat_cli.models.gaussian.cycle import Cycle
from deepspat_cli.models.gaussian.mean.term import PenalisedTerm, variance_of_a_term
from deepspat_cli.models.gaussian.standard import Scales
from deepspat_cli.training.parameters import Parameter, Values

BUMPS = Counts((8,), (5, 5), (3, 3, 3), sphere=(40,), shell=(16, 3))


class Basis(Protocol):
    """Functions whose sum, with random coefficients, is a curve or a map of variance about one."""

    @property
    def names(self) -> list[str]: ...

    @property
    def shares(self) -> Array:
        """The variance of each coefficient."""

    def at(self, data: Dataset) -> Array:
        """[N, k]"""


class Waves(NamedTuple):
    cycle: Cycle

    @property
    def names(self) -> list[str]:
        return self.cycle.names

    @property
    def shares(self) -> Array:
        return self.cycle.shares

    def at(self, data: Dataset) -> Array:
        return self.cycle.waves(data.times)


class Bumps(NamedTuple):
    """Gaussian ones, which cover the map or the record and are level beyond it."""

    geometry: Geometry
    in_time: bool

    @property
    def names(self) -> list[str]:
        kind = "time" if self.in_time else "bump"
        return [f"{kind}_{number + 1}" for number in range(len(self.shares))]

    @property
    def shares(self) -> Array:
        return np.ones(math.prod(self.geometry.factors(BUMPS)))

    def at(self, data: Dataset) -> Array:
        points = self.geometry.normalised(data.times[:, None] if self.in_time else data.coords)
        basis = np.ones((len(data), 1))
        for factor in self.geometry.bumps(constant(points), BUMPS):
            basis = (basis[:, :, None] * factor.numpy().T[:, None]).reshape(len(data), -1)
        return basis


@dataclass(frozen=True)
class BasisTerm(PenalisedTerm):
    """A sum of `functions`. Times a `covariate`, it is the change in that one's coefficient."""

    functions: Basis
    variance: str
    """The name of its parameter."""
    scales: Scales
    covariate: str | None = None

    @property
    def names(self) -> list[str]:
        prefix = f"{self.covariate}:" if self.covariate else ""
        return [prefix + name for name in self.functions.names]

    def basis(self, data: Dataset) -> Array:
        times = self.scales.covariate(self.covariate, data) if self.covariate else 1.0
        return times * self.functions.at(data)

    def parameters(self) -> list[Parameter]:
        return [variance_of_a_term(self.variance, 0.01 if self.covariate else 0.3, self.scales)]

    def variances(self, values: Values) -> Tensor:
        return values[self.variance] * self.functions.shares

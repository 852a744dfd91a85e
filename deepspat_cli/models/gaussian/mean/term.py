"""What a term of the mean is, the two that every model has, and how a spec asks for more."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from deepspat_cli.backend import Tensor
from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.models.gaussian.standard import Scales, Standard
from deepspat_cli.options import Options, Registry
from deepspat_cli.training.parameters import Interval, Parameter, Values

VARIANCE = Interval(1e-9)
LINE_VARIANCE = "line_variance"


class Term(ABC):
    """Adds basis(row) . coefficients to the mean. Each response has its own coefficients."""

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """Of its k columns."""

    @abstractmethod
    def basis(self, data: Dataset) -> Array:
        """[N, k], whose entries are about one in size."""

    def standard(self) -> Standard:
        """What the basis was standardised by. Coefficients are reported without that."""
        return Standard(np.zeros(len(self.names)), np.ones(len(self.names)))


class PenalisedTerm(Term):
    """One whose coefficients are independent and normal about zero, and are integrated out.

    It is a covariance of low rank, which Woodbury's identity adds to that of any solver.
    """

    @abstractmethod
    def parameters(self) -> list[Parameter]: ...

    @abstractmethod
    def variances(self, values: Values) -> Tensor:
        """[k], or one for all: the coefficients', as shares of the response's variance."""


class Intercept(Term):
    @property
    def names(self) -> list[str]:
        return ["intercept"]

    def basis(self, data: Dataset) -> Array:
        return np.ones((len(data), 1))


@dataclass(frozen=True)
class Linear(Term):
    """In `data.covariates`."""

    columns: list[str]
    scale: Standard

    @property
    def names(self) -> list[str]:
        return self.columns

    def basis(self, data: Dataset) -> Array:
        return self.scale(data.covariates)

    def standard(self) -> Standard:
        return self.scale


@dataclass(frozen=True)
class ShrunkLinear(Linear, PenalisedTerm):
    shares: Array
    least: Array
    """The variance that each coefficient has, however small the line's."""
    scales: Scales

    def parameters(self) -> list[Parameter]:
        return [variance_of_a_term(LINE_VARIANCE, 0.3, self.scales)]

    def variances(self, values: Values) -> Tensor:
        return values[LINE_VARIANCE] * self.shares + self.least


def variance_of_a_term(name: str, start: float, scales: Scales) -> Parameter:
    """Several responses share it, as a share of each one's variance."""
    spread, *others = scales.values.spread
    return Parameter(
        name, start, VARIANCE, 1.0 if others else spread**2, in_response_units=not others
    )


class TermOptions(Options):
    """An entry of `model.terms`. Its fields are its keys in the spec."""

    type: str

    def covariates(self) -> list[str]:
        """The columns that its term reads through `Scales.covariate`."""
        return []

    @abstractmethod
    def term(self, data: Dataset, scales: Scales) -> Term:
        """For these training `data`. It is made again from them whenever a run is opened."""


TERMS = Registry[TermOptions]("deepspat.terms")
AnyTerm = Annotated[TermOptions, TERMS]

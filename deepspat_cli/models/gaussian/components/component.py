"""What a component is, how components combine, and how a spec asks for more of them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np

from deepspat_cli.backend import Tensor
from deepspat_cli.covariance import tables
from deepspat_cli.covariance.kernel import RADIAL, Factor
from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.models.gaussian.components.domain import Domain
from deepspat_cli.models.gaussian.components.inputs import WarpedRows
from deepspat_cli.models.gaussian.components.log_sd import LogSd
from deepspat_cli.options import Options, Registry
from deepspat_cli.training.parameters import Parameter, Values


class Component(ABC):
    """One factor of a covariance. It owns its parameters, its inputs and its distance."""

    @property
    @abstractmethod
    def factor(self) -> Factor:
        """What the kernel makes of two rows' `columns`."""

    @abstractmethod
    def parameters(self) -> list[Parameter]:
        """Single numbers, but for the weights of its `surfaces`."""

    @abstractmethod
    def columns(self, values: Values, rows: WarpedRows) -> list[Tensor]:
        """[N] each: coordinates in units of their range, loadings, or an sd and a label."""

    def inputs(self, data: Dataset, row: Array, response: Array) -> Array:
        """[N, k]: what `columns` needs to know of each `response` at each `row` of `data`.

        It may read places, times and `Domain.covariate`, by which solvers tell rows apart.
        """
        return np.empty((len(row), 0))

    def shape(self, values: Values) -> list[Tensor]:
        """The parameters of a tabulated `correlation`."""
        return []

    def correlation(self, squared: Tensor, *shape: Tensor) -> Tensor:
        """Of a tabulated factor, at `squared` distances. It must be smooth away from zero."""
        raise NotImplementedError

    def table(self, *shape: Tensor) -> Tensor:
        return tables.of_function(self.correlation, shape)

    def derived(self, values: Values) -> dict[str, float]:
        """Further numbers to report, which follow from its parameters."""
        return {}

    def surfaces(self) -> list[LogSd]:
        return []

    def keeping(self, names: Collection[str]) -> Component:
        """A copy with only those vectors of weights that are in `names`."""
        return self

    def __mul__(self, other: Component) -> Covariance:
        return Covariance(((self, other),))


@dataclass(frozen=True)
class Covariance:
    """A sum of products of components."""

    products: tuple[tuple[Component, ...], ...]

    def __iter__(self) -> Iterator[Component]:
        return (component for product in self.products for component in product)

    def __add__(self, other: Covariance | Component) -> Covariance:
        more = other.products if isinstance(other, Covariance) else ((other,),)
        if any(all(part.factor.form in RADIAL for part in product) for product in more):
            raise TypeError("a correlation has no variance; multiply it by loadings to add it")
        return Covariance(self.products + more)

    def __mul__(self, other: Component) -> Covariance:
        return Covariance(tuple((*product, other) for product in self.products))

    def map(self, change: Callable[[Component], Component]) -> Covariance:
        return Covariance(tuple(tuple(map(change, product)) for product in self.products))


class Addition(Options):
    """An entry of `model.components`. Its fields are its keys in the spec."""

    type: str

    def covariates(self) -> list[str]:
        """The columns that its components read through `Domain.covariate`."""
        return []

    @abstractmethod
    def added_to(self, covariance: Covariance, domain: Domain) -> Covariance:
        """`covariance`, plus or times its own components."""


COMPONENTS = Registry[Addition]("deepspat.components")
AnyAddition = Annotated[Addition, COMPONENTS]


class BuiltIn(Addition):
    """An entry that only names some of the parts in `process/parts.py`."""

    def added_to(self, covariance: Covariance, domain: Domain) -> Covariance:
        return covariance


@COMPONENTS.register
class LastingEntry(BuiltIn):
    """A pattern in space that stays, with a part of each station's own."""

    type: Literal["lasting"] = "lasting"


@COMPONENTS.register
class CommonEntry(BuiltIn):
    """A series that all stations share."""

    type: Literal["common"] = "common"


@COMPONENTS.register
class SeasonalEntry(BuiltIn):
    """Cycles of model.period, whose size and phase vary over space."""

    type: Literal["seasonal"] = "seasonal"


@COMPONENTS.register
class FieldEntry(BuiltIn):
    """The warped field in space and time, which every model has."""

    type: Literal["field"] = "field"


@COMPONENTS.register
class LocalEntry(BuiltIn):
    """A station's own errors, which are correlated in time."""

    type: Literal["local"] = "local"

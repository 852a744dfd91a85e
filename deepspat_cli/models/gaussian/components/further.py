"""Covariates, such as elevation, in which rows lie apart as they do on the map."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from deepspat_cli.backend import Tensor
from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.models.gaussian.components.component import Component, Covariance
from deepspat_cli.models.gaussian.components.domain import Domain
from deepspat_cli.models.gaussian.components.inputs import WarpedRows
from deepspat_cli.training.parameters import Interval, Parameter, Values

FURTHER_DISTANCE = Interval(1e-9, 10.0)
"""In lengths of the domain, for one sd of a covariate."""


@dataclass(frozen=True)
class InSpace(Component):
    """A correlation that falls with distance. The field has the parameters of `further` axes."""

    domain: Domain
    further: tuple[str, ...] = field(default=(), kw_only=True)

    @property
    def dims(self) -> int:
        return self.domain.space.geometry.dims + len(self.further)

    def inputs(self, data: Dataset, row: Array, response: Array) -> Array:
        columns = [self.domain.covariate(name, data)[row] for name in self.further]
        return np.hstack([np.empty((len(row), 0)), *columns])

    def further_parameters(self) -> list[Parameter]:
        length, scales, encoding = (
            self.domain.space.length,
            self.domain.scales,
            self.domain.encoding,
        )
        return [
            Parameter(
                distance_name(x), 0.03, FURTHER_DISTANCE, length / scales.spread_of(x, encoding)
            )
            for x in self.further
        ]

    def further_axes(self, values: Values, rows: WarpedRows, unit: Tensor) -> list[Tensor]:
        """[N] each, in a `unit` of so many lengths of the domain."""
        scales = (values[distance_name(name)] / unit for name in self.further)
        return [rows.given[:, number] * scale for number, scale in enumerate(scales)]


def distance_name(covariate: str) -> str:
    """Of the distance on the map that one unit of a `covariate` counts as."""
    return f"distance.{covariate}"


def with_distance_in(covariate: str, covariance: Covariance) -> Covariance:
    def extended(part: Component) -> Component:
        if isinstance(part, InSpace):
            return replace(part, further=(*part.further, covariate))
        return part

    return covariance.map(extended)

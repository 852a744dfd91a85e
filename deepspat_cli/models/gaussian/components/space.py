"""The correlation in warped space: exponential, or a Matern of fitted smoothness."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, tf
from deepspat_cli.covariance import matern
from deepspat_cli.covariance.kernel import Factor, Form
from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.models.gaussian.components.component import Component, Covariance
from deepspat_cli.models.gaussian.components.domain import RANGE, Domain
from deepspat_cli.models.gaussian.components.inputs import WarpedRows
from deepspat_cli.training.parameters import Interval, Parameter, Values

SMOOTHNESS = Interval(0.05, 6.0)
"""Below, the process cannot be told from noise, nor above from an analytic one."""
FURTHER_DISTANCE = Interval(1e-9, 10.0)
"""In lengths of the domain, for one sd of a covariate."""


class Smoothness(NamedTuple):
    """That of each response's Matern. Between two responses it is the mean of theirs."""

    domain: Domain

    def parameters(self) -> list[Parameter]:
        return [Parameter(f"smoothness{s}", 0.8, SMOOTHNESS) for s in self.domain.suffixes]

    def of(self, values: Values) -> Tensor:
        """[P]"""
        return self.domain.each("smoothness", values)

    def heights(self, values: Values) -> Tensor:
        """[P, P]: what the Materns' table holds at zero distance."""
        each = self.of(values)
        return matern.height((each[:, None] + each) / 2, self.domain.space.geometry.dims)


@dataclass(frozen=True)
class Space(Component):
    """M(|s - s' - velocity (t - t')| / range), after the warp and the anisotropy."""

    domain: Domain
    smoothness: Smoothness | None
    """None for the exponential."""
    drifts: bool
    further: tuple[str, ...] = ()
    """Covariates, such as elevation, in which rows lie apart too."""

    @property
    def factor(self) -> Factor:
        dims = self.domain.space.geometry.dims + len(self.further)
        responses = len(self.domain.suffixes)
        if self.smoothness is None:
            return Factor(Form.EXPONENTIAL, dims)
        return Factor(Form.TABULATED, dims, shapes=1, responses=responses)

    def parameters(self) -> list[Parameter]:
        space, time = self.domain.space, self.domain.time
        parameters = [Parameter("range", 0.1, RANGE, space.length)]
        if self.smoothness:
            parameters += self.smoothness.parameters()
        if time:
            speed = space.length / time.length
            parameters += [Parameter(name, 0.0, unit=speed) for name in self._velocities()]
        for name in self.further:
            unit = space.length / self.domain.scales.spread_of(name, self.domain.encoding)
            parameters.append(Parameter(distance_name(name), 0.03, FURTHER_DISTANCE, unit))
        return parameters

    def inputs(self, data: Dataset, row: Array, response: Array) -> Array:
        columns = [self.domain.covariate(name, data)[row] for name in self.further]
        return np.hstack([np.empty((len(row), 0)), *columns])

    def columns(self, values: Values, rows: WarpedRows) -> list[Tensor]:
        sites = self.domain.space.shaped(values, rows.warped.sites) / values["range"]
        position = [tf.gather(axis, rows.inputs.site) for axis in tf.unstack(sites)]
        if ways := [values[name] * rows.times for name in self._velocities()]:
            position = self.domain.space.drifted_back(position, ways, values["range"])
        for number, name in enumerate(self.further):
            position.append(rows.given[:, number] * values[distance_name(name)] / values["range"])
        return position

    def shape(self, values: Values) -> list[Tensor]:
        return [self.smoothness.of(values)] if self.smoothness else []

    def table(self, *shape: Tensor) -> Tensor:
        return matern.table(shape[0], self.domain.space.geometry.dims, shape[1:])

    def _velocities(self) -> list[str]:
        return [f"velocity_{axis + 1}" for axis in range(self.domain.space.drifts * self.drifts)]


def distance_name(covariate: str) -> str:
    """Of the distance on the map that one unit of a `covariate` counts as."""
    return f"distance.{covariate}"


def with_distance_in(covariate: str, covariance: Covariance) -> Covariance:
    def extended(part: Component) -> Component:
        if isinstance(part, Space):
            return replace(part, further=(*part.further, covariate))
        return part

    return covariance.map(extended)

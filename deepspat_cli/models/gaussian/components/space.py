"""The correlation in warped space: exponential, or a Matern of fitted smoothness."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from deepspat_cli.backend import Tensor, tf
from deepspat_cli.covariance import matern
from deepspat_cli.covariance.kernel import Factor, Form
from deepspat_cli.models.gaussian.components.domain import RANGE, Domain
from deepspat_cli.models.gaussian.components.further import InSpace
from deepspat_cli.models.gaussian.components.inputs import WarpedRows
from deepspat_cli.training.parameters import Interval, Parameter, Values

SMOOTHNESS = Interval(0.05, 6.0)
"""Below, the process cannot be told from noise, nor above from an analytic one."""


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
class Space(InSpace):
    """M(|s - s' - velocity (t - t')| / range), after the warp and the anisotropy."""

    smoothness: Smoothness | None
    """None for the exponential."""
    drifts: bool

    @property
    def factor(self) -> Factor:
        dims, responses = self.dims, len(self.domain.suffixes)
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
        return parameters + self.further_parameters()

    def columns(self, values: Values, rows: WarpedRows) -> list[Tensor]:
        sites = self.domain.space.shaped(values, rows.warped.sites) / values["range"]
        position = [tf.gather(axis, rows.inputs.site) for axis in tf.unstack(sites)]
        if ways := [values[name] * rows.times for name in self._velocities()]:
            position = self.domain.space.drifted_back(position, ways, values["range"])
        return position + self.further_axes(values, rows, values["range"])

    def shape(self, values: Values) -> list[Tensor]:
        return [self.smoothness.of(values)] if self.smoothness else []

    def table(self, *shape: Tensor) -> Tensor:
        return matern.table(shape[0], self.domain.space.geometry.dims, shape[1:])

    def _velocities(self) -> list[str]:
        return [f"velocity_{axis + 1}" for axis in range(self.domain.space.drifts * self.drifts)]

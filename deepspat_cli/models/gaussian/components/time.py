"""The correlation in warped time."""

from __future__ import annotations

from dataclasses import dataclass

from deepspat_cli.backend import Tensor
from deepspat_cli.covariance.kernel import Factor, Form
from deepspat_cli.models.gaussian.components.component import Component
from deepspat_cli.models.gaussian.components.domain import RANGE
from deepspat_cli.models.gaussian.components.inputs import WarpedRows
from deepspat_cli.training.parameters import Parameter, Values


@dataclass(frozen=True)
class Time(Component):
    """exp(-|t - t'| / time_range)"""

    length: float
    """Of the record."""

    factor = Factor(Form.EXPONENTIAL, size=1)

    def parameters(self) -> list[Parameter]:
        return [Parameter("time_range", 0.3, RANGE, self.length)]

    def columns(self, values: Values, rows: WarpedRows) -> list[Tensor]:
        return [rows.times / values["time_range"]]

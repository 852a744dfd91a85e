"""Factors that depend on the time alone: memory, cycles, and the scale of each time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from deepspat_cli.backend import Tensor, tf
from deepspat_cli.covariance.kernel import Factor, Form
from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.models.gaussian.components.component import Component
from deepspat_cli.models.gaussian.components.domain import RANGE
from deepspat_cli.models.gaussian.components.inputs import WarpedRows
from deepspat_cli.models.gaussian.cycle import Cycle
from deepspat_cli.training.parameters import Interval, Parameter, Values

SCALE = "scale"


@dataclass(frozen=True)
class Time(Component):
    """exp(-|t - t'| / time_range)"""

    length: float
    """Of the record."""
    start: float = 0.3
    """The range's, in such lengths."""
    name: str = "time_range"
    interval: Interval = RANGE

    @property
    def factor(self) -> Factor:
        return Factor(Form.EXPONENTIAL, size=1, of_time=self.name)

    def parameters(self) -> list[Parameter]:
        return [Parameter(self.name, self.start, self.interval, self.length)]

    def columns(self, values: Values, rows: WarpedRows) -> list[Tensor]:
        return [rows.times / values[self.name]]


@dataclass(frozen=True)
class Periodic(Component):
    """The correlation of a random `cycle`."""

    cycle: Cycle

    @property
    def factor(self) -> Factor:
        return Factor(Form.DOT, size=2 * self.cycle.harmonics, of_time=repr(self.cycle))

    def parameters(self) -> list[Parameter]:
        return []

    def inputs(self, data: Dataset, row: Array, response: Array) -> Array:
        return self.cycle.waves(data.times[row]) * np.sqrt(self.cycle.shares)

    def columns(self, values: Values, rows: WarpedRows) -> list[Tensor]:
        return tf.unstack(rows.given, self.factor.size, axis=1)


class ScaleOfTime(Component):
    """The product of the two times' scales, which `time_scales.py` describes."""

    factor = Factor(Form.DOT, size=1, of_time=SCALE)

    def parameters(self) -> list[Parameter]:
        return []

    def columns(self, values: Values, rows: WarpedRows) -> list[Tensor]:
        return [rows.inputs.scale]

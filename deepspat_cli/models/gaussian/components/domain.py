"""What components are built from: the maps of space and time, and the scales of the data."""

from __future__ import annotations

from typing import NamedTuple

from deepspat_cli.backend import Tensor, tf
from deepspat_cli.data.dataset import Array, Dataset, Encoding
from deepspat_cli.models.gaussian.even_steps import EvenSteps
from deepspat_cli.models.gaussian.standard import Scales
from deepspat_cli.training.parameters import Interval, Parameter, Values
from deepspat_cli.warp.deformation import Deformation

RANGE = Interval(0.0, 1e4)
"""In lengths of the domain. Beyond, the correlation is one to rounding error."""
SMALL_VARIANCE = Interval(1e-9)
"""As a share of the data's variance. The floor is the accuracy of a table."""


class Domain(NamedTuple):
    space: Deformation
    """For its geometry and its linear maps. The process applies the layers that it keeps."""
    time: Deformation | None
    scales: Scales
    encoding: Encoding
    suffixes: list[str]
    """What each response adds to the name of a parameter."""
    step: float = 1.0
    """From one time of the data to the next, in lengths of the record."""
    lag: float = 1.0
    """Likewise between neighbouring rows. Memories start at a few of these."""
    even_steps: EvenSteps | None = None

    def clock(self, times: Array) -> Array:
        """`times` as the memory of a component counts them."""
        return self.even_steps.snapped(times) if self.even_steps else times

    def variances(
        self, name: str, start: float, interval: Interval = SMALL_VARIANCE
    ) -> list[Parameter]:
        """One for each response, which starts at this share of the response's variance."""
        return [
            Parameter(name + suffix, start, interval, spread**2, in_response_units=True)
            for suffix, spread in zip(self.suffixes, self.scales.values.spread, strict=True)
        ]

    def each(self, name: str, values: Values) -> Tensor:
        """[P]: a parameter of which each response has its own."""
        return tf.stack([values[name + suffix] for suffix in self.suffixes])

    def covariate(self, name: str, data: Dataset) -> Array:
        """As `Scales.covariate`."""
        return self.scales.covariate(name, data)

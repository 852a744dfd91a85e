"""The factors of a plain pattern: a correlation in unwarped space, and a variance."""

from __future__ import annotations

from dataclasses import dataclass

from deepspat_cli.backend import Tensor, tf
from deepspat_cli.covariance.kernel import Factor, Form
from deepspat_cli.models.gaussian.components.component import Component
from deepspat_cli.models.gaussian.components.domain import Domain
from deepspat_cli.models.gaussian.components.further import InSpace
from deepspat_cli.models.gaussian.components.inputs import WarpedRows
from deepspat_cli.training.parameters import Interval, Parameter, Values

PATTERN_RANGE = Interval(1e-3, 3.0)
"""In lengths of the domain. One pattern cannot tell a longer range from a larger variance."""


@dataclass(frozen=True)
class Unwarped(InSpace):
    """exp(-|s - s'| / range). The warp is the field's own, as one pattern could not bear it out."""

    name: str

    @property
    def factor(self) -> Factor:
        return Factor(Form.EXPONENTIAL, self.dims)

    def parameters(self) -> list[Parameter]:
        return [Parameter(self.name, 0.3, PATTERN_RANGE, self.domain.space.length)]

    def columns(self, values: Values, rows: WarpedRows) -> list[Tensor]:
        sites = rows.inputs.sites * self.domain.space.geometry.aspect[:, None] / values[self.name]
        position = [tf.gather(axis, rows.inputs.site) for axis in tf.unstack(sites)]
        return position + self.further_axes(values, rows, values[self.name])


@dataclass(frozen=True)
class Variance(Component):
    """That of each response. Between two responses it is zero."""

    domain: Domain
    name: str
    start: float

    @property
    def factor(self) -> Factor:
        return Factor(Form.DOT, size=len(self.domain.suffixes))

    def parameters(self) -> list[Parameter]:
        return self.domain.variances(self.name, self.start)

    def columns(self, values: Values, rows: WarpedRows) -> list[Tensor]:
        sd = tf.sqrt(self.domain.each(self.name, values))
        return tf.unstack(rows.by_response(tf.linalg.diag(sd)), self.factor.size, axis=1)

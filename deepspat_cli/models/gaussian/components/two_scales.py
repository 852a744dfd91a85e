"""A long-range part beside the Matern. `matern.table` has the formula."""

from __future__ import annotations

from deepspat_cli.backend import Tensor
from deepspat_cli.covariance.kernel import Factor
from deepspat_cli.covariance.matern import LONGEST_RATIO
from deepspat_cli.models.gaussian.components.component import Covariance
from deepspat_cli.models.gaussian.components.space import Space
from deepspat_cli.training.parameters import Interval, Parameter, Values

NESTING = [
    Parameter("long_range_share", 0.7, Interval(0.0, 1.0)),
    Parameter("long_range_ratio", 8.0, Interval(1.0, LONGEST_RATIO)),
]


class TwoScales(Space):
    """The two share one distance and one table, and so cost no more than one."""

    @property
    def factor(self) -> Factor:
        return super().factor._replace(shapes=1 + len(NESTING))

    def parameters(self) -> list[Parameter]:
        return super().parameters() + NESTING

    def shape(self, values: Values) -> list[Tensor]:
        return super().shape(values) + [values[parameter.name] for parameter in NESTING]


def with_two_scales(covariance: Covariance) -> Covariance:
    return covariance.map(lambda part: TwoScales(**vars(part)) if type(part) is Space else part)

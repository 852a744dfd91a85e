"""A process on the scale of a link, with the trend and the family's own among its parameters."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from deepspat_cli.backend import constant, on_the_host
from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.families import Family
from deepspat_cli.families.links import Logarithm
from deepspat_cli.families.student_t import robust_sd
from deepspat_cli.models.gaussian.checks import GREATEST_VARIANCE
from deepspat_cli.models.gaussian.mean.learnt import NOTHING, LearntTrend
from deepspat_cli.models.gaussian.options import GaussianOptions
from deepspat_cli.models.gaussian.process.process import Process
from deepspat_cli.models.gaussian.standard import Scales, Standard
from deepspat_cli.predictive.transform import Transform
from deepspat_cli.training.parameters import Interval, Parameter, Parameters, Values
from deepspat_cli.warp.options import Warp

VARIANCE = Interval(0.0, 1000.0)
"""On the scale of a log or a logit. Where a boundary parts presence from absence, the likelihood
grows with it for ever."""
SMOOTHNESS = Interval(0.1, 2.5)
"""Such data can hardly tell a smoother field from this one, whose sparse factor can break down."""


@dataclass(frozen=True)
class LatentProcess(Process):
    """Its `scales` take the link's scale to the standard one. The features use neither the trend
    nor the family's parameters."""

    family: Family
    of_family: list[Parameter]
    trend: list[str]
    has_nugget: bool

    @classmethod
    def beneath(
        cls, model: GaussianOptions, warp: Warp, data: Dataset, learnt: LearntTrend = NOTHING
    ) -> LatentProcess:
        family = model.law
        assert family
        seen = np.isfinite(data.values[:, 0])
        y, effort = data.values[seen, 0], data.efforts[seen]
        family = family.recording(y)
        given = model.init | model.fixed  # which are as the user knows them
        if not any(parameter.name in given for parameter in family.parameters(y, effort)):
            family = family.suited_to(y)
        if model.link == "softplus":
            family = family.softened(y, effort)
        scales = Scales.of(data)._replace(values=_standard(family, y, effort))
        plain = Process.of(model, warp, data, learnt, scales)
        return cls(
            **vars(plain),
            family=family,
            of_family=family.parameters(y, effort),
            trend=list(compress(plain.trend_names, ~plain.mean.is_penalised)),
            has_nugget=family.needs_a_nugget(data.efforts) and len(y) > 0,
        )

    def parameters(self) -> list[Parameter]:
        named = {parameter.name: parameter for parameter in super().parameters()}
        if not self.has_nugget:
            named["nugget"] = replace(named["nugget"], value=0.0, held=True)
        if not self.family.link.has_units:
            named["variance"] = replace(named["variance"], interval=VARIANCE)
        if "smoothness" in named:
            named["smoothness"] = replace(named["smoothness"], interval=SMOOTHNESS)
        return [*named.values(), *self.of_family, *(Parameter(name, 0.0) for name in self.trend)]

    def log_rates(self, transforms: Sequence[Transform]) -> Array:
        return self.scales.values.spread * isinstance(self.family.link, Logarithm)

    def family_values(self, values: Values) -> Values:
        """Those among all `values`, in the data's units."""
        return {each.name: each.unit * values[each.name] for each in self.of_family}

    @on_the_host()
    def penalty(self, parameters: Parameters, raw: Array) -> tuple[float, Array]:
        """With its gradient: none up to `Link.large_sd`, and then that of a normal prior as wide.

        The likelihood is often all but level from there to the greatest variance.
        """
        entry = parameters.names == "variance"
        if self.family.link.has_units or not entry.any():
            return 0.0, np.zeros(len(raw))
        variance = float(VARIANCE.constrain(constant(raw[entry][0])))
        sd = max(math.sqrt(variance), large := self.family.link.large_sd)
        excess = sd / large - 1
        return excess**2 / 2, entry * excess / (2 * sd * large) * VARIANCE.derivative(variance)

    def doubts(self, fitted: Values) -> Iterator[str]:
        """As `Family.doubts`, and of a variance that is large, but within every model's check."""
        yield from self.family.doubts(fitted)
        variance, link = fitted.get("variance", 0.0), self.family.link
        if not link.has_units and (2 * link.large_sd) ** 2 < variance <= GREATEST_VARIANCE:
            yield (
                f"`variance` is {variance:.3g}, and only its penalty keeps it from growing. That "
                "is usual where a sharp edge parts the zeros from the rest. The map can be sound, "
                "but do not interpret the variance or the trend."
            )

    def in_family(self, parameters: Parameters) -> Array:
        return np.isin(parameters.names, [each.name for each in self.of_family])

    def beyond_the_features(self, parameters: Parameters) -> Array:
        further = np.isin(parameters.names, self.trend) | self.in_family(parameters)
        return further | super().beyond_the_features(parameters)


def _standard(family: Family, y: Array, effort: Array) -> Standard:
    """Centred on the data, so that every coefficient of the trend starts at zero."""
    centre, spread = 0.0, 1.0
    if len(y) and family.link.has_units:
        centre, spread = float(np.median(y)), robust_sd(y)
    elif len(y):
        as_written = family.model_copy(update={"knee": None})  # the same under either link
        centre = float(as_written.to_link(y.sum(), effort.sum()))
    return Standard(np.array([centre]), np.array([spread]))

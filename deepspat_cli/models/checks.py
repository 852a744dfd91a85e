"""Checks of any model's parameters: those that a fit has pushed to where they mean little."""

from __future__ import annotations

import math
from collections.abc import Iterator

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.base import Finding
from deepspat_cli.training.parameters import Parameter, Parameters

NEAR = 0.01
"""Of an interval's width. The likelihood is flat there, so a fit stops short of the bound."""
NO_VARIANCE = 1e-5
"""As a share of the data's."""
RANGES = ("range", "time_range", "vertical_range")
"""Their upper bounds only keep them finite, and a long one has a check of its own."""
HARMLESS = ("long_range_share", "long_range_ratio", "site_variance")
"""At a bound these only say that a part of the model is not needed, or acts as a trend."""
OF_COMPONENTS = ("lasting_", "common_", "local_", "seasonal_", "cycle_", "varying_", "distance.")
"""The names that begin so are harmless too: a series may have no memory, or a pattern no sill."""


def at_bounds(
    parameters: Parameters, raw: Array, ignored: tuple[str, ...] = ()
) -> Iterator[Finding]:
    values = parameters.constrain(raw)
    for name, parameter in parameters.by_name.items():
        kind = name.partition(".")[0]
        if parameter.held or not parameter.reported or kind in RANGES + HARMLESS + ignored:
            continue
        if name.startswith(OF_COMPONENTS):
            continue
        value = float(values[name])
        if kind == "nugget" and value < NO_VARIANCE:
            yield Finding.sound(
                f"`{name}` is at its bound of zero, so predictions pass through the data. If the "
                "measurements have errors, give them in data.error_sd or model.fixed."
            )
        elif (bound := _bound_reached(parameter, value)) is not None:
            yield Finding.doubt(
                f"`{name}` is {value * parameter.unit:.3g}, at or near its bound of {bound:g}, so "
                f"neither it nor its standard error is an estimate. {_cause(kind, value < bound)}"
                "Hold it at a value that you believe, in model.fixed, and compare the scores."
            )


def _bound_reached(parameter: Parameter, value: float) -> float | None:
    low, high = parameter.interval.low, parameter.interval.high
    if math.isinf(high) or min(value - low, high - value) > NEAR * (high - low):
        return None
    return parameter.unit * (low if value - low < high - value else high)


def _cause(kind: str, at_top: bool) -> str:
    if kind == "smoothness":
        rough = "The field is hardly different from noise. "
        return "The field is as smooth as the model allows. " if at_top else rough
    return "One response may be a copy of another. " if kind == "partial_correlation" else ""

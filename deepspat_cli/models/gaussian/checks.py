"""What a Gaussian fit has to say of its warp, and of whether its parameters mean anything."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pandas as pd

from deepspat_cli.models.base import Finding
from deepspat_cli.models.gaussian.candidate import Candidate
from deepspat_cli.models.gaussian.process.parts import SITE_EFFECT
from deepspat_cli.models.gaussian.selection.holdouts import is_repeated
from deepspat_cli.predictive.paired import Statistic

FAR_BEYOND = 5.0
"""In lengths of the domain. The data then show only the start of the variogram, and no sill."""
GREATEST_VARIANCE = 100.0
"""Over the data's own."""
GREATEST_RELATIVE_ERROR = 2.0
"""Of a variance. Its 95% interval then spans a factor of a thousand."""
MEMORIES = {"common_time_range": "the common series", "local_time_range": "the local errors"}
NO_MEMORY = 0.55
"""In steps of time. Two times in a row then have a correlation under a sixth."""
PATTERN_RANGES = ("lasting_range", "seasonal_range")
NO_SILL = 2.0
"""In lengths of the domain, for those ranges."""


def of_unused_warp(details: dict[str, Any]) -> Iterator[Finding]:
    if "cost_of_unused_warp" not in details:
        return
    text = "The warp did not help, so the model is stationary"
    if details["cost_of_unused_warp"] is None:
        yield Finding.sound(f"{text}: the likelihood gave no support to any layer.")
        return
    cost = Statistic(**details["cost_of_unused_warp"])
    direction = "higher" if cost.value > 0 else "lower, which is too little to trust"
    yield Finding.sound(f"{text}: on left-out rows its CRPS was {cost.as_share()} {direction}.")


def of_parameters(leader: Candidate, table: pd.DataFrame) -> Iterator[Finding]:
    """With the `table` of parameters.parquet."""
    estimate, values = leader.estimate, leader.posterior.values
    known, table = estimate.parameters.by_name, table.set_index("name")
    long_ranges: list[str] = [
        name
        for name in ("range", "vertical_range", "time_range")
        if name in known and not known[name].held and float(values[name]) > FAR_BEYOND
    ]
    is_timed = estimate.process.time is not None and leader.solver.options.has_components
    is_drawn_often = is_timed and "time_range" not in long_ranges
    for name in long_ranges:
        length = (
            f"`{name}` is {table.at[name, 'estimate']:,.4g}, which is {float(values[name]):,.0f} "
            f"times the extent of the data ({known[name].unit:,.4g}). "
        )
        if name == "range" and is_drawn_often:
            yield Finding.sound(
                f"{length}The field of each time is much alike over the whole map, as a common "
                "series is. Go by its share of the variance, and not by `variance` or `range`."
            )
        else:
            yield Finding.doubt(length + _consequence(name, leader))
    yield from _of_components(leader)
    for suffix in estimate.process.suffixes:
        name = f"variance{suffix}"
        if known[name].held or "range" in long_ranges:
            continue
        value, error = table.loc[name, ["estimate", "std_error"]]
        if float(values[name]) > GREATEST_VARIANCE or not error < GREATEST_RELATIVE_ERROR * value:
            yield Finding.doubt(
                f"`{name}` is not identified by these data: it is {value:.3g}"
                + (f" ± {error:.3g}" if pd.notna(error) else ", with no standard error")
                + ". Do not interpret it or the range. Add covariates for any trend, or hold "
                "one of the two in model.fixed."
            )


def _of_components(leader: Candidate) -> Iterator[Finding]:
    """Ranges that are too short or too long to be estimates. Neither is a fault."""
    values, step = leader.posterior.values, leader.estimate.process.domain.step
    for name, parameter in leader.estimate.parameters.by_name.items():
        if parameter.held:
            continue
        if name in MEMORIES and float(values[name]) < NO_MEMORY * step:
            yield Finding.sound(
                f"There is hardly any memory from one time to the next in {MEMORIES[name]}, so "
                f"`{name}` says only that."
            )
        elif name in MEMORIES and float(values[name]) > 1:
            yield Finding.sound(
                f"The memory of {MEMORIES[name]} outlasts the record, so `{name}` says only that "
                "the change is a slow drift."
            )
        elif name.startswith(PATTERN_RANGES) and float(values[name]) > NO_SILL:
            yield Finding.sound(
                f"`{name}` is far longer than the map, so that pattern has no sill within it. Go "
                "by its component's share of the variance, and not by its own variance or range."
            )


def _cure_for_what_lasts(leader: Candidate) -> str:
    model = leader.solver.options
    if model.components == "auto" or "lasting" in model.listed_components:
        return ""
    if model.has_components:
        return " For a pattern that stays, add `lasting` to model.components."
    if SITE_EFFECT in leader.estimate.process.extensions or not is_repeated(leader.observations):
        return ""
    return " For lasting offsets of the stations, set `model.site_effect: fitted`."


def _consequence(name: str, leader: Candidate) -> str:
    encoding = leader.observations.data.encoding
    if name == "time_range":
        fact = "The field hardly changes in time, so do not interpret that range."
        return fact + _cure_for_what_lasts(leader)
    if name == "vertical_range":
        depth = encoding.coords[2]
        return f"The field hardly changes with {depth}, or does so only as a smooth trend."
    # A longitude would put a seam in the trend of a globe.
    terms = [name for name in encoding.coords[encoding.sphere :] if name not in encoding.covariates]
    cure = f"add {' or '.join(terms)} to data.covariates" if terms else "add covariates for it"
    return (
        "The variance, the range and the intercept are then not identified, and must not be "
        "interpreted, though predictions among the data can be sound. The usual cause is a trend: "
        f"{cure}, or hold the range in model.fixed."
    )

"""`model.components`, `model.period` and `model.varying`, made definite for some data."""

from __future__ import annotations

from typing import Any

from deepspat_cli.data.dataset import Dataset
from deepspat_cli.errors import InputError
from deepspat_cli.models.gaussian import periods
from deepspat_cli.models.gaussian.components.component import BuiltIn
from deepspat_cli.models.gaussian.options import GaussianOptions
from deepspat_cli.options import suggest

LEAST_TIMES = 4
"""With fewer, what lasts cannot be told from what passes."""


def resolved(model: GaussianOptions, data: Dataset, is_default: bool) -> dict[str, Any]:
    """Those keys, and `site_effect` where they decide it."""
    _check(model, data)
    is_timed = data.time is not None
    is_on = is_default and len(set(data.times.tolist())) >= LEAST_TIMES
    components = model.components or ("auto" if is_on or model.periods else "none")
    keys: dict[str, Any] = {
        "components": components if is_timed or model.additions else "none",
        "period": _periods(model, data, components == "auto" and is_timed) or "none",
        "varying": model.varying or ("auto" if is_on and components == "auto" else "none"),
    }
    if model.site_effect is None and model.has_components and model.additions:
        keys["site_effect"] = "fitted" if "lasting" in model.listed_components else "none"
    elif model.site_effect is None and keys["components"] == "auto":
        keys["site_effect"] = "auto"
    return keys


def _periods(model: GaussianOptions, data: Dataset, is_auto: bool) -> list[float]:
    is_listed = "seasonal" in model.listed_components
    if model.periods:
        if not (is_auto or is_listed):
            raise InputError(
                "model.period is for the component `seasonal`; add that to model.components, or "
                "remove the period"
            )
        periods.check(model.periods, data)
        return sorted(set(model.periods), reverse=True)
    found = periods.automatic(data) if model.period != "none" and (is_auto or is_listed) else []
    if is_listed and not found:
        raise InputError(
            "model.components has `seasonal`, but no period is stated, and the record shows none "
            f"{periods.LEAST_CYCLES:g} times over; set model.period, or remove the component"
        )
    return found


def _check(model: GaussianOptions, data: Dataset) -> None:
    named = [each.type for each in model.additions if isinstance(each, BuiltIn)]
    needs = [f"`{name}` in model.components" for name in named if name != "field"]
    for what in [*needs, *(["model.period"] if model.periods else [])]:
        if data.time is None:
            raise InputError(f"{what} needs data through time; set data.time, or remove it")
    for name in model.listed_varying:
        if name in data.encoding.levels:
            raise InputError(
                f"model.varying has '{name}', which holds categories; only the coefficient of a "
                "number can vary, so remove it from model.varying"
            )
        if name not in (known := data.encoding.covariates):
            raise InputError(
                f"model.varying has '{name}', which is not in data.covariates; add it there"
                + (f", or {suggest(name, known)}" if known else "")
            )

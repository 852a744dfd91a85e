"""The spec and the rows of each of a hurdle's two parts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from deepspat_cli.data.dataset import Dataset, Encoding
from deepspat_cli.errors import InputError
from deepspat_cli.models.gaussian.candidate import within
from deepspat_cli.models.gaussian.options import HURDLES, GaussianOptions

PRESENCE, AMOUNT = PARTS = ("presence", "amount")
FOR_THE_AMOUNT_ONLY = {"link", "totals"}


def model_of(part: str, hurdle: GaussianOptions) -> GaussianOptions:
    left_out = FOR_THE_AMOUNT_ONLY if part == PRESENCE else set()
    keys = hurdle.model_dump(mode="json", exclude_none=True, exclude=left_out)
    keys["family"] = "binomial" if part == PRESENCE else HURDLES[str(hurdle.family)]
    for section in ("init", "fixed"):
        keys[section] = values_of(part, keys[section], f"model.{section}")
    return hurdle.model_validate(keys)


def values_of(part: str, values: Mapping[str, float], section: str) -> dict[str, Any]:
    """Its own among the parameters' `values` in a `section` of the spec, without their prefix."""
    for name in values:
        if name.partition(".")[0] not in PARTS or "." not in name:
            raise InputError(
                f"{section}: a hurdle has two fields, so say whose '{name}' is meant, as in "
                f"'{AMOUNT}.{name}'; the other prefix is '{PRESENCE}.'"
            )
    return within(part, dict[str, Any](values))


def encoding_of(part: str, encoding: Encoding) -> Encoding:
    """An exposure scales the amount alone."""
    return encoding.model_copy(update={"effort": None}) if part == PRESENCE else encoding


def targets_of(part: str, rows: Dataset) -> Dataset:
    """All the `rows`, as the part predicts at them."""
    if part == AMOUNT:
        return rows
    values = (rows.values > 0).astype(float)
    return replace(rows, encoding=encoding_of(part, rows.encoding), values=values, effort=None)


def observations_of(part: str, data: Dataset) -> Dataset:
    """The rows that tell of it."""
    return targets_of(part, data) if part == PRESENCE else data.take(data.values[:, 0] > 0)

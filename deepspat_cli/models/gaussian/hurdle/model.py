"""What a `Model` does, for a hurdle: the same for each part in turn."""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from deepspat_cli.data.dataset import Dataset, Encoding
from deepspat_cli.models.base import Columns, Fitted, Plan, Truth
from deepspat_cli.models.gaussian.candidate import within
from deepspat_cli.models.gaussian.fitted import FittedGaussian
from deepspat_cli.models.gaussian.hurdle import parts, refusals
from deepspat_cli.models.gaussian.hurdle.fitted import FittedHurdle
from deepspat_cli.models.gaussian.hurdle.parts import PARTS
from deepspat_cli.models.gaussian.laplace.refusals import check_keys
from deepspat_cli.models.gaussian.options import GaussianOptions
from deepspat_cli.training.trainer import Trainer
from deepspat_cli.warp.options import Warp


def plan(hurdle: GaussianOptions, data: Dataset, warp: Warp) -> Plan:
    """The parts' defaults differ, so the hurdle's own keys stay as they were given."""
    plans = _plans(hurdle, data, warp)
    presence, amount = plans.values()
    told = " ".join(f"{part.capitalize()}: {each.description}." for part, each in plans.items())
    return presence._replace(
        model=hurdle,
        description=f"{hurdle.family} family. {told}",
        memory=presence.memory + amount.memory,
        device_memory=presence.device_memory + amount.device_memory,
    )


def fit(hurdle: GaussianOptions, data: Dataset, warp: Warp, trainer: Trainer, seed: int) -> Fitted:
    each = []
    for part, planned in _plans(hurdle, data, warp).items():
        with trainer.prefixing(f"{part} "):
            rows = parts.observations_of(part, data)
            each.append(planned.model.fit(rows, planned.warp, trainer, seed))
    return _together(hurdle, data, each)


def restore(
    hurdle: GaussianOptions,
    encoding: Encoding,
    warp: Warp,
    arrays: Columns,
    details: dict[str, Any],
) -> Fitted:
    each = [
        hurdle.model_validate(details[part]["keys"]).restore(
            parts.encoding_of(part, encoding), warp, within(part, arrays), details[part]
        )
        for part in PARTS
    ]
    return _together(hurdle, Dataset.from_arrays(encoding, arrays), each)


def assume(
    hurdle: GaussianOptions, rows: Dataset, warp: Warp, truth: Truth, rng: np.random.Generator
) -> Fitted:
    check_keys(hurdle, rows)
    each = []
    for part in PARTS:
        model, targets = parts.model_of(part, hurdle), parts.targets_of(part, rows)
        values = parts.values_of(part, truth.parameters, "simulate.parameters")
        with refusals.naming(part, rows):
            each.append(model.assume(targets, warp, truth._replace(parameters=values), rng))
    return _together(hurdle, rows, each)


def _plans(hurdle: GaussianOptions, data: Dataset, warp: Warp) -> dict[str, Plan]:
    refusals.check_values(hurdle, data)
    refusals.check_both_kinds(hurdle, data)
    plans = {}
    for part in PARTS:
        model = parts.model_of(part, hurdle)
        with refusals.naming(part, data):
            plans[part] = model.plan(parts.observations_of(part, data), warp)
    return plans


def _together(hurdle: GaussianOptions, data: Dataset, each: list[Fitted]) -> FittedHurdle:
    return FittedHurdle(hurdle, data, *cast(list[FittedGaussian], each))

"""The data that a hurdle cannot take, and the levels of a factor that one part cannot learn."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from deepspat_cli.data.cells import counted
from deepspat_cli.data.dataset import Dataset
from deepspat_cli.errors import InputError
from deepspat_cli.models.gaussian.hurdle.parts import PRESENCE
from deepspat_cli.models.gaussian.laplace import refusals
from deepspat_cli.models.gaussian.options import HURDLES, GaussianOptions

LEAST_POSITIVE = 10
"""Values, from which to fit a mean, a dispersion and a field."""


class UniformLevel(NamedTuple):
    """A level of a factor at which every value is zero, or none is."""

    factor: str
    level: str
    is_zero: bool

    def told(self, response: str) -> str:
        state = "zero" if self.is_zero else "positive"
        return (
            f"'{response}' is {state} in every fitted row at which '{self.factor}' is {self.level}"
        )


def check_values(hurdle: GaussianOptions, data: Dataset) -> None:
    """A hurdle rules out what its amount does, except for zero."""
    assert hurdle.law
    refusals.check_keys(hurdle, data)
    by_its_name = hurdle.law.model_copy(update={"type": hurdle.family})
    without_zeros = replace(data, values=np.where(data.values == 0, 1.0, data.values))
    refusals.check_values(by_its_name, without_zeros)


def check_both_kinds(hurdle: GaussianOptions, data: Dataset) -> None:
    """Of the rows to fit."""
    name, positive = data.encoding.responses[0], int(np.sum(data.values > 0))
    if positive == len(data):
        raise InputError(
            f"'{name}' is positive in every row that is fitted, so a hurdle has no absence to "
            f"learn from; set model.family to {HURDLES[str(hurdle.family)]}, or add the zeros"
        )
    if positive < LEAST_POSITIVE:
        cure = "add data, or map presence alone as 0 and 1 with `model.family: binomial`"
        raise InputError(
            f"'{name}' has {counted(positive, 'positive value')} among the rows that are fitted, "
            f"and model.family: {hurdle.family} needs at least {LEAST_POSITIVE} for the amount; "
            + (cure if positive else "check data.response and data.select")
        )


def uniform_levels(data: Dataset) -> Iterator[UniformLevel]:
    for factor in data.encoding.factors:
        for level, rows in data.rows_of_levels(factor).items():
            if len(kinds := np.unique(data.values[rows] == 0)) == 1:
                yield UniformLevel(factor, level, bool(kinds[0]))


@contextlib.contextmanager
def naming(part: str, data: Dataset) -> Iterator[None]:
    """Say which part has refused the spec or the `data`, or else which level made it do so."""
    try:
        yield
    except InputError as fault:
        for each in uniform_levels(data):
            is_named = f"'{each.factor}'" in str(fault) or f"'{each.factor}." in str(fault)
            if is_named and (each.is_zero or part == PRESENCE):
                raise InputError(
                    f"{each.told(data.encoding.responses[0])}, so that level's effect on the "
                    "presence would be infinite. Merge it with another, or leave its rows out "
                    "with data.select. With four levels or more, `model.trend: linear` shrinks "
                    "their effects, which keeps them finite"
                ) from None
        subject = "presence" if part == PRESENCE else "amount, which has only the positive values"
        raise InputError(f"for the hurdle's {subject}: {fault}") from None

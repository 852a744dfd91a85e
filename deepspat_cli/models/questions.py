"""What may be asked of a fitted model beyond its usual predictions."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli.data.dataset import Array, Dataset, Encoding
from deepspat_cli.errors import InputError
from deepspat_cli.options import suggest
from deepspat_cli.predictive.law import INTERVAL, Law
from deepspat_cli.predictive.time_means import TimeMeans

Columns = dict[str, Array]


class Contrast(NamedTuple):
    """Two values of a covariate, as they are written. Results are for the second."""

    covariate: str
    values: tuple[str, str]

    def terms(self, encoding: Encoding) -> list[Array]:
        """The covariate's design columns at each value."""
        return [self._terms(value, encoding) for value in self.values]

    def first(self, rows: Dataset) -> Dataset:
        return rows.with_covariate(self.covariate, self.terms(rows.encoding)[0])

    def second(self, rows: Dataset) -> Dataset:
        return rows.with_covariate(self.covariate, self.terms(rows.encoding)[1])

    def _terms(self, value: str, encoding: Encoding) -> Array:
        subject = f"--contrast {self.covariate}: '{value}'"
        if levels := encoding.levels.get(self.covariate):
            if value not in levels:
                raise InputError(f"{subject} is none of its levels; {suggest(value, levels)}")
            return np.eye(len(levels))[levels.index(value), 1:]
        if not math.isfinite(number := pd.to_numeric(value, errors="coerce")):
            raise InputError(f"{subject} is no number; write them as in year=1950,2020")
        return np.array([float(number)])


class Wanted(NamedTuple):
    """The columns of a prediction table that are there only on request."""

    cross_covariance: bool = False
    quantiles: Sequence[float] = ()
    exceed: Sequence[float] = ()
    contrast: Contrast | None = None

    def columns(self, law: Law, responses: Sequence[str]) -> Columns:
        found, moments = {}, law.moments()
        if self.cross_covariance:
            for q, name in enumerate(responses):
                found[f"covariance_{name}"] = moments.covariance[:, :, q]
        for level in self.quantiles:
            found[_quantile_name(level)] = law.quantile(level)
        for value in self.exceed:
            found[f"p_above_{value:.15g}"] = law.exceedance(value)
        return found


class OverTime(NamedTuple):
    """What is wanted of means over time."""

    quantiles: Sequence[float] = ()
    exceed: Sequence[float] = ()
    """Values, for each of which to count the times above it."""
    of_areas: bool = False
    """Whether a group's rows at one time are an area's cells, and not one station's reading."""
    draws: int | None = None
    """Behind the sd and the limits. Left out, there are fewer for more rows."""

    def columns(self, means: TimeMeans) -> Columns:
        levels = dict(zip(("lower", "upper"), INTERVAL, strict=True))
        levels |= {_quantile_name(level): level for level in self.quantiles}
        # Hazen's rule gives back a law's own quantiles from draws at its even ones.
        quantiles = np.quantile(means.draws, list(levels.values()), axis=0, method="hazen")
        columns = {"mean": means.mean, "sd": means.sd} | dict(zip(levels, quantiles, strict=True))
        for number, value in enumerate(self.exceed):
            name = f"count_above_{value:.15g}"
            lower, upper = np.quantile(means.counts[number], INTERVAL, 0, method="inverted_cdf")
            columns[name] = means.expected_counts[number]
            columns |= {f"{name}_lower": lower, f"{name}_upper": upper}
        return columns


def _quantile_name(level: float) -> str:
    return f"q_{level:.15g}"


class Risks(ABC):
    """What a model of extremes says of rare events. Every result has `_lower` and `_upper` too."""

    @property
    @abstractmethod
    def is_known_everywhere(self) -> bool:
        """Whether its levels are known between the sites."""

    @abstractmethod
    def check(self, wanted: Wanted, of_areas: bool) -> None:
        """Refuse what cannot be answered, and say what an answer will assume."""

    @abstractmethod
    def of_area(self, rows: Dataset, shares: Array, wanted: Wanted) -> Columns:
        """[1] each: the return levels of the mean over `rows`, whose `shares` sum to one, their
        reduction factors, and whatever else is `wanted` of that mean."""

    @abstractmethod
    def joint(self, points: Array, periods: Sequence[float]) -> pd.DataFrame:
        """For each period and each k: how often k or more `points` pass their level at once."""

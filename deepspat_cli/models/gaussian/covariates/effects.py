"""How the predicted mean changes with each covariate: its partial dependence (Friedman, 2001).

A sample of the rows is given each value of the covariate in turn. They keep their other covariates
and their field. The interval is for the change from the rows as they are, so it has no error in the
overall level, and it is narrowest where the curve crosses its average.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtri

from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.models.base import Columns
from deepspat_cli.models.gaussian.candidate import Candidate
from deepspat_cli.models.gaussian.process.parts import FOREST
from deepspat_cli.models.gaussian.selection.judge import Judge, Outlook
from deepspat_cli.predictive.law import INTERVAL

ROWS = 80
VALUES = 25
"""Of a covariate, at which its effect is given."""
LEVELS = np.linspace(0.01, 0.99, 99)
STEP, LONGEST_STEP = 0.05, 4.0
"""On the standard scale: for a slope, and to a limit."""


def table(judge: Judge, candidates: Sequence[Candidate], weights: Array) -> pd.DataFrame:
    """effects.parquet, of the blend with these `weights`."""
    data = candidates[0].observations.data
    rows = sample_of(data)
    pairs = [(candidate, candidate.outlook(rows)) for candidate in candidates]

    def columns_at(changed: Dataset) -> Columns:
        return blended([Curve(judge, *pair, rows, changed) for pair in pairs], weights)

    return tabulated(data, rows, columns_at)


def sample_of(data: Dataset) -> Dataset:
    by_value = np.argsort(data.values[:, 0], kind="stable")
    return data.take(by_value[((np.arange(ROWS) + 0.5) * len(data) / ROWS).astype(int)])


def tabulated(
    data: Dataset, rows: Dataset, columns_at: Callable[[Dataset], Columns]
) -> pd.DataFrame:
    """columns_at: [V, P] each, given the sample of `rows` once for each value of a covariate."""
    tables = []
    for name in data.encoding.covariates:
        labels, terms = _settings(data, name)
        changed = rows.take(np.tile(np.arange(ROWS), len(terms)))
        changed = changed.with_covariate(name, np.repeat(terms, ROWS, axis=0))
        columns = columns_at(changed)
        for p, response in enumerate(data.encoding.responses):
            its_own = {key: column[:, p] for key, column in columns.items()}
            keys = {"response": response, "covariate": name}
            tables.append(pd.DataFrame(keys | labels | its_own))
    order = ["response", "covariate", "value", "level", "mean", "lower", "upper"]
    return pd.concat(tables, ignore_index=True).filter(order)


def _settings(data: Dataset, name: str) -> tuple[dict, Array]:
    """The columns that label the V values of a covariate, and its terms [V, k] at them."""
    if levels := data.encoding.levels.get(name):
        return {"value": np.nan, "level": levels}, np.eye(len(levels))[:, 1:]
    column = data.numeric_covariates()[name]
    if len(values := np.unique(column)) > VALUES:  # closer where the data are
        quantiles = np.quantile(column, LEVELS)
        along = LEVELS + (quantiles - quantiles[0]) / (np.ptp(quantiles) or 1.0)
        values = np.unique(np.interp(np.linspace(along[0], along[-1], VALUES), along, quantiles))
    return {"value": values}, values[:, None]


@dataclass(frozen=True)
class Curve:
    """Of one candidate. Its arrays are [V, P]."""

    judge: Judge
    candidate: Candidate
    outlook: Outlook
    """At the `rows`."""
    rows: Dataset
    changed: Dataset
    """Those once for each value."""
    factor: Array | float = 1.0
    """[V, n, P]: on each row's mean."""

    @cached_property
    def mean(self) -> Array:
        return self.of_rows.mean(axis=1)

    @cached_property
    def variance(self) -> Array:
        """By the delta method, from that of the coefficients and of any forest."""
        gradient = np.mean(self._slopes[..., None] * self._change, axis=1)
        variance = np.sum(gradient @ self.candidate.estimate.trend.covariance * gradient, axis=-1)
        return variance + self._variance_of_the_forest()

    def moved(self, by: Array) -> Array:
        """About `by` from the mean. The move is on the standard scale, and so keeps to bounds."""
        step = by / self._slopes.mean(axis=1).clip(np.finfo(float).tiny ** 0.5)
        return self._means(step.clip(-LONGEST_STEP, LONGEST_STEP)[:, None]).mean(axis=1)

    @cached_property
    def _change(self) -> Array:
        """[V, n, P, Q]: in the design."""
        process = self.candidate.estimate.process
        before, after = (process.everywhere(rows).design for rows in (self.rows, self.changed))
        shape = (*self.rows.values.shape, before.shape[1])
        return after.reshape(-1, *shape) - before.reshape(shape)

    @cached_property
    def of_rows(self) -> Array:
        return self._means(0.0)

    @cached_property
    def _slopes(self) -> Array:
        """[V, n, P]: of the data's scale against the standard one."""
        return (self._means(STEP) - self.of_rows) / STEP

    def _means(self, step: Array | float) -> Array:
        """[V, n, P]: for a unit of effort, with a `step` added on the standard scale."""
        shift = self._change @ self.candidate.estimate.trend.beta + step
        index = np.tile(np.arange(len(self.rows)), len(shift))
        plug_in, wider = (
            moments.take(index)._replace(mean=(moments.mean + shift).reshape(len(index), -1))
            for moments in (self.outlook.plug_in, self.outlook.wider)
        )
        outlook, ones = self.outlook._replace(plug_in=plug_in, wider=wider), np.ones(len(index))
        means = self.judge.law([outlook], ones[None], ones).moments().mean
        return self.factor * means.reshape(shift.shape)

    def _variance_of_the_forest(self) -> Array | float:
        """Groves of half the sites differ as much as forests of whole new samples would, but for
        the noise of their few trees (Sexton and Laake, 2009)."""
        process, beta = self.candidate.estimate.process, self.candidate.estimate.trend.beta
        if not (FOREST in process.extensions and (forest := process.learnt.forest)):
            return 0.0
        before, after = map(forest.of_each_tree, (self.rows, self.changed))
        weights = beta.reshape(len(process.suffixes), -1)[
            :, np.isin(process.mean.names, forest.names)
        ]
        change = (after.reshape(-1, *before.shape) - before) @ weights.T  # [V, n, G, T, P]
        curves = np.mean(self._slopes[:, :, None, None] * change, axis=1)
        noise = curves.var(axis=2, ddof=1).mean(axis=1) / curves.shape[2]
        return (curves.mean(axis=2).var(axis=1) - noise).clip(0)


def blended(curves: Sequence[Curve], weights: Array) -> dict[str, Array]:
    """The candidates' disagreement adds to the variance."""

    def average(each: list[Array]) -> Array:
        return np.tensordot(weights, each, 1)

    mean = average([curve.mean for curve in curves])
    apart = [curve.mean - mean - np.mean(curve.mean - mean, axis=0) for curve in curves]
    sd = np.sqrt(average([each.variance + gap**2 for each, gap in zip(curves, apart, strict=True)]))
    lower, upper = (average([each.moved(z * sd) for each in curves]) for z in ndtri(INTERVAL))
    return {"mean": mean, "lower": lower, "upper": upper}

"""Regressions with no field: the line alone, which any model should beat, and left-out rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array, groups
from deepspat_cli.models.gaussian.mean.term import Linear, ShrunkLinear
from deepspat_cli.models.gaussian.observations import Observations

MOST_LEVERAGE = 0.9


class Regression(NamedTuple):
    """At its best coefficients."""

    design: Array  # [N, Q]
    penalty: Array  # [Q]
    beta: Array  # [Q]
    score: Array
    """[N]: the slope of each row's log-likelihood in its linear predictor."""
    weight: Array
    """[N]: minus the second derivative."""

    @classmethod
    def least_squares(cls, design: Array, penalty: Array, values: Array) -> Regression:
        beta = _inverse(design.T @ design + np.diag(penalty)) @ (values @ design)
        return cls(design, penalty, beta, values - design @ beta, np.ones(len(values)))

    def left_out(self, rows: Array, fold: Array | None) -> Array:
        """The linear predictor at some `rows`, after a Newton step to the fit without each of them
        or without its whole `fold` [N]."""
        fitted = self.design[rows] @ self.beta
        if fold is None:
            variance = self.variances(rows)
            leverage = (self.weight[rows] * variance).clip(0, MOST_LEVERAGE)
            return fitted - variance * self.score[rows] / (1 - leverage)
        members, whole = groups(fold), self._information(slice(None)) + np.diag(self.penalty)
        for number, places in groups(fold[rows]).items():
            lost = members[number]
            step = _inverse(whole - self._information(lost)) @ (
                self.score[lost] @ self.design[lost]
            )
            fitted[places] -= self.design[rows[places]] @ step
        return fitted

    def variances(self, rows: Array) -> Array:
        """Of the linear predictor at some `rows`."""
        covariance = _inverse(self._information(slice(None)) + np.diag(self.penalty))
        return np.sum(self.design[rows] @ covariance * self.design[rows], axis=1)

    def _information(self, rows: Array | slice) -> Array:
        return self.design[rows].T * self.weight[rows] @ self.design[rows]


class LineAlone(NamedTuple):
    regression: Regression
    mean: Callable[[Array, Array], Array]
    """From a linear predictor and an effort."""

    def at(self, new: Observations) -> Array:
        """[N]: the mean."""
        design, _ = line_of(new)
        return self.mean(design @ self.regression.beta, new.data.efforts[new.row])


def line_of(observations: Observations) -> tuple[Array, Array]:
    """The design and the penalty. A line that is shrunk may explain all of the data's variance."""
    mean, penalty = observations.mean, np.zeros(len(observations.mean.is_penalised))
    for term in mean.terms:
        if isinstance(term, ShrunkLinear):
            penalty[mean.columns_of(Linear)] = np.tile(
                1 / (term.shares + term.least), mean.responses
            )
    columns = mean.columns_of(Linear)[observations.terms] | ~observations.is_penalised
    return observations.design[:, columns], penalty[observations.terms][columns]


def _inverse(information: Array) -> Array:
    """A coefficient of which nothing is known stays where it is."""
    scale = 1 / np.sqrt(information.diagonal().clip(1e-6))
    return (
        scale[:, None] * np.linalg.pinv(scale[:, None] * information * scale, 1e-11, True) * scale
    )

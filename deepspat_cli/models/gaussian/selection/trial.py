"""Some candidates on one holdout: the weights and the calibration that it gives them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.process.process import Process
from deepspat_cli.models.gaussian.selection import stacking
from deepspat_cli.models.gaussian.selection.holdouts import Holdout
from deepspat_cli.models.gaussian.selection.judge import Judge, Outlook
from deepspat_cli.models.gaussian.selection.left_out import Predictions
from deepspat_cli.predictive.law import Law, Moments
from deepspat_cli.predictive.scores import Observed
from deepspat_cli.predictive.transform import Transform
from deepspat_cli.training.parameters import Values

LEAST_ROWS = 20
"""Of a response, to be calibrated on. With fewer, one miss is over 5% of them."""


class Entry(NamedTuple):
    """What one candidate predicts for the rows of a holdout."""

    predictions: Predictions
    transforms: Sequence[Transform]
    process: Process
    values: Values
    handicap: float = 0.0
    noise_share: float = 0.0
    """Of its predictive variance."""


@dataclass(frozen=True)
class Trial:
    judge: Judge
    holdout: Holdout
    observations: Observations
    entries: Sequence[Entry]
    seed: int

    @cached_property
    def responses(self) -> dict[int, Array]:
        """For each, a mask of its rows in the holdout."""
        response = self.observations.response[self.holdout.rows]
        return {int(each): response == each for each in np.unique(response)}

    @property
    def alone(self) -> Array:
        """[K, K]: the weights that pick each entry."""
        return np.eye(len(self.entries))

    @cached_property
    def weights(self) -> Array:
        """[K]"""
        if len(self.entries) == 1:
            return np.ones(1)
        handicaps = np.array([entry.handicap for entry in self.entries])
        noise_share = min(entry.noise_share for entry in self.entries)
        return stacking.weights(self._losses, handicaps, self.seed, noise_share)

    def mean_losses(self) -> Array:
        """[K]: of each entry alone."""
        pure = stacking.tried(len(self.entries)).argmax(axis=0)
        return np.mean([response.each[pure].mean(axis=1) for response in self._losses], axis=0)

    def calibration(self) -> Array:
        """[P]"""
        factors = np.ones(len(self.observations.transforms))
        for response, rows in self.responses.items():
            if rows.sum() >= LEAST_ROWS:
                law_with = partial(self.law, response, self.weights)
                factors[response] = self.judge.calibration(law_with, self.observed(response))
        return factors

    def law(self, response: int, weights: Array, factor: float = 1.0) -> Law:
        """At one response's rows: the blend with `weights` [K], and a `factor` on variances."""
        rows, outlooks = self.responses[response], []
        used = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
        for entry in (self.entries[number] for number in used):
            mean, variance, known = (part[rows, None] for part in entry.predictions)
            plug_in = Moments(mean, known[:, None], noise=np.zeros_like(mean))
            wider = plug_in._replace(covariance=factor * variance[:, None])
            transforms = [entry.transforms[response]]
            outlooks.append(Outlook(plug_in, wider, transforms, entry.process, entry.values))
        by_row = np.repeat(weights[used, None], rows.sum(), axis=1)
        return self.judge.law(outlooks, by_row, self.effort(response))

    def rows(self, response: int) -> Array:
        """Those of the holdout, among the observations."""
        return self.holdout.rows[self.responses[response]]

    def effort(self, response: int) -> Array:
        return self.observations.data.efforts[self.observations.row[self.rows(response)]]

    def observed(self, response: int) -> Observed:
        rows, known = self.rows(response), self.observations
        return Observed(known.measured[rows, None], known.censoring[rows, None])

    @cached_property
    def _losses(self) -> list[stacking.Losses]:
        rows, fold = self.holdout.rows, self.holdout.fold
        group = np.arange(len(rows)) if fold is None else fold[rows]
        tried, losses = stacking.tried(len(self.entries)), []
        for response, mask in self.responses.items():
            each = self.judge.losses(partial(self.law, response), tried, self.observed(response))
            losses.append(stacking.Losses(each, group[mask]))
        return losses

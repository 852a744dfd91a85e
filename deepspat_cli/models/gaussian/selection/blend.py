"""How candidates are mixed and widened, by a new row's distance from the nearest site."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.selection import calibration, stacking
from deepspat_cli.models.gaussian.selection.holdouts import Holdout
from deepspat_cli.models.gaussian.selection.left_out import Predictions
from deepspat_cli.predictive.law import Law, Moments
from deepspat_cli.predictive.mixture import mixture
from deepspat_cli.predictive.scores import Observed
from deepspat_cli.predictive.transform import Transform
from deepspat_cli.predictive.transformed import widened

LEAST_ROWS = 20
"""Of a response, to be calibrated on. With fewer, one miss is over 5% of them."""


class Judged(Protocol):
    """What a blend needs of the candidates' trial on one holdout."""

    @property
    def holdout(self) -> Holdout: ...

    @property
    def weights(self) -> Array: ...

    def calibration(self) -> Array: ...


class Blend(NamedTuple):
    """At each of J distances, and linear between them."""

    distances: Array  # [J]
    weights: Array  # [J, K]
    calibration: Array
    """[J, P]: the factor on the whole predictive variance, noise and all."""

    @classmethod
    def of_one(cls, responses: int, calibration: float = 1.0) -> Blend:
        return cls(np.zeros(1), np.ones((1, 1)), np.full((1, responses), calibration))

    @classmethod
    def of(cls, trials: Sequence[Judged]) -> Blend:
        distances, weights, factors = [], [], []
        for trial in trials:
            reach = [distance for distance in trial.holdout.reach if np.isfinite(distance)]
            distances += reach
            weights += [trial.weights] * len(reach)
            factors += [trial.calibration()] * len(reach)
        return cls(np.array(distances), np.array(weights), np.array(factors))

    def at(self, distances: Array) -> tuple[Array, Array]:
        """The weights [K, N] and the factors [N, P], for new rows at these `distances`."""
        weights, factors = (
            np.array([np.interp(distances, self.distances, column) for column in table.T])
            for table in (self.weights, self.calibration)
        )
        return weights, factors.T


class Entry(NamedTuple):
    """What one candidate predicts for the rows of a holdout."""

    predictions: Predictions
    transforms: Sequence[Transform]
    handicap: float
    """The share by which its left-out CRPS is taken to flatter it."""
    noise_share: float = 0.0
    """Of its predictive variance."""


@dataclass
class Trial:
    """The candidates on one holdout, and the weights that it gives them."""

    holdout: Holdout
    observations: Observations
    entries: Sequence[Entry]
    seed: int

    def __post_init__(self) -> None:
        rows, fold = self.holdout.rows, self.holdout.fold
        group = np.arange(len(rows)) if fold is None else fold[rows]
        self.losses = [
            stacking.Losses.of(self._laws(response, own), self.observed(own), group[own])
            for response, own in self.responses()
        ]
        handicaps = np.array([entry.handicap for entry in self.entries])
        noise_share = min(entry.noise_share for entry in self.entries)
        self.weights = stacking.weights(self.losses, handicaps, self.seed, noise_share)

    def ratios(self, candidate: int) -> tuple[float, float]:
        """The RMSPE and the CRPS of one `candidate`, over those of the first."""
        alone = np.eye(len(self.entries))
        each = [
            np.divide(own.scores(alone[candidate]), own.scores(alone[0])) for own in self.losses
        ]
        rmspe, crps = np.mean(each, axis=0).tolist()
        return rmspe, crps

    def calibration(self) -> Array:
        """[P]"""
        factors = np.ones(len(self.observations.transforms))
        for response, own in self.responses():
            if own.sum() >= LEAST_ROWS:
                factors[response] = self._calibration(response, own)
        return factors

    def _calibration(self, response: int, own: Array) -> float:
        return calibration.of_law(
            partial(self.law, response, own, self.weights), self.observed(own)
        )

    def law(self, response: int, own: Array, weights: Array, factor: float) -> Law:
        """At the rows `own`: the mixture with `weights` [K], and a `factor` on variances."""
        by_row = np.repeat(weights[:, None], own.sum(), axis=1)
        return mixture(self._laws(response, own, factor), by_row)

    def responses(self) -> Iterator[tuple[int, Array]]:
        """Each response, and a mask of its rows in the holdout."""
        response = self.observations.response[self.holdout.rows]
        return ((int(own), response == own) for own in np.unique(response))

    def _laws(self, response: int, own: Array, factor: float = 1.0) -> list[Law]:
        laws = []
        for entry in self.entries:
            mean, variance, known = (part[own, None] for part in entry.predictions)
            plain = Moments(mean, known[:, None], noise=np.zeros_like(mean))
            wider = plain._replace(covariance=factor * variance[:, None])
            laws.append(widened(plain, wider, [entry.transforms[response]]))
        return laws

    def observed(self, own: Array) -> Observed:
        rows = self.holdout.rows[own]
        censoring = self.observations.censoring[rows, None]
        return Observed(self.observations.measured[rows, None], censoring)

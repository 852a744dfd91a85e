"""How candidates are mixed and widened, by a new row's distance from the nearest site."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.selection.trial import Trial


class Blend(NamedTuple):
    """At each of J distances, and linear between them."""

    distances: Array  # [J]
    weights: Array  # [J, K]
    calibration: Array
    """[J, P]: the factor on the whole predictive variance, noise and all."""

    @classmethod
    def of_one(cls, calibration: Array) -> Blend:
        return cls(np.zeros(1), np.ones((1, 1)), calibration[None])

    @classmethod
    def of(cls, trials: Sequence[Trial]) -> Blend:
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

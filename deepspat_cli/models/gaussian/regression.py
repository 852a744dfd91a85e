"""The line alone, with no field: the baseline that any model should beat."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.candidate import Candidate
from deepspat_cli.models.gaussian.mean.term import Linear
from deepspat_cli.models.gaussian.observations import Observations

MOST_LEVERAGE = 0.9


class Regression(NamedTuple):
    beta: Array
    left_out: Array
    """[N]: the linear predictor at each fitted row, had that row not been fitted."""
    mean: Callable[[Array, Array], Array]
    """From a linear predictor and an effort."""

    @classmethod
    def of(
        cls, leader: Candidate, beta: Array, score: Array, weight: Array, mean: Callable
    ) -> Regression:
        """score, weight: [N], the slope of each row's log-likelihood at `beta`, and its fall."""
        design = design_of(leader.observations)
        covariance = np.linalg.pinv(design.T * weight @ design + np.diag(penalty_of(leader)))
        variance = np.sum(design @ covariance * design, axis=1)
        pull = variance * score / (1 - (weight * variance).clip(0, MOST_LEVERAGE))
        return cls(beta, design @ beta - pull, mean)

    def at(self, new: Observations) -> Array:
        """[N]: the mean."""
        return self.mean(design_of(new) @ self.beta, new.data.efforts[new.row])


def design_of(observations: Observations) -> Array:
    return observations.design[:, _columns(observations)]


def penalty_of(leader: Candidate) -> Array:
    """The slopes are shrunk as the model's are."""
    penalty = leader.observations.penalty(leader.estimate.parameters, leader.estimate.raw)
    return np.asarray(penalty)[_columns(leader.observations)]


def _columns(observations: Observations) -> Array:
    return observations.mean.columns_of(Linear)[observations.terms] | ~observations.is_penalised

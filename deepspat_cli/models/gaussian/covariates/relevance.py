"""How much each covariate matters, by a small dense Gaussian process.

Its covariance is a field, a line with a variance for each covariate's slope, and a Matern over the
covariates with a scale for each. The logs of those variances, and of the scales, have priors about
their own means. So the covariates count alike until the data say otherwise. The priors have heavy
tails, or the few covariates that matter would pull up the many that do not.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.mean.surface import matern

DEGREES_OF_FREEDOM = 3
"""Of the priors, which are Student's with a scale of one."""
SCALE_OF_THE_MEAN = 1.5
ROWS_PER_COVARIATE = 20
"""With fewer, that prior is narrower, or it would single out covariates that fit by chance."""
LOGS = (-14.0, 5.0)
MOST_STEPS, TOLERANCE = 40, 0.02
FIRST_SIZE = 0.2
"""Of every variance, and of every range as a share of the longest distance."""

PullBack = Callable[[Array], Array]
"""From the loss's gradient in a covariance matrix to that in the logs of its parameters."""


class Summand(ABC):
    @abstractmethod
    def start(self) -> Array:
        """The logs of its parameters."""

    @abstractmethod
    def at(self, logs: Array) -> tuple[Array, PullBack]: ...

    def surprise(self, logs: Array) -> Array:
        """[any, parameters + 1]: A, such that the prior is on each entry of A [logs, 1]."""
        return np.zeros((0, len(logs) + 1))


@dataclass(frozen=True)
class Exponential(Summand):
    """In the sum of some distances, each over its own range."""

    distances: Sequence[Array]

    def start(self) -> Array:
        return np.full(1 + len(self.distances), np.log(FIRST_SIZE))

    def at(self, logs: Array) -> tuple[Array, PullBack]:
        scaled = [each * np.exp(-log) for each, log in zip(self.distances, logs[1:], strict=True)]
        matrix = np.exp(logs[0] - sum(scaled))

        def pull_back(gradient: Array) -> Array:
            weights = gradient * matrix
            return np.array([weights.sum(), *(np.vdot(weights, each) for each in scaled)])

        return matrix, pull_back


@dataclass(frozen=True)
class Alike(Summand):
    """An effect that some rows share."""

    pairs: Array

    def start(self) -> Array:
        return np.log([FIRST_SIZE])

    def at(self, logs: Array) -> tuple[Array, PullBack]:
        matrix = np.exp(logs[0]) * self.pairs
        return matrix, lambda gradient: np.array([np.vdot(gradient, matrix)])


@dataclass(frozen=True)
class OfCovariates(Summand):
    """One whose last parameters are one for each covariate."""

    columns: Array  # [n, C]
    owner: Array
    """[C]: the number of each column's covariate."""

    @property
    def count(self) -> int:
        return int(self.owner.max()) + 1

    def freedom(self, logs: Array) -> float:
        """How many of those the data decide. Each counts by its prior's pull on it (MacKay)."""
        scores = self._about_their_mean() @ logs[-self.count :]
        return float(np.sum(np.minimum(scores * _prior(scores)[1], 1)))

    def _about_their_mean(self) -> Array:
        share = min(1.0, len(self.columns) / (ROWS_PER_COVARIATE * self.count))
        return (np.eye(self.count) - 1 / self.count) / np.sqrt(share)


class Straight(OfCovariates):
    """Its parameters are the variances of the covariates' slopes."""

    def start(self) -> Array:
        return np.full(self.count, np.log(FIRST_SIZE / self.count))

    def at(self, logs: Array) -> tuple[Array, PullBack]:
        scaled = self.columns * np.exp(logs / 2)[self.owner]

        def pull_back(gradient: Array) -> Array:
            return np.bincount(self.owner, np.sum(scaled * (gradient @ scaled), axis=0))

        return scaled @ scaled.T, pull_back

    def surprise(self, logs: Array) -> Array:
        return np.pad(self._about_their_mean(), [(0, 0), (0, 1)])


class Curved(OfCovariates):
    """Its parameters are its variance, and the squares of the covariates' scales."""

    def start(self) -> Array:
        return np.log(np.r_[FIRST_SIZE, np.full(self.count, 1 / self.count)])

    def at(self, logs: Array) -> tuple[Array, PullBack]:
        variance, scaled = np.exp(logs[0]), self.columns * np.exp(logs[1:] / 2)[self.owner]
        distances = cdist(scaled, scaled)
        matrix = variance * matern(distances)

        def pull_back(gradient: Array) -> Array:
            weights = gradient * matrix / (1 + distances)
            in_columns = np.sum(scaled * (weights @ scaled), axis=0) - weights.sum(0) @ scaled**2
            return np.r_[np.vdot(gradient, matrix), np.bincount(self.owner, in_columns)]

        return matrix, pull_back

    def surprise(self, logs: Array) -> Array:
        """Their mean has a prior too, about where it starts."""
        of_mean = (
            np.r_[0.0, np.full(self.count, 1 / self.count), np.log(self.count)] / SCALE_OF_THE_MEAN
        )
        return np.vstack([np.pad(self._about_their_mean(), [(0, 0), (1, 1)]), of_mean])


class Estimate(NamedTuple):
    logs: list[Array]
    """For each summand."""
    loss: float
    precision: Array
    """[n, n]: the inverse of the covariance."""


def fitted(summands: Sequence[Summand], values: Array, start: Sequence[Array] = ()) -> Estimate:
    """To standardised `values`. The first summands begin at any `start`."""
    from scipy.optimize import minimize  # here, as it is slow to load

    first = [*start, *(each.start() for each in summands[len(start) :])]
    ends = np.cumsum([len(logs) for logs in first])[:-1]

    def objective(point: Array) -> tuple[float, Array]:
        fit, gradient = evaluated(summands, np.split(point, ends), values)
        return fit.loss, gradient

    point = np.concatenate(first)
    options = {"maxiter": MOST_STEPS, "ftol": TOLERANCE / len(values)}
    best = minimize(objective, point, jac=True, bounds=[LOGS] * len(point), options=options)
    return evaluated(summands, np.split(best.x, ends), values)[0]


def evaluated(
    summands: Sequence[Summand], logs: list[Array], values: Array
) -> tuple[Estimate, Array]:
    """With the gradient of the loss. The intercept has a variance of one."""
    pairs = list(zip(summands, logs, strict=True))
    matrices, pull_backs = zip(*(summand.at(own) for summand, own in pairs), strict=True)
    root, _ = lapack.dpotrf(1 + sum(matrices), lower=True)
    lower, _ = lapack.dpotri(root, lower=True)
    precision = lower + np.tril(lower, -1).T
    pull = precision @ values
    loss = np.log(root.diagonal()).sum() + values @ pull / 2
    in_covariance, gradients = (precision - np.outer(pull, pull)) / 2, []
    for (summand, own), pull_back in zip(pairs, pull_backs, strict=True):
        matrix = summand.surprise(own)
        losses, slopes = _prior(matrix @ np.r_[own, 1])
        loss += losses.sum()
        gradients.append(pull_back(in_covariance) + slopes @ matrix[:, :-1])
    return Estimate(logs, float(loss), precision), np.concatenate(gradients)


def _prior(scores: Array) -> tuple[Array, Array]:
    """Minus the log of its density, and the derivative of that."""
    nu = DEGREES_OF_FREEDOM
    return (nu + 1) / 2 * np.log1p(scores**2 / nu), (nu + 1) * scores / (nu + scores**2)

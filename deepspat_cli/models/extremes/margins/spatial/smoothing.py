"""The independence likelihood under the fields' prior: its maximum, and the error of that.

A site's coefficients are F w + v, where w are the weights and v, with variances N, is its nugget.
Given its information H and score g, v is eliminated in closed form. With G = (I + H N)^-1,
U = G' F and b = g + H (F w + v), Newton's step goes to

    w = A^-1 (P m + sum U' b),    A = P + sum U' H F,    v = N G (b - H F w),

where m is the prior's mean. The likelihood counts a storm once at every site that it reached, so
the penalty P is the prior's precision times each weight's design effect: its true
variance over its apparent one.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.margins.distributions import SiteParameters
from deepspat_cli.models.extremes.margins.likelihood import STEP, Cells
from deepspat_cli.models.extremes.margins.spatial.coefficients import Coefficients
from deepspat_cli.models.extremes.margins.spatial.noise import ScoreCovariance

ITERATIONS, HALVINGS = 60, 30
LEAST_GAIN = 1e-4
"""In the penalised log-likelihood, for each site."""


@dataclass(frozen=True)
class IndependenceLikelihood:
    """Of a record, as a function of the sites' coefficients [S, K]."""

    cells: Cells
    coefficients: Coefficients
    regressors: Array  # [T or 1, S, K]

    def parameters(self, values: Array) -> SiteParameters:
        return self.coefficients.parameters(values, self.regressors)

    def loss(self, values: Array) -> float:
        return self.cells.loss(self.parameters(values))

    def scores(self, values: Array) -> Array:
        """[T, S, K]"""
        in_parameters = self.cells.scores(self.parameters(values))
        by_coefficient = np.tensordot(in_parameters, self.coefficients.membership, (0, 1))
        return by_coefficient * self.parameter_derivatives(values)

    def parameter_derivatives(self, values: Array) -> Array:
        return self.coefficients.derivatives(values, self.regressors)

    def derivatives(self, values: Array) -> tuple[Array, Array]:
        """The score [S, K], and the observed information [S, K, K] with its curvatures positive."""
        score, moves = self.scores(values).sum(axis=0), STEP * np.eye(values.shape[1])
        changes = [score - self.scores(values + move).sum(axis=0) for move in moves]
        information = np.stack(changes, axis=1) / STEP
        curvatures, axes = np.linalg.eigh((information + information.mT) / 2)
        return score, axes * np.abs(curvatures)[:, None] @ axes.mT


class FieldPrior(NamedTuple):
    columns: Array  # [S, K, M]
    nugget: Array  # [S, K]
    mean: Array  # [M]
    precision: Array  # [M]
    penalty: Array  # [M]


class FieldState(NamedTuple):
    weights: Array  # [M]
    nugget: Array  # [S, K]

    def values(self, prior: FieldPrior) -> Array:
        return prior.columns @ self.weights + self.nugget

    def towards(self, other: FieldState, share: float) -> FieldState:
        return FieldState(*(a + share * (b - a) for a, b in zip(self, other, strict=True)))


class FieldErrors(NamedTuple):
    """Covariances of the estimates about the truth."""

    weights: Array  # [M, M]
    sites: Array  # [S, K, K]


class NewtonSystem:
    """The equations of a Newton step, for some `information` [S, K, K]."""

    def __init__(self, prior: FieldPrior, information: Array) -> None:
        self.prior, self.information = prior, information
        identity = np.eye(prior.nugget.shape[1])
        self._g = np.linalg.inv(identity + information * prior.nugget[:, None])
        self._u = self._g.mT @ prior.columns
        self._apparent = _summed(self._u, information @ prior.columns)
        self._factor = cho_factor(self._apparent + np.diag(prior.penalty))

    def solve(self, b: Array, pull: Array | float = 0.0) -> FieldState:
        """pull: P m. Without it, this is the change that a change `b` in the scores makes."""
        weights = cho_solve(self._factor, pull + np.tensordot(b, self._u, 2))
        unexplained = b - _times(self.information, self.prior.columns @ weights)
        return FieldState(weights, self.prior.nugget * _times(self._g, unexplained))

    def design_effects(self, noise: ScoreCovariance) -> Array:
        """[M], at least one."""
        true = np.sum(self._u * (noise.times(self._u) + self._through_nugget()), axis=(0, 1))
        return np.maximum(1, true / self._apparent.diagonal().clip(np.finfo(float).tiny))

    def errors(self, noise: ScoreCovariance) -> FieldErrors:
        """The sandwich, over the scores' noise and over what the prior says the fields may be."""
        prior, g, u = self.prior, self._g, self._u
        through_noise, through_nugget = noise.times(u), self._through_nugget()
        inverse = cho_solve(self._factor, np.eye(len(prior.penalty)))
        shrinkage = np.diag(prior.penalty**2 / prior.precision)
        weights = inverse @ (_summed(u, through_noise + through_nugget) + shrinkage) @ inverse

        # A site's error is U (the weights' error) + N G (its score) - G' v.
        gain = prior.nugget[:, :, None] * g
        nugget = gain @ noise.within_sites() @ gain.mT + g.mT @ gain
        with_nugget = gain @ (through_noise - self.information @ u)
        cross = _by_matrix(u, inverse) @ with_nugget.mT
        return FieldErrors(weights, _by_matrix(u, weights) @ u.mT + nugget + cross + cross.mT)

    def _through_nugget(self) -> Array:
        """H N H U: the nuggets move the scores as noise does."""
        return self.information * self.prior.nugget[:, None] @ self.information @ self._u


def maximise(
    likelihood: IndependenceLikelihood, prior: FieldPrior, point: FieldState
) -> FieldState:
    """By Newton's method, from a `point` at which every value is possible."""
    nugget_precision = np.divide(
        1, prior.nugget, out=np.zeros_like(prior.nugget), where=prior.nugget > 0
    )

    def loss(point: FieldState) -> float:
        penalty = prior.penalty @ (point.weights - prior.mean) ** 2
        penalty += np.sum(nugget_precision * point.nugget**2)
        return likelihood.loss(point.values(prior)) + penalty / 2

    least = loss(point)
    for _ in range(ITERATIONS):
        values = point.values(prior)
        score, information = likelihood.derivatives(values)
        b = score + _times(information, values)
        target = NewtonSystem(prior, information).solve(b, prior.penalty * prior.mean)
        for halvings in range(HALVINGS):
            trial = point.towards(target, 0.5**halvings)
            if (reached := loss(trial)) < least:
                break
        else:
            return point
        point, gain, least = trial, least - reached, reached
        if gain < LEAST_GAIN * len(values) and not halvings:
            break
    return point


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("skl,sl->sk", matrices, vectors)


def _summed(first: Array, second: Array) -> Array:
    """[M, M]: the sum over the sites of first' second."""
    return np.tensordot(first, second, ((0, 1), (0, 1)))


def _by_matrix(columns: Array, matrix: Array) -> Array:
    """`columns` [S, K, M] @ `matrix`, as one product and not one for each site."""
    return np.tensordot(columns, matrix, 1)

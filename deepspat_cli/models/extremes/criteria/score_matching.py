"""The gradient score of Brown-Resnick r-Pareto events (de Fondeville and Davison, 2018).

For the n sites that an event observed, let G be the semivariogram matrix, C the centring matrix
and Q the pseudo-inverse of -C G C. With V = Q (log z + row means of G) + 1 / n, the intensity has
z * grad log lambda = g = -V - 1. Given weights w, with q = w / z, the event's score is the sum of

    2 q (dw / dz) g + q^2 (g^2 / 2 - g - diag Q).

Since dQ = Q dG Q, its derivative in G is -Q diag(q^2) Q - (Q A) V', where A is that in g.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, compiled, constant, tf
from deepspat_cli.covariance import linalg
from deepspat_cli.covariance.variogram import Semivariogram
from deepspat_cli.data.dataset import Array, distinct
from deepspat_cli.models.extremes.criteria.criterion import (
    SAMPLED_TERMS,
    STEP,
    Criterion,
    LossGradient,
    summed,
)
from deepspat_cli.models.extremes.processes import Events, Risk
from deepspat_cli.runtime.shards import WHOLE, Share

Weight = Literal["linear", "log"]
"""The weight is z, or log(1 + z), times 1 - exp(1 - r(z))."""

SCORE_FLOPS = 1e10
"""Each batch of events costs S^3 in `scores`, so events are pooled, the more at many sites."""
LEAST_BATCHES = 30
"""Fewer would leave the variance of the scores too uncertain for standard errors."""
MOST_BATCHES = 100
"""More would add time and little precision."""
LEAST_CURVATURE_EVENTS = 8
"""However many sites there are, the curvature is an average over some events."""
MOST_CURVATURE_GROUPS = 8
"""Each group costs a factorisation, so the curvature takes only the largest."""
CENTRING = 0.9
"""At 1 the covariance is -C G C, which is singular. Less adds a constant that makes it regular."""


class Group(NamedTuple):
    """E events that observed the same n sites. The matrices are [n, E]."""

    sites: Tensor
    log_z: Tensor
    square: Tensor
    """q^2"""
    cross: Tensor
    """2 q dw / dz"""

    @property
    def size(self) -> int:
        return self.log_z.shape[1]

    def take(self, events: Array) -> Group:
        sites, *matrices = self
        return Group(sites, *(tf.gather(matrix, events, axis=1) for matrix in matrices))


class ScoreMatching(Criterion):
    def __init__(
        self,
        events: Events,
        risk: Risk,
        weight: Weight,
        scored: Array | None = None,
        share: Share = WHOLE,
    ) -> None:
        """Given a mask [S] of `scored` sites, the others add no terms of their own.

        share: of the batches of events.
        """
        self._recipe = partial(ScoreMatching, events, risk, weight, scored)
        q, derivative = _weights(events, risk.smooth(), weight)
        if scored is not None:
            q = scored * q
        groups = _grouped(np.log(events.values), square=q**2, cross=2 * q * derivative)
        wanted = np.clip(SCORE_FLOPS / len(events.sites) ** 3, LEAST_BATCHES, MOST_BATCHES)
        self._count = sum(group.size for group in groups)
        size = math.ceil(self._count / wanted)
        # A batch is some successive events of one group.
        batches = [np.array_split(np.arange(g.size), math.ceil(g.size / size)) for g in groups]
        self._sizes = np.array([len(batch) for of_group in batches for batch in of_group])
        self.pieces, self._part = len(self._sizes), share.of(len(self._sizes))
        self._groups: list[Group] = []
        self._cuts: list[Array] = []
        """For each group, where its second and later batches begin."""
        numbers, in_share = itertools.count(), range(self.pieces)[self._part]
        for group, of_group in zip(groups, batches, strict=True):
            if kept := [batch for batch in of_group if next(numbers) in in_share]:
                self._groups.append(group.take(np.concatenate(kept)))
                self._cuts.append(np.cumsum([len(batch) for batch in kept])[:-1])

    def evaluate(self, variogram: Semivariogram) -> LossGradient:
        gamma = _gamma(variogram)
        total = summed(_score(gamma, _precision(gamma, group), group) for group in self._groups)
        return LossGradient(total.loss, _pull_back(variogram, total.gradient))

    def mean_score(self, variogram: Semivariogram) -> float:
        return float(self.evaluate(variogram).loss) / self._count

    def scores(self, variogram: Semivariogram) -> Array:
        """Batches differ in size, so each is centred on its own share of the total."""
        gamma, of_batches = _gamma(variogram), []
        for group, cuts in zip(self._groups, self._cuts, strict=True):
            precision = _precision(gamma, group)
            for batch in np.split(np.arange(group.size), cuts):
                in_gamma = _score(gamma, precision, group.take(batch)).gradient
                of_batches.append(_pull_back(variogram, in_gamma))
        gradients = np.zeros((self.pieces, len(of_batches[0])))
        gradients[self._part] = of_batches
        return gradients - np.outer(self._sizes, gradients.sum(axis=0)) / self._count

    def sensitivity(self, variogram: Semivariogram, jacobian: Array) -> Array:
        """From the changes of q g, to first order, in some of the events."""
        gamma = _gamma(variogram)
        groups = self._some_events(max(LEAST_CURVATURE_EVENTS, SAMPLED_TERMS // len(gamma)))
        precisions = [_precision(gamma, group) for group in groups]
        share = sum(group.size for group in groups) / self._count

        def derivative(direction: Array) -> Array:
            change = _gamma(variogram.moved(STEP * direction)) - gamma
            parts = [
                np.ravel(_residual_change(gamma, change, precision, group))
                for precision, group in zip(precisions, groups, strict=True)
            ]
            return np.nan_to_num(np.concatenate(parts) / STEP)

        derivatives = np.array([derivative(direction) for direction in jacobian])
        return derivatives @ derivatives.T / share

    def shard(self, share: Share) -> Callable[[], Criterion]:
        return partial(self._recipe, share)

    def _some_events(self, wanted: int) -> list[Group]:
        """Up to `wanted` events, from the largest groups first."""
        by_size = sorted(self._groups, key=lambda group: group.size, reverse=True)
        chosen = []
        for group in by_size[:MOST_CURVATURE_GROUPS]:
            count = min(wanted, group.size)
            if count:
                chosen.append(group.take(np.arange(count)))
                wanted -= count
        return chosen


def _weights(events: Events, risk: Risk, weight: Weight) -> tuple[Array, Array]:
    """[T, S] each: q = w / z, and the derivative of each weight in its own value."""
    z = constant(np.where(np.isfinite(events.values), events.values, 0.0))
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(z)
        growth = tf.math.log1p(z) if weight == "log" else tf.identity(z)
        taper = 1 - tf.exp(1 - risk.differentiable(z, events.sites))[:, None]
    taper_derivative = tf.convert_to_tensor(tape.gradient(taper, z))
    derivative = tape.gradient(growth, z) * taper + growth * taper_derivative
    return tf.math.divide_no_nan(growth * taper, z).numpy(), derivative.numpy()


def _grouped(log_z: Array, square: Array, cross: Array) -> list[Group]:
    """The events [T, S], by the sites that they observed. One site alone has no dependence."""
    patterns, pattern_of_event = distinct(np.isfinite(log_z))
    groups = []
    for number, pattern in enumerate(patterns):
        sites = np.flatnonzero(pattern)
        if len(sites) > 1:
            cells = np.ix_(pattern_of_event == number, sites)
            matrices = (constant(matrix[cells].T) for matrix in (log_z, square, cross))
            groups.append(Group(tf.constant(sites), *matrices))
    return groups


def _precision(gamma: Tensor, group: Group) -> Tensor:
    """Q. Adding a constant to a matrix whose rows sum to zero adds one to its inverse too."""
    inverse, _ = linalg.invert(_regular_covariance(gamma, group.sites))
    return inverse - tf.reduce_mean(inverse)


def _among(matrix: Tensor, sites: Tensor) -> Tensor:
    return tf.gather(tf.gather(matrix, sites), sites, axis=1)


def _spread(matrix: Tensor, sites: Tensor, count: Tensor) -> Tensor:
    """[count, count]: `matrix` at the rows and columns `sites`, and zero elsewhere."""
    rows_spread = tf.math.unsorted_segment_sum(matrix, sites, count)
    return tf.transpose(tf.math.unsorted_segment_sum(tf.transpose(rows_spread), sites, count))


def _v(gamma: Tensor, precision: Tensor, group: Group) -> Tensor:
    means = tf.reduce_mean(_among(gamma, group.sites), 1, keepdims=True)
    return precision @ (group.log_z + means) + 1 / tf.cast(tf.size(group.sites), tf.float64)


@compiled
def _gamma(variogram: Semivariogram) -> Tensor:
    return variogram.matrix()


@compiled
def _regular_covariance(gamma: Tensor, sites: Tensor) -> Tensor:
    observed = _among(gamma, sites)
    means = tf.reduce_mean(observed, 1)
    return means[:, None] + means - observed - CENTRING * tf.reduce_mean(means)


@compiled
def _score(gamma: Tensor, precision: Tensor, group: Group) -> LossGradient:
    """The group's total score, and its gradient [S, S] in `gamma`."""
    v, diagonal = _v(gamma, precision, group), tf.linalg.diag_part(precision)[:, None]
    g = -v - 1
    loss = tf.reduce_sum(group.cross * g + group.square * (g * g / 2 - g - diagonal))
    in_g = group.cross + group.square * (g - 1)
    through_diagonal = tf.reduce_sum(group.square, 1, keepdims=True) * precision
    in_gamma = -precision @ (through_diagonal + tf.matmul(in_g, v, transpose_b=True))
    return LossGradient(loss, _spread(in_gamma, group.sites, tf.shape(gamma)[0]))


@compiled
def _pull_back(variogram: Semivariogram, in_gamma: Tensor) -> Tensor:
    with tf.GradientTape() as tape:
        tape.watch(variogram)
        gamma = variogram.matrix()
    return tape.gradient(gamma, variogram, in_gamma).flat()


@compiled
def _residual_change(gamma: Tensor, change: Tensor, precision: Tensor, group: Group) -> Tensor:
    moved = _among(change, group.sites) @ _v(gamma, precision, group)
    return tf.sqrt(group.square) * (precision @ moved)

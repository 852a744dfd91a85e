"""The gradient score of Brown-Resnick r-Pareto events (de Fondeville and Davison, 2018).

For the n sites that an event observed, let G be the semivariogram matrix, C the centring matrix
and Q the pseudo-inverse of -C G C. With V = Q (log z + row means of G) + 1 / n, the intensity has
z * grad log lambda = g = -V - 1. Given weights w, with q = w / z, the event's score is the sum of

    2 q (dw / dz) g + q^2 (g^2 / 2 - g - diag Q).

Since dQ = Q dG Q, its derivative in G is -Q diag(q^2) Q - (Q A) V', where A is that in g.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, compiled, constant, tf
from deepspat_cli.covariance import linalg
from deepspat_cli.covariance.variogram import Semivariogram
from deepspat_cli.data.dataset import Array, distinct
from deepspat_cli.models.extremes.criterion import SAMPLED_TERMS, Criterion, Residuals, summed

Function = Callable[[Tensor], Tensor]

BATCHES = (30, 100)
SCORE_FLOPS = 1e10
"""Each batch of events costs S^3 in `scores`, so events are pooled, the more at many sites."""


class Events(NamedTuple):
    """E events that observed the same n sites. The matrices are [n, E]."""

    sites: Tensor
    log_z: Tensor
    square: Tensor
    """q^2"""
    cross: Tensor
    """2 q dw / dz"""

    def take(self, events: Array) -> Events:
        return Events(self.sites, *(tf.gather(matrix, events, axis=1) for matrix in self[1:]))


class ScoreMatching(Criterion):
    def __init__(self, z: Array, risk: Function, growth: Function, counted: Array) -> None:
        """Events `z` [T, S] over their threshold, with weights growth(z) (1 - exp(1 - risk(z))).

        Only the sites in the mask `counted` add to the score.
        """
        seen = np.isfinite(z)
        q, slope = _weights(constant(np.where(seen, z, 0.0)), risk, growth)
        matrices = [np.log(z).T, (counted * q**2).T, (counted * 2 * q * slope).T]
        patterns, pattern = distinct(seen)
        self._groups = [
            Events(tf.constant(sites), *(constant(m[sites][:, pattern == k]) for m in matrices))
            for k, sites in enumerate(map(np.flatnonzero, patterns))
            if len(sites) > 1
        ]
        self.count = sum(events.log_z.shape[1] for events in self._groups)

    def evaluate(self, variogram: Semivariogram) -> tuple[Tensor, Tensor]:
        gamma = _gamma(variogram)
        loss, slope = summed(_score(gamma, _precision(gamma, e), e) for e in self._groups)
        return loss, _pull_back(variogram, slope)

    def scores(self, variogram: Semivariogram) -> Array:
        gamma, rows, sizes = _gamma(variogram), [], []
        batches = np.clip(SCORE_FLOPS / len(gamma) ** 3, *BATCHES)
        for events in self._groups:
            precision, count = _precision(gamma, events), events.log_z.shape[1]
            for batch in np.array_split(range(count), -(-count // np.ceil(self.count / batches))):
                rows.append(_pull_back(variogram, _score(gamma, precision, events.take(batch))[1]))
                sizes.append(len(batch))
        return np.array(rows) - np.outer(sizes, np.sum(rows, axis=0)) / self.count

    def residuals(self, variogram: Semivariogram) -> Residuals:
        """q g, to first order, for some events of the largest groups."""
        gamma, wanted, chosen = (
            _gamma(variogram),
            max(8, SAMPLED_TERMS // len(variogram.points)),
            [],
        )
        for events in sorted(self._groups, key=lambda events: -events.log_z.shape[1])[:8]:
            if (count := min(wanted, events.log_z.shape[1])) > 0:
                wanted -= count
                chosen.append((_precision(gamma, events), events.take(np.arange(count))))
        share = sum(events.log_z.shape[1] for _, events in chosen) / self.count

        def residuals(moved: Semivariogram) -> Array:
            change = _gamma(moved) - gamma
            parts = [np.ravel(_change(gamma, change, *group)) for group in chosen]
            return np.concatenate(parts) / np.sqrt(share)

        return residuals


def _weights(z: Tensor, risk: Function, growth: Function) -> tuple[Array, Array]:
    """w / z and the derivative of each weight in its own value."""
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(z)
        own, common = growth(z), 1 - tf.exp(1 - risk(z))[:, None]
    slope = tape.gradient(own, z) * common + own * tf.convert_to_tensor(tape.gradient(common, z))
    return tf.math.divide_no_nan(own * common, z).numpy(), slope.numpy()


def _precision(gamma: Tensor, events: Events) -> Tensor:
    """Q. Adding a constant to a matrix whose rows sum to zero adds one to its inverse too."""
    inverse, _ = linalg.invert(_lifted_covariance(gamma, events.sites))
    return inverse - tf.reduce_mean(inverse)


def _among(matrix: Tensor, sites: Tensor) -> Tensor:
    return tf.gather(tf.gather(matrix, sites), sites, axis=1)


def _v(gamma: Tensor, precision: Tensor, events: Events) -> Tensor:
    means = tf.reduce_mean(_among(gamma, events.sites), 1, keepdims=True)
    return precision @ (events.log_z + means) + 1 / tf.cast(tf.size(events.sites), tf.float64)


@compiled
def _gamma(variogram: Semivariogram) -> Tensor:
    return variogram.matrix()


@compiled
def _lifted_covariance(gamma: Tensor, sites: Tensor) -> Tensor:
    own = _among(gamma, sites)
    means = tf.reduce_mean(own, 1)
    return means[:, None] + means - own - 0.9 * tf.reduce_mean(means)


@compiled
def _score(gamma: Tensor, precision: Tensor, events: Events) -> tuple[Tensor, Tensor]:
    """The events' total score, and its gradient [S, S] in `gamma`."""
    v, diagonal = _v(gamma, precision, events), tf.linalg.diag_part(precision)[:, None]
    g = -v - 1
    loss = tf.reduce_sum(events.cross * g + events.square * (g * g / 2 - g - diagonal))
    in_g = events.cross + events.square * (g - 1)
    in_precision = tf.reduce_sum(events.square, 1, keepdims=True) * precision
    slope = -precision @ (in_precision + tf.matmul(in_g, v, transpose_b=True))
    for _ in range(2):  # spread the rows, then the columns, over all sites
        slope = tf.transpose(tf.math.unsorted_segment_sum(slope, events.sites, tf.shape(gamma)[0]))
    return loss, slope


@compiled
def _pull_back(variogram: Semivariogram, slope: Tensor) -> Tensor:
    with tf.GradientTape() as tape:
        tape.watch(variogram)
        gamma = variogram.matrix()
    return tape.gradient(gamma, variogram, slope).flat()


@compiled
def _change(gamma: Tensor, change: Tensor, precision: Tensor, events: Events) -> Tensor:
    moved = _among(change, events.sites) @ _v(gamma, precision, events)
    return tf.sqrt(events.square) * (precision @ moved)

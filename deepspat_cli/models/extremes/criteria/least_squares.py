"""Weighted least squares: the sum over pairs of (theta - empirical)^2 / empirical."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from deepspat_cli.backend import Tensor, chunks, compiled, constant, tf
from deepspat_cli.covariance.variogram import Semivariogram, extremal_coefficient
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.criteria.criterion import (
    ENTRIES_PER_TERM,
    SAMPLED_TERMS,
    Criterion,
    Evaluation,
    log_gamma_gradients,
    pair_sensitivity,
    summed,
)
from deepspat_cli.models.extremes.dependence.madogram import Madogram, influence
from deepspat_cli.models.extremes.dependence.pairs import Empirical, PairIndex, Pairs
from deepspat_cli.runtime.shards import Share


class Terms(NamedTuple):
    pairs: PairIndex
    empirical: Tensor  # [1, K]


class Coefficient(NamedTuple):
    theta: Tensor
    derivative: Tensor
    """In the log semivariogram."""


class LeastSquares(Criterion):
    additive = False

    def __init__(self, empirical: Empirical, madogram: Madogram | None = None) -> None:
        """Without the `madogram` that gave them, the `empirical` values have no replicates."""
        known = np.isfinite(empirical.coefficients)
        self._pairs = empirical.pairs.take(known)
        self._empirical = empirical.coefficients[known]
        self._madogram = madogram
        self.replicated = madogram is not None

    @classmethod
    def of_madogram(cls, madogram: Madogram, pairs: Pairs) -> LeastSquares:
        return cls(madogram.empirical(pairs), madogram)

    def evaluate(self, variogram: Semivariogram) -> Evaluation:
        return summed(_evaluate(variogram, terms) for terms in self._chunks)

    def scores(self, variogram: Semivariogram) -> Array:
        if self._madogram is None:
            return self._site_scores(variogram)
        values, shares = constant(self._madogram.values), self._madogram.shares
        parts = chunks(self._pairs.size, len(values))
        total = sum(_scores(variogram, self._terms(part), values, shares) for part in parts)
        return np.asarray(total)

    def sensitivity(self, variogram: Semivariogram, jacobian: Array) -> Array:
        count = self._pairs.size
        chosen = np.random.default_rng(0).choice(count, min(count, SAMPLED_TERMS), replace=False)
        terms = self._terms(chosen)
        derivative = _coefficient(variogram, terms.pairs).derivative
        curvature = 2 * derivative**2 / terms.empirical * (count / len(chosen))
        return pair_sensitivity(variogram, self._pairs.take(chosen), np.ravel(curvature), jacobian)

    @property
    def pieces(self) -> int:
        return self._pairs.size

    def shard(self, share: Share) -> Callable[[], Criterion]:
        own = share.of(self.pieces)
        empirical = Empirical(self._pairs.take(own), self._empirical[own])
        return partial(LeastSquares, empirical, self._madogram)

    @cached_property
    def _chunks(self) -> list[Terms]:
        return [self._terms(part) for part in chunks(self._pairs.size, ENTRIES_PER_TERM)]

    def _site_scores(self, variogram: Semivariogram) -> Array:
        """In place of replicates: pairs that share a site are taken to err together."""
        pairs, sites = self._pairs, len(variogram.axes[0])
        each = np.hstack([_misfit(variogram, terms).gradient[0] for terms in self._chunks])
        ends = np.r_[pairs.first, pairs.second], np.tile(np.arange(pairs.size), 2)
        by_site = sparse.csr_array((np.tile(each, 2), ends), (sites, pairs.size))
        return (by_site @ log_gamma_gradients(variogram, pairs)).toarray()

    def _terms(self, index: Array | slice) -> Terms:
        return Terms(self._pairs.take(index).tensors(), constant(self._empirical[None, index]))


def _coefficient(variogram: Semivariogram, pairs: PairIndex) -> Coefficient:
    log_gamma = variogram.log_gamma(pairs.first, pairs.second)
    derivative = tf.exp(log_gamma / 2 - tf.exp(log_gamma) / 4) / (2 * np.sqrt(np.pi))
    return Coefficient(extremal_coefficient(log_gamma), derivative)


def _misfit(variogram: Semivariogram, terms: Terms) -> Evaluation:
    """The loss, and its gradient [1, K] in the log semivariogram."""
    fitted = _coefficient(variogram, terms.pairs)
    relative = fitted.theta / terms.empirical - 1
    loss = tf.reduce_sum(tf.square(relative) * terms.empirical)
    return Evaluation(loss, 2 * relative * fitted.derivative)


@compiled
def _evaluate(variogram: Semivariogram, terms: Terms) -> Evaluation:
    pairs, misfit = terms.pairs, _misfit(variogram, terms)
    gradient = variogram.pull_back(pairs.first, pairs.second, misfit.gradient)
    return Evaluation(misfit.loss, gradient[0])


@compiled
def _scores(variogram: Semivariogram, terms: Terms, values: Tensor, shares: bool) -> Tensor:
    """A replicate moves the gradient through the empirical coefficients."""
    pairs, fitted = terms.pairs, _coefficient(variogram, terms.pairs)
    in_empirical = -2 * fitted.derivative * fitted.theta / tf.square(terms.empirical)
    in_log_gamma = in_empirical * influence(values, shares, pairs)
    return variogram.pull_back(pairs.first, pairs.second, in_log_gamma)

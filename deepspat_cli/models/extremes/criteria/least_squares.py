"""Weighted least squares: the sum over pairs of (theta - empirical)^2 / empirical."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from deepspat_cli.backend import Tensor, chunks, constant, tf
from deepspat_cli.covariance.variogram import Semivariogram
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.criteria.criterion import (
    ENTRIES_PER_TERM,
    SAMPLED_TERMS,
    Criterion,
    LossGradient,
    graph_for,
    log_gamma_gradients,
    pair_sensitivity,
    summed,
)
from deepspat_cli.models.extremes.dependence.model import DependenceModel, PairFunction
from deepspat_cli.models.extremes.pairs import Empirical, Madogram, influence
from deepspat_cli.runtime.shards import Share


class LeastSquares(Criterion):
    additive = False

    def __init__(
        self, model: DependenceModel, empirical: Empirical, madogram: Madogram | None = None
    ) -> None:
        """Without the `madogram` that gave them, the `empirical` values have no replicates."""
        known = np.isfinite(empirical.coefficients)
        self._empirical = empirical.take(known)
        self._pairs = self._empirical.pairs
        self._model, self._madogram = model, madogram
        self.pieces, self.replicated = self._pairs.size, madogram is not None

    def evaluate(self, variogram: Semivariogram) -> LossGradient:
        evaluate = graph_for(self._model, _evaluate)
        return summed(evaluate(variogram, terms) for terms in self._chunks)

    def scores(self, variogram: Semivariogram) -> Array:
        if self._madogram is None:
            return self._site_scores(variogram)
        values, shares = constant(self._madogram.values), self._madogram.shares
        parts, scores = chunks(self._pairs.size, len(values)), graph_for(self._model, _scores)
        return np.asarray(
            sum(scores(variogram, self._terms(part), values, shares) for part in parts)
        )

    def sensitivity(self, variogram: Semivariogram, jacobian: Array) -> Array:
        count = self._pairs.size
        chosen = np.random.default_rng(0).choice(count, min(count, SAMPLED_TERMS), replace=False)
        terms = self._terms(chosen)
        derivatives = np.vstack(_coefficients(self._model, variogram, terms).derivatives)
        curvature = 2 * derivatives[:, None] * derivatives / np.ravel(terms.coefficients)
        curvature *= count / len(chosen)
        return pair_sensitivity(variogram, self._pairs.take(chosen), curvature, jacobian)

    def shard(self, share: Share) -> Callable[[], Criterion]:
        part = self._empirical.take(share.of(self.pieces))
        return partial(LeastSquares, self._model, part, self._madogram)

    @cached_property
    def _chunks(self) -> list[Empirical]:
        return [self._terms(part) for part in chunks(self._pairs.size, ENTRIES_PER_TERM)]

    def _site_scores(self, variogram: Semivariogram) -> Array:
        """In place of replicates: pairs that share a site are taken to err together."""
        pairs, sites = self._pairs, len(variogram.axes[0])
        misfits = (_misfits(self._model, variogram, terms) for terms in self._chunks)
        each = np.hstack([np.vstack(misfit.derivatives) for misfit in misfits])
        ends = np.r_[pairs.first, pairs.second], np.tile(np.arange(pairs.size), 2)
        by_site = sparse.csr_array((np.ones(2 * pairs.size), ends), (sites, pairs.size))
        in_variogram = by_site * each[0] @ log_gamma_gradients(variogram, pairs)
        return np.c_[in_variogram.toarray(), by_site @ each[1:].T]

    def _terms(self, index: Array | slice) -> Empirical:
        """As tensors, each [1, K]."""
        pairs, coefficients = self._empirical.take(index)
        return Empirical(pairs.tensors(), constant(coefficients[None]))


def _coefficients(
    model: DependenceModel, variogram: Semivariogram, terms: Empirical
) -> PairFunction:
    log_gamma = variogram.log_gamma(*terms.pairs)
    return PairFunction.of(model.extremal_coefficient, log_gamma, variogram.others, like=log_gamma)


def _misfits(model: DependenceModel, variogram: Semivariogram, terms: Empirical) -> PairFunction:
    theta = _coefficients(model, variogram, terms)
    relative = theta.value / terms.coefficients - 1
    derivatives = [2 * relative * derivative for derivative in theta.derivatives]
    return PairFunction(tf.square(relative) * terms.coefficients, derivatives)


def _evaluate(model: DependenceModel, variogram: Semivariogram, terms: Empirical) -> LossGradient:
    misfits = _misfits(model, variogram, terms)
    gradient = variogram.pull_back(*terms.pairs, *misfits.derivatives)
    return LossGradient(tf.reduce_sum(misfits.value), gradient[0])


def _scores(
    model: DependenceModel, variogram: Semivariogram, terms: Empirical, values: Tensor, shares: bool
) -> Tensor:
    """A replicate moves the gradient through the empirical coefficients."""
    theta, changes = _coefficients(model, variogram, terms), influence(values, shares, terms.pairs)
    factor = -2 * theta.value / tf.square(terms.coefficients)
    return variogram.pull_back(*terms.pairs, *(factor * d * changes for d in theta.derivatives))

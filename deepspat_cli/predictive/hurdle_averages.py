"""The law of a weighted mean of chance x amount over many rows.

The two are independent. With p and m their means, and C and D their covariances between rows, the
product has the covariance C_ij D_ij + C_ij m_i m_j + D_ij p_i p_j. `averages.py` has the formula
for C and D, and the sample of rows that stands for all of them. There a sum over the pairs will do,
but the first term here needs the matrices themselves.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.predictive.averages import Average, SampledRows, even_scores
from deepspat_cli.predictive.compound import Compound
from deepspat_cli.predictive.transformed import hermite_projection

NODES = 24
"""A chance is nearly a step where its field is very uncertain, which takes many terms."""


class Factor(NamedTuple):
    """The chance, or the amount, at n rows."""

    law: Compound
    correlations: Array
    """[n, n]: of its normal scores."""

    @property
    def mean(self) -> Array:
        return self.law.moments().mean[:, 0]

    def coefficients(self) -> Array:
        """[NODES, n]: in the Hermite polynomials."""
        nodes, projection = hermite_projection(NODES)
        return projection @ self.law.process_at(nodes[:, None, None])[..., 0]

    def covariance(self) -> Array:
        covariance = np.zeros_like(self.correlations)
        for coefficient in self.coefficients()[:0:-1]:  # Horner's rule
            covariance += np.outer(coefficient, coefficient)
            covariance *= self.correlations
        return covariance


def covariance(presence: Factor, amount: Factor) -> Array:
    """[n, n]: of the product."""
    of_amount = amount.covariance()
    squares = of_amount + np.outer(amount.mean, amount.mean)
    return presence.covariance() * squares + of_amount * np.outer(presence.mean, presence.mean)


class OfAHurdle(Average):
    def __init__(self, sample: SampledRows, presence: Factor, amount: Factor) -> None:
        """The factors are at the rows of the `sample`."""
        self._presence, self._amount, self._weights = presence, amount, sample.weights
        between, weights = covariance(presence, amount), sample.weights
        means, variances = weights * presence.mean * amount.mean, weights**2 * between.diagonal()
        super().__init__(sample, np.ones(1), means, variances, weights @ between @ weights)

    def limits(self, mean: float) -> Array:
        return super().limits(mean).clip(0)

    @cached_property
    def error_draws(self) -> list[Array]:
        presence, amount = self._presence, self._amount
        slopes = [
            self._weights * amount.mean * presence.coefficients()[1],
            self._weights * presence.mean * amount.coefficients()[1],
        ]
        scores = even_scores([presence.correlations, amount.correlations], slopes)
        of_presence, of_amount = (each[..., None] for each in scores)
        process = presence.law.process_at(of_presence) * amount.law.process_at(of_amount)
        return [self._weights * process[..., 0] - self._means]

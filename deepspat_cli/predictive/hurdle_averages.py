"""The law of a weighted mean of chance x amount over many rows.

The two are independent. With p and m their means, and C and D their covariances between rows, the
product has the covariance C_ij D_ij + C_ij m_i m_j + D_ij p_i p_j. `averages.py` has the formula
for C and D, and the sample of rows that stands for all of them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.predictive import averages
from deepspat_cli.predictive.averages import SampledRows
from deepspat_cli.predictive.compound import Compound
from deepspat_cli.predictive.law import INTERVAL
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


def columns(mean: float, presence: Factor, amount: Factor, sample: SampledRows) -> dict[str, Array]:
    """[1] each: `mean, sd, lower, upper`.

    mean: over all the rows. The factors are at the rows of the `sample`.
    """
    between, weights = covariance(presence, amount), sample.weights
    of_sample = max(weights @ between @ weights, 0.0)
    # A sampled row stands for several, whose errors are less alike than its own with itself.
    variance = max(of_sample - (1 - sample.chances) @ (weights**2 * between.diagonal()), 0.0)
    limits = np.full(2, mean)
    if variance:
        errors = (_draws(presence, amount, weights) - presence.mean * amount.mean) @ weights
        limits += np.quantile(errors, INTERVAL, method="hazen") * np.sqrt(variance / of_sample)
    results = np.array([mean, np.sqrt(variance), *limits.clip(0)])
    return dict(zip(("mean", "sd", "lower", "upper"), results[:, None], strict=True))


def _draws(presence: Factor, amount: Factor, weights: Array) -> Array:
    """[draws, n]: of the product."""
    slopes = [
        weights * amount.mean * presence.coefficients()[1],
        weights * presence.mean * amount.coefficients()[1],
    ]
    scores = averages.even_scores([presence.correlations, amount.correlations], slopes)
    of_presence, of_amount = (each[..., None] for each in scores)
    return (presence.law.process_at(of_presence) * amount.law.process_at(of_amount))[..., 0]

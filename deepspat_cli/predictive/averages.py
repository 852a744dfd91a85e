"""The law of a weighted mean of the noise-free process over many rows.

At each row the process is a function of a normal score, with coefficients a_k in the orthonormal
Hermite polynomials. By Mehler's formula two rows whose scores have the correlation r have the
covariance sum a_k a'_k r^k. For a normal law that is the one term of block kriging.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from deepspat_cli.data.dataset import Array
from deepspat_cli.predictive.law import INTERVAL, Law
from deepspat_cli.predictive.transformed import hermite_projection

NODES = 16


class Sample(NamedTuple):
    """The rows, among all those averaged, that stand for the covariances between them."""

    weights: Array  # [n], summing to one
    correlations: Array  # [P, n, n]
    squares_of_all: float
    """The sum of the squared weights of all the rows."""


def variance_of_mean(law: Law, sample: Sample) -> Array:
    """[P], from the `law` at the rows of a `sample`.

    Each row's own variance weighs less among all the rows than it does in the sample.
    """
    nodes, projection = hermite_projection(NODES)
    scores = np.broadcast_to(nodes[:, None, None], (NODES, *law.moments().mean.shape))
    values = law.draws(scores, np.zeros(NODES), np.random.default_rng(0)).process
    terms = np.tensordot(projection[1:], values, 1) * sample.weights[:, None]
    total, power = np.zeros(values.shape[2]), np.ones_like(sample.correlations)
    for term in terms:
        power *= sample.correlations
        total += np.einsum("np,pnm,mp->p", term, power, term, optimize=True)
    squares = np.sum(sample.weights**2)
    if np.isclose(squares, sample.squares_of_all):
        return total
    own = np.sum(terms**2, axis=(0, 1))
    between = (total - own) / (1 - squares)
    return own / squares * sample.squares_of_all + between.clip(0) * (1 - sample.squares_of_all)


def interval(mean: Array, sd: Array, floor: Array) -> Array:
    """[2, P]: normal or, above a finite `floor`, lognormal with these moments."""
    scores, bounded = ndtri(INTERVAL)[:, None], np.isfinite(floor) & (mean > floor)
    height = np.where(bounded, mean - floor, 1.0)
    log_sd = np.sqrt(np.log1p((sd / height) ** 2))
    skewed = mean + height * np.expm1(scores * log_sd - log_sd**2 / 2)
    return np.where(bounded, skewed, mean + scores * sd)

"""The law of a weighted mean of the noise-free process over many rows.

At each row the process is an increasing function of a normal score, with coefficients a_k in the
orthonormal Hermite polynomials. By Mehler's formula two rows whose scores have the correlation r
have the covariance sum a_k a'_k r^k. For a normal law that is the one term of block kriging.

The limits of the mean have no formula, unless the law is normal. They are quantiles of draws.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from deepspat_cli.backend import constant
from deepspat_cli.covariance import linalg
from deepspat_cli.data.dataset import Array
from deepspat_cli.predictive.law import INTERVAL, Law
from deepspat_cli.predictive.normal import LEAST_SD, Normal
from deepspat_cli.predictive.transformed import hermite_projection

NODES = 16
DRAWS = 1000
FINE_SCORES = np.linspace(-5, 5, 161)
"""Between these, a row's process is taken to be linear in its score."""


class SampledRows(NamedTuple):
    """The rows, among all those averaged, that stand for the covariances between them."""

    rows: Array  # [n]
    chances: Array  # [n], that each had of being chosen
    weights: Array  # [n], each row's own over its chance, as Horvitz and Thompson have it

    @classmethod
    def of(cls, weights: Array, sd: Array, count: int) -> SampledRows:
        """Rows are chosen by their part in the error of the mean, so none that matters is missed.

        weights: [N], and sd: [N, P], of all the rows.
        """
        if len(weights) <= count:
            return cls(np.arange(len(weights)), np.ones(len(weights)), weights)
        parts = weights[:, None] * sd.clip(LEAST_SD)
        chances = _chances((parts / parts.sum(axis=0)).mean(axis=1), count)
        order = np.random.default_rng(0).permutation(len(weights))
        rows = order[np.searchsorted(np.cumsum(chances[order]), np.arange(count) + 0.5)]
        return cls(rows, chances[rows], weights[rows] / chances[rows])


def columns(mean: Array, law: Law, sample: SampledRows, correlations: Array) -> dict[str, Array]:
    """[P] each: `mean, sd, lower, upper`.

    mean: [P], over all the rows.
    law, correlations: at the rows of the `sample`, the latter [P, n, n] and of their scores.
    """
    mixed = law.components()
    shares = np.array([weights @ sample.weights for weights, _ in mixed]) / sample.weights.sum()
    tables = np.array([_process_at_nodes(component) for _, component in mixed])
    results = []
    for p, centre in enumerate(mean):
        average = _Average(shares, tables[..., p], sample, correlations[p])
        limits = centre + average.sd * ndtri(INTERVAL)
        if not isinstance(law, Normal):
            limits = (centre + average.limits()).clip(tables[..., p].min(), tables[..., p].max())
        results.append([centre, average.sd, *limits])
    return dict(zip(("mean", "sd", "lower", "upper"), np.transpose(results), strict=True))


class _Average:
    """Of one response, under a mixture of K laws."""

    def __init__(
        self, shares: Array, tables: Array, sample: SampledRows, correlations: Array
    ) -> None:
        """shares: [K], of the laws. tables: [K, NODES, n], of the process under each."""
        self._shares, self._correlations = shares, correlations
        self._nodes, projection = hermite_projection(NODES)
        terms = sample.weights * tables
        self._terms = terms - shares @ (projection[0] @ terms)  # about each row's mean
        coefficients = projection @ self._terms
        self._slopes = shares @ coefficients[:, 1]
        variance = shares @ coefficients[:, 0].sum(axis=1) ** 2  # between the laws
        power = np.ones_like(correlations)
        for degree in range(1, NODES):
            power *= correlations
            variance += shares @ np.sum(
                coefficients[:, degree] @ power * coefficients[:, degree], 1
            )
        self._sd_of_sample = np.sqrt(max(variance, 0.0))
        # A sampled row stands for several, whose errors are less alike than its own with itself.
        row_variances = shares @ np.sum(coefficients[:, 1:] ** 2, axis=1)
        self.sd = np.sqrt(max(variance - (1 - sample.chances) @ row_variances, 0.0))

    def limits(self) -> Array:
        """[2]: about the mean."""
        from scipy.interpolate import PchipInterpolator

        if not self.sd:
            return np.zeros(2)
        step = FINE_SCORES[1] - FINE_SCORES[0]
        (scores,) = even_scores([self._correlations], [self._slopes])
        place = ((scores - FINE_SCORES[0]) / step).clip(0, len(FINE_SCORES) - 1.001)
        below, past = place.astype(int), place % 1
        rows, sums = np.arange(place.shape[1]), []
        for terms in self._terms:
            fine = PchipInterpolator(self._nodes, terms)(FINE_SCORES)
            sums.append(np.sum(fine[below, rows] * (1 - past) + fine[below + 1, rows] * past, 1))
        order, masses = np.argsort(sums, axis=None), np.repeat(self._shares / DRAWS, DRAWS)
        levels = np.cumsum(masses[order]) - masses[order] / 2
        return np.interp(INTERVAL, levels, np.ravel(sums)[order]) * self.sd / self._sd_of_sample


def even_scores(correlations: Sequence[Array], slopes: Sequence[Array]) -> list[Array]:
    """[DRAWS, n] for each of some independent fields, in whose scores a mean has these `slopes`.

    The linear part of the mean takes even quantiles, and so adds no noise.
    """
    roots = [np.tril(linalg.jittered_cholesky(constant(each)).numpy()) for each in correlations]
    leading = np.concatenate([each @ root for each, root in zip(slopes, roots, strict=True)])
    leading /= max(np.abs(leading).max(), LEAST_SD)  # so that its squares cannot underflow
    leading /= max(float(np.linalg.norm(leading)), 1.0)
    white = np.random.default_rng(0).standard_normal((DRAWS, len(leading)))
    even = ndtri((np.arange(DRAWS) + 0.5) / DRAWS)
    white += np.outer(even - white @ leading, leading)
    return [each @ root.T for each, root in zip(np.hsplit(white, len(roots)), roots, strict=True)]


def _process_at_nodes(law: Law) -> Array:
    """[NODES, n, P]"""
    nodes, _ = hermite_projection(NODES)
    scores = np.broadcast_to(nodes[:, None, None], (NODES, *law.moments().mean.shape))
    return law.noise_free().draws(scores, np.zeros(NODES), np.random.default_rng(0)).process


def _chances(sizes: Array, count: int) -> Array:
    """In proportion to `sizes`, but at most one, and with the sum `count`."""
    falling = np.sort(sizes)[::-1]
    # If the k largest rows are certain, the others share the count that is left.
    factors = (count - np.arange(count)) / np.cumsum(falling[::-1])[::-1][:count]
    certain = np.argmax(factors * falling[:count] <= 1)
    return (factors[certain] * sizes).clip(max=1)

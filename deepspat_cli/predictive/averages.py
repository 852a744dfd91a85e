"""The law of a weighted mean of the noise-free process over many rows.

At each row the process is an increasing function of a normal score, with coefficients a_k in the
orthonormal Hermite polynomials. By Mehler's formula two rows whose scores have the correlation r
have the covariance sum a_k a'_k r^k. For a normal law that is the one term of block kriging.

The limits of the mean have no formula, unless the law is normal. They are quantiles of draws.
The same draws give the error of the centre of gravity, sum w z x / sum w z for the process z at x.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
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


class Average(ABC):
    """Of one response, under a mixture of K laws. A row's term is its weight times its process."""

    def __init__(
        self, sample: SampledRows, shares: Array, means: Array, variances: Array, of_sum: float
    ) -> None:
        """shares: [K], of the laws. means, variances: [n], of the terms of the `sample`.

        of_sum: the variance of the sum of those terms.
        """
        self._shares, self._means = shares, means
        self._sd_of_sample = np.sqrt(max(of_sum, 0.0))
        # A sampled row stands for several, whose errors are less alike than its own with itself.
        self._excess = (1 - sample.chances) * variances
        self.sd = np.sqrt(max(of_sum - self._excess.sum(), 0.0))

    @property
    @abstractmethod
    def error_draws(self) -> list[Array]:
        """[DRAWS, n] under each law: each term less its mean."""

    def limits(self, mean: float) -> Array:
        """[2], given the `mean` over all the rows."""
        if not self.sd:
            return np.full(2, mean)
        sums = [errors.sum(axis=1) for errors in self.error_draws]
        order, masses = np.argsort(sums, axis=None), np.repeat(self._shares / DRAWS, DRAWS)
        levels = np.cumsum(masses[order]) - masses[order] / 2
        errors = np.interp(INTERVAL, levels, np.ravel(sums)[order])
        return mean + errors * self.sd / self._sd_of_sample

    def centre_errors(self, places: Array) -> Array:
        """[DRAWS, D], draws of the centre of gravity of `places` [n, D], less the predicted one.

        They are NaN if the mean may well be zero, as the ratio then has no bounds.
        """
        laws = np.random.default_rng(0).choice(len(self._shares), DRAWS, p=self._shares)
        errors = np.empty((DRAWS, len(places)))
        for number, of_law in enumerate(self.error_draws):
            errors[laws == number] = of_law[laws == number]
        means = self._means.sum() + errors.sum(axis=1)
        if min(self._means.sum(), np.quantile(means, INTERVAL[0])) <= 0:
            return np.full((DRAWS, places.shape[1]), np.nan)
        offsets = places - self._means @ places / self._means.sum()
        moments = errors @ offsets
        excess = self._excess @ offsets**2 / moments.var(axis=0).clip(np.finfo(float).tiny)
        return moments * np.sqrt((1 - excess).clip(0)) / means[:, None]


class OfOneField(Average):
    """Where the process at a row is a function of one normal score."""

    def __init__(
        self, sample: SampledRows, shares: Array, tables: Array, correlations: Array
    ) -> None:
        """tables: [K, NODES, n], of the process under each law."""
        self._correlations, self._bounds = correlations, (tables.min(), tables.max())
        self._nodes, projection = hermite_projection(NODES)
        terms = sample.weights * tables
        means = shares @ (projection[0] @ terms)
        self._terms = terms - means
        coefficients = projection @ self._terms
        self._slopes = shares @ coefficients[:, 1]
        of_sum = shares @ coefficients[:, 0].sum(axis=1) ** 2  # between the laws
        power = np.ones_like(correlations)
        for degree in range(1, NODES):
            power *= correlations
            of_sum += shares @ np.sum(coefficients[:, degree] @ power * coefficients[:, degree], 1)
        variances = shares @ np.sum(coefficients[:, 1:] ** 2, axis=1)
        super().__init__(sample, shares, means, variances, of_sum)

    def limits(self, mean: float) -> Array:
        return super().limits(mean).clip(*self._bounds)

    @cached_property
    def error_draws(self) -> list[Array]:
        from scipy.interpolate import PchipInterpolator

        step = FINE_SCORES[1] - FINE_SCORES[0]
        (scores,) = even_scores([self._correlations], [self._slopes])
        place = ((scores - FINE_SCORES[0]) / step).clip(0, len(FINE_SCORES) - 1.001)
        below, past, rows = place.astype(int), place % 1, np.arange(place.shape[1])
        tables = (PchipInterpolator(self._nodes, terms)(FINE_SCORES) for terms in self._terms)
        return [fine[below, rows] * (1 - past) + fine[below + 1, rows] * past for fine in tables]


class OfANormalField(OfOneField):
    def limits(self, mean: float) -> Array:
        return mean + self.sd * ndtri(INTERVAL)


def of_each_response(law: Law, sample: SampledRows, correlations: Array) -> list[Average]:
    """The `law` is at the rows of the `sample`. correlations: [P, n, n], of their scores."""
    mixed, kind = law.components(), OfANormalField if isinstance(law, Normal) else OfOneField
    shares = np.array([weights @ sample.weights for weights, _ in mixed]) / sample.weights.sum()
    tables = np.array([_process_at_nodes(component) for _, component in mixed])
    return [kind(sample, shares, tables[..., p], each) for p, each in enumerate(correlations)]


def columns(averages: Sequence[Average], means: Array) -> dict[str, Array]:
    """[P] each: `mean, sd, lower, upper`, given each response's mean over all the rows."""
    results = [
        [mean, average.sd, *average.limits(mean)]
        for mean, average in zip(means, averages, strict=True)
    ]
    return dict(zip(("mean", "sd", "lower", "upper"), np.transpose(results), strict=True))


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

"""The prior of each coefficient over space: a trend, a smooth part, and a nugget.

The smooth part is a sum of the leading eigenfunctions of its covariance. The others are too small
for the data to show, and count as nugget.

How much a coefficient varies is learnt from a noisy estimate of it at each site:

    estimate = trend + smooth field + nugget + noise of a known covariance.

A maximum of that likelihood often puts a variance at zero, and the intervals then miss what does
vary. So the covariance is averaged over a grid of ranges, shares and sizes, each weighted by its
restricted likelihood and a half-Cauchy prior on the sd.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space, solve_triangular
from scipy.spatial.distance import cdist
from scipy.special import softmax

from deepspat_cli.data.dataset import Array
from deepspat_cli.geometry import Geometry
from deepspat_cli.models.extremes.margins.spatial.coefficients import Coefficient
from deepspat_cli.models.extremes.margins.spatial.smoothing import FieldPrior

RANGES = np.array([1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0])
"""Of the Matern correlations of smoothness 3/2, in diameters of the network."""
NUGGET_SHARES = (0.002, 0.03, 0.15, 0.4, 0.8)
"""Of the variance, that belong to a site alone."""
SIZES = np.geomspace(1e-2, 1e3, 101)
"""The sd, over the scale of its prior."""
LEAST_CONTRASTS = 3
"""With fewer the mean of the variance is not finite, and the prior's scale is taken instead."""
JITTER = 1e-6
NEGLIGIBLE = 0.02
"""An eigenfunction is dropped if its variance is below this share of what hides it."""
DEGREES = 4
"""Of freedom, of the priors on a trend."""


class Variation(NamedTuple):
    smooth: Array
    """The variance at each of `RANGES`."""
    nugget: float

    @classmethod
    def assumed(cls, sd: float) -> Variation:
        """Of sites that are not known to be alike where they are near."""
        return cls(np.zeros(len(RANGES)), sd**2)

    def covariance(self, correlations: Array) -> Array:
        """Of the smooth part, given `correlations_at` some distances."""
        return np.tensordot(self.smooth, correlations, 1)


def correlations_at(distances: Array) -> Array:
    """[ranges, ...]"""
    scaled = np.sqrt(3) * distances / RANGES.reshape(-1, *[1] * distances.ndim)
    return (1 + scaled) * np.exp(-scaled)


def chosen_variation(
    estimates: Array, noise: Array, trend: Array, distances: Array, prior_scale: float
) -> Variation:
    """Of `estimates` [S], with `noise` [S, S] and the columns of their `trend` [S, Q]."""
    contrasts = null_space(trend.T).T if len(trend) else trend
    if len(contrasts) < LEAST_CONTRASTS:
        return Variation.assumed(prior_scale)
    noise = noise + JITTER * np.diag(noise.diagonal())
    root = np.linalg.cholesky(contrasts @ noise @ contrasts.T)
    whitener = solve_triangular(root, contrasts, lower=True)
    white, nugget = whitener @ estimates, whitener @ whitener.T
    smooth = [whitener @ correlation @ whitener.T for correlation in correlations_at(distances)]

    variances = (prior_scale * SIZES) ** 2
    log_prior = np.log(SIZES / (1 + SIZES**2))
    log_weights = []
    for part, share in product(smooth, NUGGET_SHARES):
        values, axes = np.linalg.eigh((1 - share) * part + share * nugget)
        totals = 1 + np.outer(variances, values.clip(0))
        deviance = np.sum(np.log(totals) + (white @ axes) ** 2 / totals, axis=1)
        log_weights.append(log_prior - deviance / 2)
    means = (softmax(log_weights) @ variances).reshape(len(RANGES), len(NUGGET_SHARES))
    shares = np.array(NUGGET_SHARES)
    return Variation(means @ (1 - shares), float(np.sum(means @ shares)))


class CoefficientField(NamedTuple):
    coefficient: Coefficient
    variation: Variation
    projection: Array
    """[S, m]: takes the covariances with the sites to eigenfunctions whose weights have sd one."""

    @classmethod
    def of(
        cls,
        coefficient: Coefficient,
        variation: Variation,
        correlations: Array,
        noise: float,
        most: int,
    ) -> CoefficientField:
        """noise: the variance with which a site would estimate the coefficient alone."""
        if not variation.smooth.any():
            return cls(coefficient, variation, np.empty((correlations.shape[1], 0)))
        values, vectors = np.linalg.eigh(variation.covariance(correlations))
        kept = np.flatnonzero(values > NEGLIGIBLE * (noise + variation.nugget))[-most:]
        return cls(coefficient, variation, vectors[:, kept] / np.sqrt(values[kept]))

    def trend(self, terms: Array) -> Array:
        """[N, 1 + q], from the standardised `terms` [N, Q]."""
        return np.c_[np.ones(len(terms)), terms[:, self.coefficient.trend]]

    @property
    def size(self) -> int:
        return len(self.coefficient.trend_sd) + self.projection.shape[1]

    def prior(self, trend: Array | None) -> tuple[Array, Array]:
        """The mean and the precision of each weight.

        Those of the trend have Student's t, so that it yields to data that are far from it. This is
        the normal that stands for it near the weights `trend`.
        """
        scale = np.array(self.coefficient.trend_sd)
        mean = np.r_[self.coefficient.centre, np.zeros(self.size - 1)]
        distance = scale if trend is None else trend - mean[: len(scale)]
        of_trend = (DEGREES + 1) / (DEGREES * scale**2 + distance**2)
        return mean, np.r_[of_trend, np.ones(self.projection.shape[1])]


class FieldDesign(NamedTuple):
    """The coefficients of N places, as weights times columns, plus their nuggets."""

    columns: list[Array]
    """For each coefficient, [N, its weights]."""
    nugget: Array  # [N, K], variances


@dataclass(frozen=True)
class CoefficientFields:
    each: list[CoefficientField]
    sites: Array
    geometry: Geometry

    @cached_property
    def parts(self) -> list[slice]:
        """Where each field's weights are among all."""
        ends = np.cumsum([field.size for field in self.each])
        return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]

    def prior(self, terms: Array, trends: list[Array] | None = None) -> FieldPrior:
        """At the sites, whose standardised covariates are `terms` [S, Q]."""
        design = self.design(self.sites, terms)
        stacked, moments = np.zeros((*design.nugget.shape, self.parts[-1].stop)), []
        for k, field in enumerate(self.each):
            stacked[:, k, self.parts[k]] = design.columns[k]
            moments.append(field.prior(trends[k] if trends else None))
        mean, precision = np.hstack(moments)
        return FieldPrior(stacked, design.nugget, mean, precision, penalty=precision)

    def trends(self, weights: Array) -> list[Array]:
        """The weights of each field's trend."""
        pairs = zip(self.each, self.parts, strict=True)
        return [weights[part][: len(field.coefficient.trend_sd)] for field, part in pairs]

    def design(self, coords: Array, terms: Array) -> FieldDesign:
        correlations = correlations_at(in_diameters(coords, self.sites, self.geometry))
        columns, nugget = [], []
        for field in self.each:
            variation = field.variation
            basis = variation.covariance(correlations) @ field.projection
            dropped = variation.smooth.sum() - np.square(basis).sum(axis=1)
            columns.append(np.hstack([field.trend(terms), basis]))
            nugget.append(variation.nugget + dropped.clip(0))
        return FieldDesign(columns, np.transpose(nugget))


def in_diameters(coords: Array, sites: Array, geometry: Geometry) -> Array:
    """[N, S]: the distances, over the diagonal of the box of `sites`."""
    coords, sites = geometry.comparable(coords), geometry.comparable(sites)
    return cdist(coords, sites) / (np.linalg.norm(np.ptp(sites, axis=0)) or 1.0)

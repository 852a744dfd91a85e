"""How much a coefficient varies between sites, from a noisy estimate of it at each.

    estimate = trend + smooth field + the site's own part + noise of a known covariance.

A maximum of that likelihood often puts a variance at zero, and the intervals then miss what does
vary. So the covariance is averaged over a grid of ranges, shares and sizes, each weighted by its
restricted likelihood and a half-Cauchy prior on the sd.
"""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space, solve_triangular
from scipy.special import softmax

from deepspat_cli.data.dataset import Array

RANGES = np.array([1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0])
"""Of the Matern correlations of smoothness 3/2, in diameters of the network."""
OWN_SHARES = (0.002, 0.03, 0.15, 0.4, 0.8)
"""Of the variance, that belong to a site alone."""
SIZES = np.geomspace(1e-2, 1e3, 101)
"""The sd, over the scale of its prior."""
LEAST_CONTRASTS = 3
"""With fewer the mean of the variance is not finite, and the prior's scale is taken instead."""
JITTER = 1e-6


class Variation(NamedTuple):
    smooth: Array
    """The variance at each of `RANGES`."""
    own: float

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
    white, own = whitener @ estimates, whitener @ whitener.T
    smooth = [whitener @ correlation @ whitener.T for correlation in correlations_at(distances)]

    variances = (prior_scale * SIZES) ** 2
    log_prior = np.log(SIZES / (1 + SIZES**2))
    log_weights = []
    for part, share in product(smooth, OWN_SHARES):
        values, axes = np.linalg.eigh((1 - share) * part + share * own)
        totals = 1 + np.outer(variances, values.clip(0))
        deviance = np.sum(np.log(totals) + (white @ axes) ** 2 / totals, axis=1)
        log_weights.append(log_prior - deviance / 2)
    means = (softmax(log_weights) @ variances).reshape(len(RANGES), len(OWN_SHARES))
    shares = np.array(OWN_SHARES)
    return Variation(means @ (1 - shares), float(np.sum(means @ shares)))

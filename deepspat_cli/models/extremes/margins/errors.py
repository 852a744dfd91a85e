"""The errors of fitted margins, which are taken to be jointly normal.

A place's errors are its `loadings` [3, K] times K independent standard normal deviates.
"""

from __future__ import annotations

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.margins.distributions import SiteParameters

GREATEST_SD = np.array([np.inf, 2.0, 1.0])
"""Of each parameter. With such an error nothing is known, and a greater one would overflow."""
LIMIT_STEPS = 7
"""Of the search for a limit. Each about halves the angle to it, whose square is the shortfall."""


def triangular_root(covariance: Array) -> Array:
    """[N, K, K]: Cholesky's from the last entry backwards, for matrices that may be singular."""
    root = np.zeros_like(covariance)
    for k in reversed(range(covariance.shape[1])):
        variance = covariance[:, k, k, None]
        root[:, :, k] = covariance[:, :, k] / np.sqrt(np.where(variance > 0, variance, np.inf))
        covariance = covariance - root[:, :, None, k] * root[:, None, :, k]
    return root


def bounded(loadings: Array) -> Array:
    return loadings / (np.linalg.norm(loadings, axis=2) / GREATEST_SD).clip(min=1)[:, :, None]


def block_sums(scores: Array, blocks: Array) -> Array:
    """[S, B, K]: of `scores` [T, S, K] in each of the `blocks` [T] of time, about their mean."""
    sums = np.add.reduceat(np.nan_to_num(scores), np.flatnonzero(np.diff(blocks, prepend=-1)))
    return (sums - sums.mean(axis=0)).transpose(1, 0, 2)


def clustering(sums: Array) -> Array:
    """[K, K]: the factor on loadings for exceedances that come in runs.

    It is the root of the variance of whitened `block_sums`, pooled over the sites. Independent
    values make that one, and it is never taken to be less.
    """
    sums = sums[sums.any(axis=(1, 2))]
    sites, blocks, _ = sums.shape
    variance = np.sum(sums.mT @ sums, axis=0) / max(1, sites) * blocks / max(1, blocks - 3)
    factors, axes = np.linalg.eigh(variance)
    return axes * np.sqrt(factors.clip(min=1)) @ axes.T


def shared_deviates(sums: Array, count: int, rng: np.random.Generator) -> Array:
    """[count, S, K]: deviates that depend between sites as their whitened `block_sums` do."""
    sums = np.pad(sums, [(0, 0), (0, max(0, sums.shape[2] - sums.shape[1])), (0, 0)])
    left, _, right = np.linalg.svd(sums, full_matrices=False)
    return np.tensordot(rng.standard_normal((count, sums.shape[1])), left @ right, (1, 1))


def level_limit(
    estimates: SiteParameters, covariance: Array, reduced: Array, radius: float
) -> Array:
    """[N]: the greatest level within `radius` standard errors or, if that is negative, the least.

    At the `reduced` variate y of its period, a level is location + scale expm1(shape y) / shape.
    So the location's error passes to it unchanged, and those of the scale and the shape skew it
    upwards, the more so the longer the period. For jointly normal errors these limits are the
    profile likelihood's interval, and like any one law's levels, they rise with the period.

    At a limit the deviates point along the level's gradient. Half steps keep them from swinging.
    """
    root = bounded(triangular_root(covariance)).transpose(1, 2, 0)
    direction, parameters = np.zeros(root.shape[1:]), estimates
    for _ in range(LIMIT_STEPS):
        steepest = np.sum(root * parameters.unreduced_gradient(reduced)[:, None], axis=0)
        direction = _of_length_one(direction + _of_length_one(steepest))
        errors = np.sum(root * (radius * direction), axis=1)
        parameters = SiteParameters(*(np.array(estimates) + errors))
    return parameters.unreduced(reduced)


def _of_length_one(vectors: Array) -> Array:
    lengths = np.linalg.norm(vectors, axis=0)
    return vectors / np.where(lengths > 0, lengths, 1)

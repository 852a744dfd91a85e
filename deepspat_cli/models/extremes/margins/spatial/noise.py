"""The covariance of the sites' scores. Sites that share a storm share its luck.

The spread of 15 years cannot give a covariance between 60 sites, so it is pooled by distance. The
scores are whitened at each site, and a linear model of coregionalisation is fitted to their
products over blocks of time (Goulard and Voltz, 1992):

    covariance(s, u) = overlap(s, u) * sum over j of sill_j * correlation_j(|s - u|).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy.spatial.distance import squareform
from scipy.special import ndtr

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.dependence import simulation
from deepspat_cli.models.extremes.margins.record import rank_survival

RANGES = (np.inf, 1.0, 1 / 3, 1 / 9, 1 / 27, 1 / 81)
"""Of the exponential correlations, in diameters of the network. A nugget follows them."""
SWEEPS = 150
"""Of the descent over the sills, whose correlations are much alike."""
LEAST_NUGGET = 1e-6
YEARS = 400
LEAST_COMMON = 5
"""A pair with fewer years in common says nothing of its dependence."""
START, LOWEST, HIGHEST = (1.0, 1.0), (-5.0, 0.1), (10.0, 1.9)
"""Of the log semivariogram at one diameter, and of the smoothness."""


@dataclass(frozen=True)
class ScoreCovariance:
    roots: Array
    """[S, K, K]: the Cholesky factor of each site's information."""
    correlations: Array  # [J, S, S], with the overlap
    sills: Array  # [J, K, K]
    blocks: int
    """How many the sills were fitted to."""

    @classmethod
    def of(
        cls, scores: Array, counts: Array, information: Array, distances: Array
    ) -> ScoreCovariance:
        """From the `scores` [B, S, K] and `counts` [B, S] of each block of time.

        distances: [S, S], in diameters.
        """
        roots, shares = np.linalg.cholesky(information), counts / counts.sum(axis=0)
        white = np.einsum("skl,bsl->bsk", np.linalg.inv(roots), scores)
        white -= shares[:, :, None] * white.sum(axis=0)
        white *= np.sqrt(len(white) / max(1, len(white) - 1))
        overlap = np.sqrt(shares).T @ np.sqrt(shares)
        shapes = [np.exp(-distances / length) for length in RANGES] + [np.eye(len(distances))]
        correlations = overlap * np.array(shapes)
        sills = _sills(white, correlations, _pair_weights(distances))
        sills[-1] += LEAST_NUGGET * np.eye(white.shape[2])
        return cls(roots, correlations, sills, len(white))

    def pooled(self, simulated: ScoreCovariance | None) -> ScoreCovariance:
        """With the correlations of the `simulated` blocks too, each counting as an observed one.

        Theory makes each variance one. It is kept if higher, as dependence in time makes it, and is
        widened to that of Student's t, as theory is for long records.
        """
        sills = self.blocks * self.sills
        if simulated:
            sills = sills + simulated.blocks * simulated.sills
        variances = np.maximum(1, self.sills.sum(axis=0).diagonal())
        variances *= (self.blocks - 1) / (self.blocks - 3) if self.blocks > 4 else 3
        factors = np.sqrt(variances / sills.sum(axis=0).diagonal())
        return replace(self, sills=sills * np.outer(factors, factors))

    def of_combination(self, weights: Array) -> Array:
        """[S, S]: the covariance of the sums of each site's scores with its `weights` [S, K]."""
        white = np.einsum("sk,skl->sl", weights, self.roots)
        terms = zip(self.sills, self.correlations, strict=True)
        return reduce(np.add, (white @ sill @ white.T * between for sill, between in terms))

    def times(self, columns: Array) -> Array:
        """[S, K, M]: the covariance of all the scores, times `columns` [S, K, M]."""
        white = self.roots.mT @ columns
        product = np.zeros_like(white)
        for first, second in np.ndindex(*self.sills.shape[1:]):
            between = np.tensordot(self.sills[:, first, second], self.correlations, 1)
            product[:, first] += between @ white[:, second]
        return self.roots @ product

    def within_sites(self) -> Array:
        """[S, K, K]"""
        return self.roots @ self.sills.sum(axis=0) @ self.roots.mT


def _pair_weights(distances: Array) -> Array:
    """Far pairs are many, and would otherwise decide what near ones do."""
    spacing = 1 / np.sqrt(len(distances))
    return 1 / (distances + spacing / 2)


def _sills(white: Array, correlations: Array, weights: Array) -> Array:
    """[J, K, K]: by least squares, one at a time, each kept positive semi-definite."""
    blocks, sites, size = white.shape
    by_site = white.transpose(1, 0, 2)
    products, gram = [], []
    for correlation in correlations:
        weighted = weights * correlation
        smoothed = (weighted @ by_site.reshape(sites, -1)).reshape(sites, blocks, size)
        products.append(np.einsum("sbk,sbl->kl", by_site, smoothed))
        gram.append(np.tensordot(correlations, weighted, 2))
    sills = np.zeros((len(correlations), size, size))
    for _ in range(SWEEPS):
        for j, (product, row) in enumerate(zip(products, gram, strict=True)):
            unexplained = product - np.tensordot(row, sills, 1)
            values, axes = np.linalg.eigh(sills[j] + unexplained / row[j])
            sills[j] = axes * values.clip(0) @ axes.T
    return sills


def other_years(reduced: Array, distances: Array) -> Array | None:
    """[records, T, S]: Gumbel variates that depend on each other as the `reduced` [T, S] do.

    Much of the error in a return level comes from the rare storm that covers the whole network. A
    short record usually has none, and the spread of its years hides that. So years are drawn from a
    rough Brown-Resnick fit. None if there are too few pairs for one.
    """
    from scipy.optimize import least_squares  # here, as it is slow to import

    coefficients, lengths = _coefficients(reduced), squareform(distances, checks=False)
    known = np.isfinite(coefficients)
    if known.sum() < len(START):
        return None

    def errors(point: Array) -> Array:
        gamma = np.exp(point[0]) * lengths[known] ** point[1]
        return 2 * ndtr(np.sqrt(gamma / 2)) - coefficients[known]

    log_sill, smoothness = least_squares(errors, START, bounds=(LOWEST, HIGHEST)).x
    gamma, records = np.exp(log_sill) * distances**smoothness, -(-YEARS // len(reduced))
    draws = simulation.max_stable(gamma, records * len(reduced), np.random.default_rng(0))
    return np.log(draws).reshape(records, *reduced.shape)


def _coefficients(values: Array) -> Array:
    """Of each pair, by the F-madogram. That of n ranks is short by a share of 1 / n."""
    ranks, (first, second) = rank_survival(values), np.triu_indices(values.shape[1], 1)
    gaps = np.abs(ranks[:, first] - ranks[:, second])
    common = np.isfinite(gaps).sum(axis=0)
    madogram = np.nansum(gaps, axis=0) / (common - 1).clip(1)
    return np.where(common < LEAST_COMMON, np.nan, (1 + madogram) / (1 - madogram))

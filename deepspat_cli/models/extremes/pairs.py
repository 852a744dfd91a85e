"""Pairs of sites, their empirical extremal coefficients, and each replicate's part in those."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli.backend import Tensor, chunks, compiled, constant, indexes, tf
from deepspat_cli.covariance.variogram import Semivariogram
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.dependence import DependenceModel

EDGES = (0, 0.05, 0.2, 0.4, 0.6, 0.8, 1)
"""As quantiles of the distances. Near pairs matter most, and so have the narrowest band."""
MOST_PAIRS = 5000
"""In a band. Pairs share their replicates, so more add no precision."""


class Pairs(NamedTuple):
    """The index of the site at each end of K pairs."""

    first: Array
    second: Array

    @classmethod
    def among(cls, sites: int) -> Pairs:
        """(0, 1), (0, 2), ..., (1, 2), ..."""
        first, second = np.triu_indices(sites, 1)
        return cls(first.astype(np.int32), second.astype(np.int32))

    @classmethod
    def touching(cls, sites: Array) -> Pairs:
        """The pairs with at least one end in the mask `sites`."""
        pairs = cls.among(len(sites))
        return pairs.take(sites[pairs.first] | sites[pairs.second])

    @property
    def size(self) -> int:
        return len(self.first)

    def take(self, index: Array | slice) -> Pairs:
        return Pairs(self.first[index], self.second[index])

    def random_share(self, share: float | None, seed: int) -> Pairs:
        if share is None:
            return self
        count = max(1, round(share * self.size))
        chosen = np.random.default_rng(seed).choice(self.size, count, replace=False)
        return self.take(np.sort(chosen))

    def tensors(self) -> Pairs:
        """As TensorFlow takes them: [1, K], or [T, K] where each replicate has different pairs."""
        return Pairs(indexes(np.atleast_2d(self.first)), indexes(np.atleast_2d(self.second)))

    def coefficients(
        self, model: DependenceModel, variogram: Semivariogram, level: float = 1.0
    ) -> Array:
        """[K]: the model's extremal coefficients, at a `level` or in the limit."""
        log_gamma = variogram.log_gamma(self.first, self.second)
        return model.extremal_coefficient(log_gamma, variogram.others, level).numpy()


Coefficients = Callable[[Pairs], Array]
"""A fitted model's, for any pairs of some sites."""


class Empirical(NamedTuple):
    """The data's extremal coefficients."""

    pairs: Pairs
    coefficients: Array  # [K], NaN for a pair with no replicate in common

    def take(self, index: Array | slice) -> Empirical:
        return Empirical(self.pairs.take(index), self.coefficients[index])

    def error(self, fitted: Coefficients) -> float:
        """The root mean square of fitted minus empirical coefficients."""
        errors = pd.Series(fitted(self.pairs) - self.coefficients)
        return float((errors**2).mean(skipna=True) ** 0.5)

    def about(self, site: int, sites: int) -> Array:
        """[sites]: the coefficient of `site` with each site, or NaN where there is none."""
        about = np.full(sites, np.nan)
        is_first, is_second = self.pairs.first == site, self.pairs.second == site
        about[self.pairs.second[is_first]] = self.coefficients[is_first]
        about[self.pairs.first[is_second]] = self.coefficients[is_second]
        about[site] = 1.0
        return about


class Madogram(NamedTuple):
    """An extremal coefficient from the ratio rho = sum |a - b| / sum base, over the replicates in
    which both sites have a value.

    Where a and b are probabilities, the base is 1 and theta = (1 + rho) / (1 - rho): this is the
    F-madogram (Cooley, Naveau and Poncet, 2006). Where they are indicators or `shares` of an
    exceedance, the base is a + b and theta = 1 + rho, so that the conditional exceedance
    probability 2 - theta is the sum of min(a, b) over the sum of their mean.
    """

    values: Array  # [T, S]
    shares: bool

    def empirical(self, pairs: Pairs) -> Empirical:
        values = constant(self.values)
        parts = [
            _theta(values, self.shares, pairs.take(part).tensors())
            for part in chunks(pairs.size, len(self.values))
        ]
        return Empirical(pairs, np.hstack(parts))

    def bands(self, sites: Array, blocks: Array, coefficients: Coefficients) -> pd.DataFrame:
        """The data's extremal coefficient and the model's, in bands of distance.

        Each is from the sums over the band's pairs, with no cap. The standard error is over the
        independent `blocks` [T] of the replicates.
        """
        pairs, rows = Pairs.among(len(sites)), []
        distances = np.linalg.norm(sites[pairs.first] - sites[pairs.second], axis=1)
        for low, high in pairwise(np.unique(np.quantile(distances, EDGES, method="nearest"))):
            band = pairs.take((distances <= high) & ((distances > low) | (low == distances.min())))
            some = band.random_share(min(1.0, MOST_PAIRS / band.size), seed=0)
            gap, base, base_of_pairs = self._sums(some)
            with np.errstate(invalid="ignore"):
                rho = gap.sum() / base.sum()
                errors = np.bincount(blocks, gap - rho * base) / base.sum()
                fitted = np.sum(base_of_pairs / base.sum() * coefficients(some))
            std_error = _derivative(rho, self.shares) * np.linalg.norm(errors)
            rows.append((low, high, band.size, _coefficient(rho, self.shares), std_error, fitted))
        return pd.DataFrame(
            rows, columns=["from", "to", "pairs", "empirical", "std_error", "fitted"]
        )

    def _sums(self, pairs: Pairs) -> tuple[Array, Array, Array]:
        """The gap [T] and the base [T] over the `pairs`, and the base [K] over the replicates."""
        values, of_pairs = constant(self.values), np.empty(pairs.size)
        gap, base = np.zeros((2, len(self.values)))
        for part in chunks(pairs.size, len(self.values)):
            ratio = _ratio(values, self.shares, pairs.take(part).tensors())
            gap += np.sum(ratio.gap, axis=1)
            base += np.sum(ratio.base, axis=1)
            of_pairs[part] = np.sum(ratio.base, axis=0)
        return gap, base, of_pairs


class Ratio(NamedTuple):
    gap: Tensor  # [T, K]: |a - b|, and zero where either is missing
    base: Tensor  # [T, K], likewise
    rho: Tensor  # [K]


@compiled
def influence(values: Tensor, shares: bool, pairs: Pairs) -> Tensor:
    """[T, K]: how much each replicate adds to the error of each coefficient, to first order."""
    ratio = _ratio(values, shares, pairs)
    on_rho = (ratio.gap - ratio.rho * ratio.base) / tf.reduce_sum(ratio.base, 0)
    return on_rho * _derivative(ratio.rho, shares)


@compiled
def _theta(values: Tensor, shares: bool, pairs: Pairs) -> Tensor:
    """Capped at 2, which is independence. NaN stays NaN."""
    theta = _coefficient(_ratio(values, shares, pairs).rho, shares)
    return tf.where(theta > 2, constant(2.0), theta)


def _coefficient(rho: Tensor, shares: bool) -> Tensor:
    return 1 + rho if shares else (1 + rho) / (1 - rho)


def _derivative(rho: Tensor, shares: bool) -> Tensor:
    """Of the coefficient, in rho."""
    return 1.0 if shares else 2 / (1 - rho) ** 2


def _ratio(values: Tensor, shares: bool, pairs: Pairs) -> Ratio:
    by_site = tf.transpose(values)
    a = tf.transpose(tf.gather(by_site, pairs.first[0]))
    b = tf.transpose(tf.gather(by_site, pairs.second[0]))
    gap, base = tf.abs(a - b), a + b if shares else constant(1.0)
    missing, zero = tf.math.is_nan(gap), constant(0.0)
    gap, base = tf.where(missing, zero, gap), tf.where(missing, zero, base)
    return Ratio(gap, base, rho=tf.reduce_sum(gap, 0) / tf.reduce_sum(base, 0))

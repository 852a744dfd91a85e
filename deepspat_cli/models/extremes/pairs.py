"""Pairs of sites, and their extremal coefficients."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli.backend import Tensor, indexes
from deepspat_cli.covariance.variogram import Semivariogram
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.dependence import DependenceModel


class PairIndex(NamedTuple):
    """Pairs as TensorFlow takes them: [1, K], or [T, K] where each replicate has its own."""

    first: Tensor
    second: Tensor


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

    def random_share(self, share: float, seed: int) -> Pairs:
        count = max(1, round(share * self.size))
        chosen = np.random.default_rng(seed).choice(self.size, count, replace=False)
        return self.take(np.sort(chosen))

    def tensors(self) -> PairIndex:
        return PairIndex(indexes(np.atleast_2d(self.first)), indexes(np.atleast_2d(self.second)))

    def coefficients(self, model: DependenceModel, variogram: Semivariogram) -> Array:
        """[K]: the model's extremal coefficients."""
        log_gamma = variogram.log_gamma(self.first, self.second)
        return model.extremal_coefficient(log_gamma, variogram.others).numpy()


class Empirical(NamedTuple):
    """The data's own extremal coefficients."""

    pairs: Pairs
    coefficients: Array  # [K], NaN for a pair with no replicate in common

    def error(self, model: DependenceModel, variogram: Semivariogram) -> float:
        """The root mean square of fitted minus empirical coefficients."""
        errors = pd.Series(self.pairs.coefficients(model, variogram) - self.coefficients)
        return float((errors**2).mean(skipna=True) ** 0.5)

    def about(self, site: int, sites: int) -> Array:
        """[sites]: the coefficient of `site` with each site, or NaN where there is none."""
        about = np.full(sites, np.nan)
        is_first, is_second = self.pairs.first == site, self.pairs.second == site
        about[self.pairs.second[is_first]] = self.coefficients[is_first]
        about[self.pairs.first[is_second]] = self.coefficients[is_second]
        about[site] = 1.0
        return about

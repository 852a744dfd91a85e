"""Each site's own distribution, which takes its values to probabilities and back."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.distributions import GEV, GPD, Distribution

Kind = Literal["rank", "gev", "gpd", "none"]

FAMILIES = {"gev": GEV, "gpd": GPD}
RETURN_PERIODS = {"gev": [10.0, 50.0, 100.0], "gpd": [100.0, 1000.0, 10_000.0]}
LEAST_VALUES = 10
"""That a distribution can be fitted to."""
BOOTSTRAP = 499
EDGE = 1e-12


@dataclass(frozen=True)
class Margins:
    """`rank` is the empirical distribution, and `gpd` is that up to the `tail` quantile."""

    kind: Kind
    values: Array  # [T, S]
    tail: float

    @property
    def family(self) -> Distribution | None:
        return FAMILIES.get(self.kind)

    def unfit_sites(self) -> Array:
        """The sites whose values are too few, or too alike, for the family."""
        if not self.family:
            return np.empty(0, dtype=int)
        sample = pd.DataFrame(self._sample)
        return np.flatnonzero((sample.count() < LEAST_VALUES) | (sample.nunique() < 3))

    def survival(self) -> Array:
        """[T, S]: the probability of exceeding each of `values`. Ties share their mean rank."""
        ranks = pd.DataFrame(self.values).rank()
        empirical = 1 - (ranks / (ranks.count() + 1)).to_numpy()
        if not self.family:
            return empirical
        fitted = self._rate * self.family.survival(self._sample, self._fit[0])
        return np.where(np.isnan(fitted), empirical, fitted.clip(EDGE, 1 - EDGE))

    def quantile(self, survival: Array) -> Array:
        """[n, S]: the values that are exceeded with the probabilities `survival` [n, S]."""
        assert self.family
        survival = survival.clip(1e-300, 1 - EDGE)
        values = self._threshold + self.family.quantile(survival / self._rate, self._fit[0])
        for site in np.flatnonzero((bulk := survival > self._rate).any(axis=0)):
            levels = 1 - survival[bulk[:, site], site]
            values[bulk[:, site], site] = np.nanquantile(
                self.values[:, site], levels, method="weibull"
            )
        return values

    def table(self, periods: list[float] | None, sign: float, seed: int) -> pd.DataFrame:
        """Parameters, return levels and a test of fit for each site, as `sign` times `values`."""
        assert self.family
        columns = {"n": np.isfinite(self._sample).sum(axis=0)}
        if not self.family.located:
            columns |= {"threshold": sign * self._threshold, "exceedance_rate": self._rate}
        for name, estimate, error in zip(self.family.names, *self._fit, strict=True):
            if name == "scale":
                estimate, error = np.exp(estimate), np.exp(estimate) * error
            columns[name] = sign * estimate if name == "location" else estimate
            columns[f"{name}_se"] = error
        for period in periods or RETURN_PERIODS[self.kind]:
            survival = np.full((1, self.values.shape[1]), 1 / period)
            columns[f"return_level_{period:g}"] = sign * self.quantile(survival)[0]
        statistic = _anderson_darling(self.family, self._sample, self._fit[0])
        null = self._null_statistics(np.random.default_rng(seed))
        p_value = (1 + (null[:, None] >= statistic).sum(axis=0)) / (1 + len(null))
        return pd.DataFrame(columns | {"anderson_darling": statistic, "p_value": p_value})

    def _null_statistics(self, rng: np.random.Generator) -> Array:
        """A parametric bootstrap, pooled over the sites, whose laws of the statistic are alike."""
        assert self.family
        sites = rng.integers(self.values.shape[1], size=BOOTSTRAP)
        counts = np.isfinite(self._sample).sum(axis=0)[sites]
        draws = self.family.quantile(rng.random((counts.max(), BOOTSTRAP)), self._fit[0][:, sites])
        draws[np.arange(len(draws))[:, None] >= counts] = np.nan
        return _anderson_darling(self.family, draws, self.family.fit(draws)[0])

    @cached_property
    def _threshold(self) -> Array | float:
        return np.nanquantile(self.values, self.tail, axis=0) if self.kind == "gpd" else 0.0

    @cached_property
    def _sample(self) -> Array:
        """[T, S]: what the family is fitted to."""
        excess = self.values - self._threshold
        return np.where(excess > 0, excess, np.nan) if self.kind == "gpd" else excess

    @cached_property
    def _rate(self) -> Array:
        """[S]: the probability that the family covers."""
        return np.isfinite(self._sample).sum(axis=0) / np.isfinite(self.values).sum(axis=0)

    @cached_property
    def _fit(self) -> tuple[Array, Array]:
        assert self.family
        longest = np.isfinite(self._sample).sum(axis=0).max()
        return self.family.fit(np.sort(self._sample, axis=0)[:longest])


def _anderson_darling(family: Distribution, sample: Array, parameters: Array) -> Array:
    above = family.survival(np.sort(sample, axis=0), parameters).clip(EDGE, 1 - EDGE)
    count, odd = np.isfinite(sample).sum(axis=0), 2 * np.arange(len(sample))[:, None] + 1
    terms = odd * np.log1p(-above) + (2 * count - odd) * np.log(above)
    return -count - np.nansum(terms, axis=0) / count

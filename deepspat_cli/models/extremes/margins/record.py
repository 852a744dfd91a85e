"""What the sites observed, and which part of it a distribution of extremes describes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli.data.dataset import Array

LEAST_VALUES = 10
"""With fewer at a site, its own likelihood often has no maximum."""
LEAST_DISTINCT = 3
"""As many as the GEV has parameters."""


def rank_survival(values: Array) -> Array:
    """[T, S]: the empirical probability of exceeding each value. Ties share their mean rank."""
    ranks = pd.DataFrame(values).rank()
    return 1 - (ranks / (ranks.count() + 1)).to_numpy()


class SiteRecords(NamedTuple):
    values: Array  # [T, S]
    threshold: Array | None
    """[S]: the distribution is that of the excesses over this. None if it is of all values."""
    floor: float = -np.inf
    """Zero, where the values pile up there, as rain does. Such a value is censored: it says only
    that the distribution would have been that low or lower."""

    @classmethod
    def of(cls, values: Array, tail_quantile: float | None) -> SiteRecords:
        piled_at_zero = np.nanmin(values) == 0 and np.sum(values == 0) > 1
        threshold = None if tail_quantile is None else np.nanquantile(values, tail_quantile, axis=0)
        return cls(values, threshold, 0.0 if piled_at_zero else -np.inf)

    def modelled(self) -> Array:
        """[T, S]: what the distribution is fitted to, and NaN elsewhere."""
        if self.threshold is None:
            return self.values
        excess = self.values - self.threshold
        return np.where(excess > 0, excess, np.nan)

    def counts(self) -> Array:
        """[S]: the number of modelled values."""
        return np.isfinite(self.modelled()).sum(axis=0)

    def rate(self) -> Array:
        """[S]: the probability that the distribution covers."""
        return self.counts() / np.isfinite(self.values).sum(axis=0)

    def packed(self) -> Array:
        """The modelled values, sorted at each site, without the rows that are then empty."""
        return np.sort(self.modelled(), axis=0)[: self.counts().max()]

    def long_enough(self) -> Array:
        """[S]: whether a site's values could be fitted on their own."""
        packed = self.packed()
        different = 1 + np.sum(np.diff(packed, axis=0) > 0, axis=0)
        return (self.counts() >= LEAST_VALUES) & (different >= LEAST_DISTINCT)

    def resolution(self) -> Array:
        """[S]: the step to which each site's modelled values were rounded, or zero if none tie.

        It is a low quantile of the gaps, since a station may have changed its gauge or its unit.
        """
        steps = np.zeros(self.values.shape[1])
        for site, column in enumerate(self.packed().T):
            gaps = np.diff(column[column > self.floor])
            if (gaps == 0).any() and (gaps > 0).any():
                steps[site] = np.quantile(gaps[gaps > 0], 0.25, method="lower")
        return steps

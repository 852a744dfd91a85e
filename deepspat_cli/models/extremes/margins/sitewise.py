"""Margins that are estimated at each site on its own: by ranks, or by a fitted distribution."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.base import Columns
from deepspat_cli.models.extremes.margins.distributions import (
    Distribution,
    SiteFits,
    SiteParameters,
)

EDGE = 1e-12
"""Fitted probabilities keep this far from 0 and 1, which are infinite on the process's scale."""
LEAST_SURVIVAL = 1e-300
"""Keeps the logarithm of a probability finite."""


def rank_survival(values: Array) -> Array:
    """[T, S]: the empirical probability of exceeding each value. Ties share their mean rank."""
    ranks = pd.DataFrame(values).rank()
    return 1 - (ranks / (ranks.count() + 1)).to_numpy()


class Record(NamedTuple):
    """What the sites observed, and how much of it a distribution describes."""

    values: Array  # [T, S]
    threshold: Array | None
    """[S]: the distribution is that of the excesses over this. None if it is of all values."""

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


@dataclass(frozen=True)
class FittedMargins:
    """A fitted distribution at each site. Below any threshold, the empirical one holds."""

    distribution: Distribution
    record: Record
    fits: SiteFits

    @classmethod
    def from_arrays(
        cls, distribution: Distribution, values: Array, arrays: Columns
    ) -> FittedMargins | None:
        """The margins of `values` whose `arrays()` are among `arrays`, if there are any."""
        if "margins.shape" not in arrays:
            return None
        names = SiteParameters._fields
        fits = SiteFits(
            estimates=SiteParameters(**{name: arrays[f"margins.{name}"] for name in names}),
            errors=SiteParameters(**{name: arrays[f"margins.{name}_se"] for name in names}),
        )
        return cls(distribution, Record(values, arrays.get("margins.threshold")), fits)

    def arrays(self) -> Columns:
        arrays = {}
        for name in SiteParameters._fields:
            arrays[f"margins.{name}"] = getattr(self.fits.estimates, name)
            arrays[f"margins.{name}_se"] = getattr(self.fits.errors, name)
        if self.record.threshold is not None:
            arrays["margins.threshold"] = self.record.threshold
        return arrays

    def survival(self) -> Array:
        """[T, S]: the probability of exceeding each value of the record."""
        record = self.record
        fitted = record.rate() * self.distribution.survival(record.modelled(), self.fits.estimates)
        return np.where(np.isnan(fitted), rank_survival(record.values), fitted.clip(EDGE, 1 - EDGE))

    def quantile(self, survival: Array) -> Array:
        """[n, S]: the values that are exceeded with the probabilities `survival` [n, S]."""
        survival, rate = survival.clip(LEAST_SURVIVAL, 1 - EDGE), self.record.rate()
        values = self.distribution.quantile(survival / rate, self.fits.estimates)
        if self.record.threshold is None:
            return values
        values += self.record.threshold
        below_threshold = survival > rate
        for site in np.flatnonzero(below_threshold.any(axis=0)):
            rows = below_threshold[:, site]
            # Weibull's plotting positions, rank / (n + 1), undo `rank_survival`.
            values[rows, site] = np.nanquantile(
                self.record.values[:, site], 1 - survival[rows, site], method="weibull"
            )
        return values

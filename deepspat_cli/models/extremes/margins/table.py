"""margins.parquet: the parameters, the return levels and a test of fit at each site."""

from __future__ import annotations

import numpy as np
import pandas as pd

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.base import Columns
from deepspat_cli.models.extremes.margins.distributions import Distribution, SiteParameters
from deepspat_cli.models.extremes.margins.sitewise import EDGE, FittedMargins

BOOTSTRAP = 499
"""Simulated samples. With the observed one they give p-values in steps of 0.002."""


def margin_table(
    margins: FittedMargins, periods: list[float], sign: float, seed: int
) -> pd.DataFrame:
    """A row for each site. Levels are multiplied by `sign`, which turns minima back."""
    columns = _parameters(margins, sign)
    sites = margins.record.values.shape[1]
    for period in periods:
        level = margins.quantile(np.full((1, sites), 1 / period))[0]
        columns[f"return_level_{period:g}"] = sign * level
    return pd.DataFrame(columns | _test_of_fit(margins, np.random.default_rng(seed)))


def _parameters(margins: FittedMargins, sign: float) -> Columns:
    record, estimates, errors = margins.record, margins.fits.estimates, margins.fits.errors
    columns = {"n": record.counts()}
    if record.threshold is None:
        columns |= {"location": sign * estimates.location, "location_se": errors.location}
    else:
        columns |= {"threshold": sign * record.threshold, "exceedance_rate": record.rate()}
    return columns | {
        "scale": estimates.scale,
        "scale_se": estimates.scale * errors.log_scale,
        "shape": estimates.shape,
        "shape_se": errors.shape,
    }


def _test_of_fit(margins: FittedMargins, rng: np.random.Generator) -> Columns:
    observed = margins.record.modelled()
    statistic = _anderson_darling(margins.distribution, observed, margins.fits.estimates)
    as_large = (_null_statistics(margins, rng)[:, None] >= statistic).sum(axis=0)
    return {"anderson_darling": statistic, "p_value": (1 + as_large) / (1 + BOOTSTRAP)}


def _null_statistics(margins: FittedMargins, rng: np.random.Generator) -> Array:
    """A parametric bootstrap, pooled over the sites, whose laws of the statistic are alike."""
    distribution, counts = margins.distribution, margins.record.counts()
    sites = rng.integers(len(counts), size=BOOTSTRAP)
    uniform = rng.random((counts[sites].max(), BOOTSTRAP))
    draws = distribution.quantile(uniform, margins.fits.estimates.take(sites))
    beyond_record = np.arange(len(draws))[:, None] >= counts[sites]
    draws[beyond_record] = np.nan
    return _anderson_darling(distribution, draws, distribution.fit(draws).estimates)


def _anderson_darling(distribution: Distribution, x: Array, parameters: SiteParameters) -> Array:
    """[S]: -n - mean of (2 i - 1) log F_i + (2 n - 2 i + 1) log(1 - F_i), over the sorted `x`."""
    survival = distribution.survival(np.sort(x, axis=0), parameters).clip(EDGE, 1 - EDGE)
    count, odd = np.isfinite(x).sum(axis=0), 2 * np.arange(len(x))[:, None] + 1
    terms = odd * np.log1p(-survival) + (2 * count - odd) * np.log(survival)
    return -count - np.nansum(terms, axis=0) / count

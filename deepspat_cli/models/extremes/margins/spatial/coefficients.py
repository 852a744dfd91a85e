"""A site's coefficients: its location, log scale and shape, and their slopes in time.

A covariate that changes at a site, such as the year, gives that site a slope. One that does not,
such as its elevation, enters the trend of each coefficient's field. Where the spec gives the scale
a formula, that is of the scale itself and not of its logarithm, as in the classical models.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.margins.distributions import SiteParameters

WIDE = 1e4
"""The sd of a prior that says nothing, and only keeps collinear covariates solvable."""
LOCATION, LOG_SCALE, SHAPE = range(3)

Formula = Sequence[int] | None
"""The covariates' terms in which a parameter is exactly linear. None leaves it to the data."""


class PriorScales(NamedTuple):
    """Of weak priors, for covariates with sd one and a response whose usual scale is one."""

    mean: float
    slope: float
    variation: float
    """The sd between sites that would be no surprise."""
    centre: float = 0.0
    """Of the prior on the mean."""


SCALES = {
    LOCATION: PriorScales(mean=WIDE, slope=WIDE, variation=1.0),
    LOG_SCALE: PriorScales(mean=WIDE, slope=0.1, variation=0.25),
    SHAPE: PriorScales(mean=0.15, slope=0.03, variation=0.04, centre=0.1),
}
"""The shape's is near the geophysical prior of Martins and Stedinger (2000)."""
SLOPE_VARIATION = 0.15
"""A slope's `variation`, as a share of its parameter's."""


class Coefficient(NamedTuple):
    parameter: int
    slope_in: int | None
    """The term that it multiplies, if any."""
    trend: list[int]
    """The terms of the site in its field's trend, after the constant."""
    trend_sd: list[float]
    """The scales of the priors on that constant and those terms."""
    variation: float
    """Zero if it is its trend and no more."""
    centre: float = 0.0
    """Of the prior on the constant."""


@dataclass(frozen=True)
class Coefficients:
    each: list[Coefficient]
    centre: Array  # [Q]
    spread: Array  # [Q]
    of_sites: Array
    """[S, Q]: each site's mean of the standardised terms."""
    linear_scale: bool

    @classmethod
    def of(cls, covariates: Array, formulas: Sequence[Formula]) -> Coefficients:
        """From `covariates` [T, S, Q], NaN where nothing was observed, and a formula for each."""
        centre, spread = np.nanmean(covariates, axis=(0, 1)), np.nanstd(covariates, axis=(0, 1))
        spread = np.where(spread > 0, spread, 1.0)
        changes = (np.nanmax(covariates, axis=0) > np.nanmin(covariates, axis=0)).any(axis=0)
        each = [
            coefficient
            for parameter, formula in enumerate(formulas)
            for coefficient in _coefficients(parameter, formula, changes)
        ]
        of_sites = (np.nanmean(covariates, axis=0) - centre) / spread
        return cls(each, centre, spread, of_sites, linear_scale=formulas[LOG_SCALE] is not None)

    def __len__(self) -> int:
        return len(self.each)

    @property
    def membership(self) -> Array:
        """[K, 3]: one where a coefficient adds to a parameter."""
        return np.eye(3)[[coefficient.parameter for coefficient in self.each]]

    def standardised(self, covariates: Array) -> Array:
        return np.nan_to_num((covariates - self.centre) / self.spread)

    def regressors(self, covariates: Array) -> Array:
        """[..., K]: what each coefficient is multiplied by, given `covariates` [..., Q]."""
        terms = self.standardised(covariates)
        ones = np.ones(terms.shape[:-1])
        columns = [ones if c.slope_in is None else terms[..., c.slope_in] for c in self.each]
        return np.stack(columns, axis=-1)

    def parameters(self, values: Array, regressors: Array) -> SiteParameters:
        """From the coefficients' `values` [S, K] and `regressors` [..., S, K]."""
        location, scale, shape = np.moveaxis((values * regressors) @ self.membership, -1, 0)
        with np.errstate(invalid="ignore", divide="ignore"):
            return SiteParameters(location, np.log(scale) if self.linear_scale else scale, shape)

    def derivatives(self, values: Array, regressors: Array) -> Array:
        """[..., S, K]: of each coefficient's parameter, in that coefficient."""
        if not self.linear_scale:
            return regressors
        scale = self.parameters(values, regressors).scale[..., None]
        return np.where(self.membership[:, LOG_SCALE] == 1, regressors / scale, regressors)


def _coefficients(parameter: int, formula: Formula, changes: Array) -> list[Coefficient]:
    terms = range(len(changes)) if formula is None else formula
    of_site = [term for term in terms if not changes[term]]
    of_time = [term for term in terms if changes[term]]
    scales = SCALES[parameter] if formula is None else PriorScales(WIDE, WIDE, variation=0.0)
    if formula is None and parameter == SHAPE:
        of_time = []  # no record is long enough to show a trend in the shape unasked
    trend_sd = [scales.mean] + [scales.slope] * len(of_site)
    level = Coefficient(parameter, None, of_site, trend_sd, scales.variation, scales.centre)
    variation = SLOPE_VARIATION * scales.variation
    return [level, *(Coefficient(parameter, t, [], [scales.slope], variation) for t in of_time)]

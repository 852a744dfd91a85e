"""The prior of each coefficient over space: a trend, a smooth part, and a site's own part.

The smooth part is a sum of the leading eigenfunctions of its covariance. The others are too small
for the data to show, and count as each place's own.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from deepspat_cli.data.dataset import Array
from deepspat_cli.geometry import Geometry
from deepspat_cli.models.extremes.margins.spatial.coefficients import Coefficient
from deepspat_cli.models.extremes.margins.spatial.variation import Variation, correlations_at

NEGLIGIBLE = 0.02
"""An eigenfunction is dropped if its variance is below this share of what hides it."""
DEGREES = 4
"""Of freedom, of the priors on a trend."""


class Field(NamedTuple):
    coefficient: Coefficient
    variation: Variation
    projection: Array
    """[S, m]: takes the covariances with the sites to eigenfunctions whose weights have sd one."""

    @classmethod
    def of(
        cls,
        coefficient: Coefficient,
        variation: Variation,
        correlations: Array,
        noise: float,
        most: int,
    ) -> Field:
        """noise: the variance with which a site would estimate the coefficient alone."""
        if not variation.smooth.any():
            return cls(coefficient, variation, np.empty((correlations.shape[1], 0)))
        values, vectors = np.linalg.eigh(variation.covariance(correlations))
        kept = np.flatnonzero(values > NEGLIGIBLE * (noise + variation.own))[-most:]
        return cls(coefficient, variation, vectors[:, kept] / np.sqrt(values[kept]))

    def trend(self, terms: Array) -> Array:
        """[N, 1 + q], from the standardised `terms` [N, Q]."""
        return np.c_[np.ones(len(terms)), terms[:, self.coefficient.trend]]

    @property
    def size(self) -> int:
        return len(self.coefficient.trend_sd) + self.projection.shape[1]

    def mean(self) -> Array:
        """Of the prior on each weight."""
        return np.r_[self.coefficient.centre, np.zeros(self.size - 1)]

    def precision(self, trend: Array | None) -> Array:
        """Of the prior on each weight.

        Those of the trend have Student's t, so that it yields to data that are far from it. This is
        the normal that stands for it near the weights `trend`.
        """
        scale, centre = np.array(self.coefficient.trend_sd), self.mean()
        distance = scale if trend is None else trend - centre[: len(scale)]
        of_trend = (DEGREES + 1) / (DEGREES * scale**2 + distance**2)
        return np.r_[of_trend, np.ones(self.projection.shape[1])]


class Design(NamedTuple):
    """The coefficients of N places, as weights times columns, plus their own parts."""

    columns: list[Array]
    """For each coefficient, [N, its weights]."""
    own: Array  # [N, K], variances


@dataclass(frozen=True)
class Fields:
    each: list[Field]
    sites: Array
    geometry: Geometry

    @cached_property
    def parts(self) -> list[slice]:
        """Where each field's weights are among all."""
        ends = np.cumsum([field.size for field in self.each])
        return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]

    def mean(self) -> Array:
        return np.concatenate([field.mean() for field in self.each])

    def precision(self, trends: list[Array] | None = None) -> Array:
        each = enumerate(self.each)
        return np.concatenate([field.precision(trends[k] if trends else None) for k, field in each])

    def trends(self, weights: Array) -> list[Array]:
        """The weights of each field's trend."""
        pairs = zip(self.each, self.parts, strict=True)
        return [weights[part][: len(field.coefficient.trend_sd)] for field, part in pairs]

    def design(self, coords: Array, terms: Array) -> Design:
        correlations = correlations_at(in_diameters(coords, self.sites, self.geometry))
        columns, own = [], []
        for field in self.each:
            variation = field.variation
            basis = variation.covariance(correlations) @ field.projection
            dropped = variation.smooth.sum() - np.square(basis).sum(axis=1)
            columns.append(np.hstack([field.trend(terms), basis]))
            own.append(variation.own + dropped.clip(0))
        return Design(columns, np.transpose(own))

    def stacked(self, design: Design) -> Array:
        """[N, K, M]: all the coefficients against all the weights."""
        stacked = np.zeros((*design.own.shape, self.parts[-1].stop))
        for k, (part, columns) in enumerate(zip(self.parts, design.columns, strict=True)):
            stacked[:, k, part] = columns
        return stacked


def in_diameters(coords: Array, sites: Array, geometry: Geometry) -> Array:
    """[N, S]: the distances, over the diagonal of the box of `sites`."""
    coords, sites = geometry.comparable(coords), geometry.comparable(sites)
    return cdist(coords, sites) / (np.linalg.norm(np.ptp(sites, axis=0)) or 1.0)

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
from deepspat_cli.models.extremes.margins.spatial.coefficients import Coefficient
from deepspat_cli.models.extremes.margins.spatial.variation import Variation, correlations_at

NEGLIGIBLE = 0.02
"""An eigenfunction is dropped if its variance is below this share of what hides it."""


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

    def precision(self) -> Array:
        """Of the prior on each weight."""
        trend = 1 / np.square(self.coefficient.trend_sd)
        return np.r_[trend, np.ones(self.projection.shape[1])]


class Design(NamedTuple):
    """The coefficients of N places, as weights times columns, plus their own parts."""

    columns: list[Array]
    """For each coefficient, [N, its weights]."""
    own: Array  # [N, K], variances


@dataclass(frozen=True)
class Fields:
    each: list[Field]
    sites: Array

    @cached_property
    def parts(self) -> list[slice]:
        """Where each field's weights are among all."""
        ends = np.cumsum([len(field.precision()) for field in self.each])
        return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]

    def precision(self) -> Array:
        return np.concatenate([field.precision() for field in self.each])

    def design(self, coords: Array, terms: Array) -> Design:
        correlations = correlations_at(in_diameters(coords, self.sites))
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


def in_diameters(coords: Array, sites: Array) -> Array:
    """[N, S]: the distances, over the diagonal of the box of `sites`."""
    return cdist(coords, sites) / (np.linalg.norm(np.ptp(sites, axis=0)) or 1.0)

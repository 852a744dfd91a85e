"""The law of an area's mean in one replicate, from a weighted sample of fields."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from deepspat_cli.data.dataset import Array, Dataset, groups
from deepspat_cli.geometry.tiles import tiles
from deepspat_cli.models.extremes.dependence import DependenceModel
from deepspat_cli.models.extremes.inference.estimate import DependenceEstimate
from deepspat_cli.models.extremes.margins.distributions import SiteParameters
from deepspat_cli.models.extremes.margins.margins import EDGE, RADII, MarginalLaws, Margins
from deepspat_cli.models.extremes.questions.rare import Bracket, RareEvents, Sampler
from deepspat_cli.models.extremes.questions.tails import VERSIONS, PointTails, Tails, versions_of

MOST_POINTS = 100
DRAWS = 6000
DEPTH = 1000.0
"""The law is followed to values so many times rarer than the longest period's level."""
CURVE_POINTS = 200


@dataclass(frozen=True)
class AreaTails(Tails):
    """Of one area. Beyond the last of its levels, no draw went."""

    log_periods: Array  # [G]
    levels: Array  # [V, G]

    def level(self, period: float) -> Array:
        return np.array(
            [[np.interp(np.log(period), self.log_periods, each)] for each in self.levels]
        )

    def exceedance(self, value: float) -> Array:
        logs = [[np.interp(value, each, self.log_periods, right=np.inf)] for each in self.levels]
        return np.exp(-np.array(logs))

    @property
    def resolution(self) -> float:
        return float(np.exp(-self.log_periods[-1]))


class AreaSample(NamedTuple):
    """All that is random in the answers for one area, whatever its covariates."""

    margins: Margins
    shares: Array  # [S]
    bracket: Bracket
    log_periods: Array
    of_margins: Array
    """[V, S, K]: deviates for their errors."""
    of_dependence: Array
    """[V]: likewise."""
    resampling: Array
    """[V, draws]: factors on the weights, for the error of the sample itself."""

    @classmethod
    def of(
        cls,
        margins: Margins,
        model: DependenceModel,
        estimate: DependenceEstimate,
        rows: Dataset,
        shares: Array,
        longest: float,
        rng: np.random.Generator,
    ) -> AreaSample:
        """longest: the period, in replicates, that is to be asked about.

        A record that lacks its share of wide storms makes both the levels and the dependence too
        low. So the two errors are taken to go together.
        """
        of_margins = versions_of(margins.deviates(rows, VERSIONS // 2, rng))
        levels = PointTails(margins, margins.at(rows).erring(of_margins)).level(longest) @ shares
        ranks = np.argsort(np.argsort(levels[1:]))
        sampler = Sampler(model, commonest=1.0, rarest=1 / (DEPTH * longest))
        resampling = rng.exponential(size=(1 + VERSIONS, DRAWS))
        resampling[0] = 1
        return cls(
            margins,
            shares,
            sampler.bracket(estimate, rows.coords, DRAWS, rng),
            np.linspace(0, np.log(DEPTH * longest), CURVE_POINTS),
            of_margins,
            np.r_[0, ndtri((ranks + 0.5) / VERSIONS)],
            resampling,
        )

    def points(self, rows: Dataset) -> PointTails:
        """In the same versions as `tails`."""
        return PointTails(self.margins, self.margins.at(rows).erring(self.of_margins))

    def tails(self, rows: Dataset) -> AreaTails:
        """The margins' errors move every draw, and that of the dependence shifts the levels."""
        laws, (fitted, *ends) = self.margins.at(rows), self.bracket
        weaker, stronger = (self._levels(self._means(laws, end), end.weights) for end in ends)
        slope = (stronger - weaker) / np.ptp(RADII)
        means = self._means(laws, fitted) + self._changes(laws, fitted)
        levels = np.array([*map(self._levels, means, self.resampling * fitted.weights)])
        levels = np.maximum.accumulate(levels + self.of_dependence[:, None] * slope, axis=1)
        return AreaTails(self.log_periods, levels.clip(self.margins.record.floor))

    def _means(self, laws: MarginalLaws, events: RareEvents) -> Array:
        return self.margins.quantile(laws, events.survival) @ self.shares

    def _changes(self, laws: MarginalLaws, events: RareEvents) -> Array:
        """[V, draws]: in the means, under each version of the margins. A value below a threshold
        has a part in that of the threshold, which for rain is in proportion."""
        margins, survival = self.margins, events.survival.clip(EDGE**2, 1 - EDGE)
        reduced = margins.distribution.reduced_quantile(np.minimum(survival / laws.rate, 1))
        fitted, parts = laws.parameters.unreduced(reduced), np.ones_like(reduced)
        if np.isfinite(margins.record.floor):
            values = margins.quantile(laws, survival)
            parts = np.divide(values, fitted, out=0 * parts, where=fitted > 0)
        parts *= self.shares
        versions = zip(*laws.erring(self.of_margins).parameters, strict=True)
        means = np.array(
            [np.vecdot(SiteParameters(*each).unreduced(reduced), parts) for each in versions]
        )
        return means - means[0]

    def _levels(self, means: Array, weights: Array) -> Array:
        """[G]: those that the `means` pass once in each of the periods."""
        order = np.argsort(-means)
        above = np.cumsum(weights[order]) - weights[order] / 2
        return np.interp(-self.log_periods, np.log(above), means[order])


def thinned(rows: Dataset, shares: Array) -> tuple[Dataset, Array]:
    """At most `MOST_POINTS` of `rows`, each from the middle of the ground that it stands for."""
    if len(rows) <= MOST_POINTS:
        return rows, shares
    tile, middles = tiles(rows.places, MOST_POINTS), []
    for members in groups(tile).values():
        offsets = rows.places[members] - rows.places[members].mean(axis=0)
        middles.append(members[np.linalg.norm(offsets, axis=1).argmin()])
    return rows.take(np.array(middles)), np.bincount(tile, shares)

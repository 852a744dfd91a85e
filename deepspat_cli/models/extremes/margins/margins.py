"""What all fitted margins do, however they were estimated: probabilities, quantiles and levels.

Values here have the tail of interest as their upper one. Below a threshold the distribution is a
station's empirical one, moved to the local threshold: by scaling where there is a floor at zero,
which must stay there, and otherwise by shifting.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property, partial
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.models.base import Columns
from deepspat_cli.models.extremes.margins import errors
from deepspat_cli.models.extremes.margins.distributions import Distribution, SiteParameters
from deepspat_cli.models.extremes.margins.record import SiteRecords, rank_survival
from deepspat_cli.models.extremes.panel import joined_blocks
from deepspat_cli.predictive.law import INTERVAL

EDGE = 1e-12
"""Fitted probabilities keep this far from 0 and 1, which are infinite on the process's scale."""
LEAST_SURVIVAL = 1e-300
"""Keeps the logarithm of a probability finite."""
LEAST_THRESHOLD = 1e-100
"""Stands for a threshold of zero, by which values are divided."""
RADII = ndtri(INTERVAL)
"""The ends of the 95% interval, in standard errors."""
SCORED_LEVELS = (np.arange(50) + 0.5) / 50
MOST_BLOCKS = 100
"""More would say no better how the sites err together."""


class MarginalLaws(NamedTuple):
    """The distributions of N rows. Their parameters are NaN where none is known."""

    parameters: SiteParameters
    """For exceedances, the location is the threshold."""
    loadings: Array  # [N, 3, K], of the parameters' errors
    rate: Array
    """[N]: the probability that the distribution covers."""
    station: Array
    """[N]: the nearest training site."""

    @property
    def covariance(self) -> Array:
        """[N, 3, 3]"""
        return self.loadings @ self.loadings.mT

    def erring(self, deviates: Array) -> MarginalLaws:
        """With parameters [n, N] that might be the true ones, given `deviates` [n, N or 1, K]."""
        moves = np.einsum("spk,nsk->pns", errors.bounded(self.loadings), deviates)
        moves = np.where(deviates.any(axis=2), moves, 0)  # even if the errors are unknown
        return self._replace(parameters=SiteParameters(*np.array(self.parameters)[:, None] + moves))


class ReturnLevel(NamedTuple):
    """[N] each. All but the level are NaN below a threshold, where nothing was fitted."""

    level: Array
    sd: Array
    """That of a normal law whose interval is as wide."""
    lower: Array
    upper: Array
    """The ends of the 95% interval. For a long period it reaches further above than below."""

    def signed(self, sign: float) -> ReturnLevel:
        ends = (self.lower, self.upper) if sign > 0 else (-self.upper, -self.lower)
        return ReturnLevel(sign * self.level, self.sd, *ends)


class Margins(ABC):
    everywhere: ClassVar[bool]
    """Whether they are known between the sites too."""
    distribution: Distribution
    record: SiteRecords
    sites: Array
    blocks: Array
    """[T]: independent runs of the record's replicates."""

    @abstractmethod
    def at(self, rows: Dataset) -> MarginalLaws: ...

    @abstractmethod
    def recorded(self) -> tuple[SiteParameters, Array]:
        """The parameters and the rate of the record's values. Each broadcasts to [T, S]."""

    @abstractmethod
    def change_without(self, left_out: Array) -> Array:
        """[3, T or 1, S]: how the parameters would move without the replicates of a mask [T].

        It is one Newton step from the fit.
        """

    @abstractmethod
    def white_scores(self) -> Array:
        """[T, S, K]: what each value of the record adds to its site's deviates."""

    @abstractmethod
    def arrays(self) -> Columns:
        """What a run saves. Every name begins with `margins.`."""

    def parameters(self, terms: list[str], sign: float) -> pd.DataFrame | None:
        """Rows for parameters.parquet, where the sites have some in common."""
        return None

    def terms_with_slopes(self) -> set[int]:
        """The covariates' terms with which a site's distribution changes."""
        return set()

    def facts(self) -> dict[str, float]:
        """For run.json."""
        return {}

    def deviates(self, rows: Dataset, count: int, rng: np.random.Generator) -> Array:
        """[count, N, K]: for `MarginalLaws.erring`. Sites that share storms err together."""
        station, _ = nearest_sites(self.sites, rows.coords)
        return errors.shared_deviates(self._block_sums[station], count, rng)

    def survival(self, left_out: Array | None = None) -> Array:
        """[T, S]: the probability of exceeding each value of the record.

        left_out: as if these replicates had not been fitted. The reduced variates move along
        their gradients, so no value can pass an end of its distribution.
        """
        record, (parameters, rate) = self.record, self.recorded()
        reduced = parameters.reduced(record.values)
        if left_out is not None:
            gradient = np.nan_to_num(parameters.reduced_gradient(record.values), posinf=0, neginf=0)
            reduced = reduced + np.sum(gradient * self.change_without(left_out), axis=0)
        with np.errstate(over="ignore"):
            survival = rate * self.distribution.reduced_survival(reduced)
        if record.threshold is None:
            survival = np.where(record.values <= record.floor, (1 + survival) / 2, survival)
        else:
            in_tail = record.values > np.maximum(parameters.location, record.floor)
            survival = np.where(in_tail, survival, np.maximum(self._body_survival, rate))
        unfitted = np.isnan(parameters.shape)
        if unfitted.any():
            survival = np.where(unfitted, rank_survival(record.values), survival)
        return survival.clip(EDGE, 1 - EDGE)

    def quantile(self, laws: MarginalLaws, survival: Array) -> Array:
        """[n, N]: the values that are exceeded with the probabilities `survival` [n, N].

        The parameters are [N], or [n, N] too.
        """
        survival, parameters = survival.clip(LEAST_SURVIVAL, 1 - EDGE), laws.parameters
        with np.errstate(divide="ignore", invalid="ignore"):
            values = self.distribution.quantile(survival / laws.rate, parameters)
        if self.record.threshold is not None:
            in_body = (survival > laws.rate) & np.isfinite(parameters.shape)
            threshold = np.broadcast_to(parameters.location, in_body.shape)
            for cells, ordered in self._bodies(laws, in_body):
                # Weibull's plotting positions, rank / (n + 1), undo `rank_survival`.
                ranks = (1 - survival[cells]) * (len(ordered) + 1)
                relative = np.interp(ranks, np.arange(1, len(ordered) + 1), ordered)
                values[cells] = self._absolute(relative, threshold[cells])
        return np.maximum(values, self.record.floor)

    def exceedance(self, laws: MarginalLaws, value: float) -> Array:
        """[n, N]: the probability of exceeding `value`, under parameters [n, N]."""
        threshold, reduced = laws.parameters.location, laws.parameters.reduced(np.array(value))
        with np.errstate(over="ignore"):
            survival = laws.rate * self.distribution.reduced_survival(reduced)
        if self.record.threshold is not None:
            for cells, ordered in self._bodies(laws, value < threshold):
                relative = self._relative_to(threshold[cells], value)
                below = np.searchsorted(ordered, relative, side="right") / len(ordered)
                survival[cells] = np.maximum(1 - below, laws.rate[cells[1]])
        return np.where((value < self.record.floor) & np.isfinite(threshold), 1.0, survival)

    def return_level(self, laws: MarginalLaws, period: float) -> ReturnLevel:
        """The level that one in `period` replicates passes."""
        survival, floor = np.full(len(laws.rate), 1 / period), self.record.floor
        with np.errstate(divide="ignore", invalid="ignore"):
            reduced = self.distribution.reduced_quantile(survival / laws.rate)
        reduced = np.where(survival > laws.rate, np.nan, reduced)
        limit = partial(errors.level_limit, laws.parameters, laws.covariance, reduced)
        lower, upper = (limit(radius).clip(floor) for radius in RADII)
        sd = (upper - lower) / np.ptp(RADII)
        return ReturnLevel(self.quantile(laws, survival[None])[0], sd, lower, upper)

    def quantile_score(self, laws: MarginalLaws, values: Array) -> float | None:
        """Twice the mean pinball loss over the levels that the distribution covers.

        For maxima that is the CRPS. None if no row has a known law.
        """
        known = np.isfinite(laws.parameters.shape)
        if not known.any():
            return None
        total = 0.0
        for level in SCORED_LEVELS:
            survival = level * laws.rate
            errors = values - self.quantile(laws, survival[None])[0]
            total += 2 * np.mean((errors * ((errors > 0) - survival))[known])
        return total / len(SCORED_LEVELS)

    def _bodies(self, laws: MarginalLaws, chosen: Array) -> Iterator[tuple[tuple, Array]]:
        """The cells of a mask [n, N] that go by one station, with its relative record in order."""
        for station in np.unique(laws.station[chosen.any(axis=0)]):
            rows, record = np.flatnonzero(laws.station == station), self._relative[:, station]
            draws, columns = np.nonzero(chosen[:, rows])
            yield (draws, rows[columns]), np.sort(record[np.isfinite(record)])

    @cached_property
    def _block_sums(self) -> Array:
        return errors.block_sums(self.white_scores(), joined_blocks(self.blocks, MOST_BLOCKS))

    @cached_property
    def _relative(self) -> Array:
        """[T, S]: the record, relative to its thresholds."""
        return self._relative_to(self.recorded()[0].location, self.record.values)

    def _relative_to(self, threshold: Array, values: Array | float) -> Array:
        if np.isfinite(self.record.floor):
            return values / threshold.clip(LEAST_THRESHOLD)
        return values - threshold

    def _absolute(self, relative: Array, threshold: Array) -> Array:
        if np.isfinite(self.record.floor):
            return np.minimum(relative * threshold.clip(LEAST_THRESHOLD), threshold)
        return np.minimum(relative, 0) + threshold

    @cached_property
    def _body_survival(self) -> Array:
        return rank_survival(self._relative)


def nearest_sites(sites: Array, coords: Array) -> tuple[Array, Array]:
    """[N] each: the nearest of `sites` to each of `coords`, and whether it is that very place."""
    from scipy.spatial import KDTree

    distance, index = KDTree(sites).query(coords)
    return index, distance <= 1e-9 * np.ptp(sites, axis=0).max()

"""The max-stable and r-Pareto processes, and whole series: their scales, events and draws."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.random import Generator

from deepspat_cli.backend import Tensor, tf
from deepspat_cli.covariance.variogram import Semivariogram
from deepspat_cli.data.dataset import Array, Dataset, distinct
from deepspat_cli.errors import InputError
from deepspat_cli.models.extremes.dependence import DependenceModel, simulation
from deepspat_cli.models.extremes.pairs import Coefficients, Empirical, Madogram, Pairs
from deepspat_cli.training.parameters import Values

SMOOTH_MAX = 20.0
"""Score matching needs a derivative, so it takes the norm of this order for the maximum."""
TINY = 1e-300
"""Stands for the largest value of an event that observed none of the risk's sites."""
ROUNDING = 1e-9
RARE_ENOUGH = 0.95
"""The level from which chi(u) of r-Pareto events is near its limit, whatever their risk."""
LEAST_COEFFICIENT = 0.9
GREATEST_COEFFICIENT = 4.0
"""Estimates stray outside [1, 2]. Beyond these bounds the column holds something else."""

VariogramAt = Callable[[Array], Semivariogram]
"""The semivariogram between any sites [S, D]."""


@dataclass(frozen=True)
class Risk:
    """The functional r that says how extreme an event is: a norm over some sites."""

    order: float
    """Of the norm: 1 for the sum, and infinite for the maximum."""
    place: Array | None = None
    """[D]: only the site nearest to this counts. None if all do."""

    def smooth(self) -> Risk:
        return replace(self, order=min(self.order, SMOOTH_MAX))

    def counted(self, sites: Array) -> Array:
        """The index of those of `sites` [S, D] that the norm is taken over."""
        if self.place is None:
            return np.arange(len(sites))
        return np.array([nearest(sites, self.place)])

    def of(self, z: Array, sites: Array) -> Array:
        """[T]: the risk of each row of `z` [T, S], over the sites that it observed."""
        return self.norm(z[:, self.counted(sites)])

    def norm(self, z: Array) -> Array:
        """[T], of the counted columns. The largest is taken out first, lest a power overflow."""
        z = np.nan_to_num(z)
        largest = z.max(axis=1).clip(min=TINY)
        return largest * np.linalg.norm(z / largest[:, None], self.order, axis=1)

    def differentiable(self, z: Tensor, sites: Array) -> Tensor:
        """`of` in TensorFlow, for a smooth risk, with zero for a missing value."""
        z = z * np.isin(np.arange(len(sites)), self.counted(sites)).astype(float)
        largest = tf.stop_gradient(tf.reduce_max(z, 1))
        return largest * tf.reduce_sum((z / largest[:, None]) ** self.order, 1) ** (1 / self.order)


def nearest(sites: Array, place: Array) -> int:
    return int(np.linalg.norm(sites - place, axis=1).argmin())


class Events(NamedTuple):
    """The replicates that are extreme, on the scale of the process."""

    sites: Array  # [S, D]
    values: Array  # [events, S], divided by the threshold
    threshold: float
    replicates: Array  # [events]: the row of each in its panel
    blocks: Array
    """[events]: runs of them that are taken to be independent of each other."""
    run_length: int = 0
    """Exceedances within so many time steps were one cluster, of which the peak is here."""

    def take(self, events: Array) -> Events:
        values, replicates, blocks = self.values, self.replicates, self.blocks
        return self._replace(
            values=values[events], replicates=replicates[events], blocks=blocks[events]
        )


@dataclass(frozen=True)
class LimitProcess(ABC):
    """What extremes tend to: which replicates count, on what scale, and how they are drawn."""

    dependence: DependenceModel
    level: float = field(default=1.0, kw_only=True)
    """The quantile at which dependence is measured. At one, it is the limit."""
    measure: ClassVar[str]
    """The name of the measure of dependence that is mapped."""
    selects: ClassVar[bool]
    """Whether only some replicates are events."""
    most_given: ClassVar[int | None] = None
    """The sites that `draw_given` can heed in a bearable time."""

    @abstractmethod
    def as_measure(self, coefficients: Array) -> Array:
        """Extremal coefficients as `measure`. The map is its own inverse."""

    @abstractmethod
    def standard(self, survival: Array) -> Array:
        """The value on the process's scale that is exceeded with probability `survival`."""

    @abstractmethod
    def survival(self, standard: Array) -> Array:
        """The inverse of `standard`."""

    @abstractmethod
    def events(self, standard: Array, sites: Array, blocks: Array) -> Events:
        """The extreme rows of `standard` [T, S], which are in these `blocks` [T] of time."""

    @abstractmethod
    def lowest_level(self, standard: Array, events: Events) -> float:
        """The quantile of `standard` [T, S] above which it claims to describe the dependence."""

    @abstractmethod
    def size(self, events: Events) -> Array:
        """[events]: how extreme each is."""

    @abstractmethod
    def madogram(self, events: Events) -> Madogram:
        """The estimator of the empirical coefficients."""

    @abstractmethod
    def draw(
        self, at: VariogramAt, sites: Array, training: Array, draws: int, rng: Generator
    ) -> Array:
        """[draws, S]: the process at `sites`, on its own scale, if it was fitted at `training`."""

    @abstractmethod
    def draw_given(
        self, gamma: Array, values: Values, given: Array, draws: int, rng: Generator
    ) -> Array:
        """[draws, S]: at the sites of `gamma`, the first of which have the values `given`."""

    def coefficients(self, variogram: Semivariogram) -> Coefficients:
        return lambda pairs: pairs.coefficients(self.dependence, variogram, self.level)

    def chi(self, pairs: Pairs, variogram: Semivariogram, level: float) -> Array:
        """[K]: the probability that one site passes that quantile, given that the other does."""
        return 2 - pairs.coefficients(self.dependence, variogram, level)

    def ready_pairs(self, data: Dataset) -> Empirical:
        """Of the pairs layout, which has a `measure` for each pair and no replicates."""
        assert data.partner is not None
        given = data.values[:, 0]
        coefficients = self.as_measure(given)
        absurd = (coefficients < LEAST_COEFFICIENT) | (coefficients > GREATEST_COEFFICIENT)
        if absurd.any():
            low, high = sorted(self.as_measure(np.array([1.0, 2.0])))
            raise InputError(
                f"'{data.encoding.responses[0]}' has the value {given[absurd][0]:g}, but an "
                f"{self.measure} lies between {low:g} and {high:g}; check it and model.type"
            )
        _, site = distinct(np.vstack([data.coords, data.partner]))
        first, second = np.split(site.astype(np.int32), 2)
        return Empirical(Pairs(first, second), coefficients)


class MaxStableProcess(LimitProcess):
    """With unit Frechet margins, P(Z <= z) = exp(-1 / z). Every block maximum is an event."""

    measure = "extremal_coefficient"
    selects = False
    most_given = 200

    def as_measure(self, coefficients: Array) -> Array:
        return coefficients

    def standard(self, survival: Array) -> Array:
        return -1 / np.log1p(-survival)

    def survival(self, standard: Array) -> Array:
        return -np.expm1(-1 / standard)

    def events(self, standard: Array, sites: Array, blocks: Array) -> Events:
        values = np.ascontiguousarray(standard)
        return Events(sites, values, 1.0, np.arange(len(values)), blocks)

    def lowest_level(self, standard: Array, events: Events) -> float:
        return 0.5

    def size(self, events: Events) -> Array:
        return np.nanmax(events.values, axis=1)

    def madogram(self, events: Events) -> Madogram:
        return Madogram(self.survival(events.values), shares=False)

    def draw(
        self, at: VariogramAt, sites: Array, training: Array, draws: int, rng: Generator
    ) -> Array:
        variogram = at(sites)
        return self.dependence.draw(variogram.matrix().numpy(), variogram.others, draws, rng)

    def draw_given(
        self, gamma: Array, values: Values, given: Array, draws: int, rng: Generator
    ) -> Array:
        return self.dependence.draw_given(gamma, values, given, draws, rng)


class SeriesProcess(MaxStableProcess):
    """Every time step on that scale, with any dependence, which is measured above its `level`."""

    measure = "chi"

    @property
    def limit(self) -> float:
        """The quantile at that level."""
        return -1 / math.log(self.level)

    def exceeds(self, frechet: Array) -> Array:
        """A value at the threshold of the margins has the limit itself, to within rounding."""
        return frechet > self.limit * (1 + ROUNDING)

    def as_measure(self, coefficients: Array) -> Array:
        return 2 - coefficients

    def lowest_level(self, standard: Array, events: Events) -> float:
        return self.level

    def madogram(self, events: Events) -> Madogram:
        z = events.values
        return Madogram(np.where(np.isnan(z), np.nan, self.exceeds(z)), shares=True)


@dataclass(frozen=True)
class ParetoProcess(LimitProcess):
    """Brown-Resnick events of data with unit Pareto margins, P(X > x) = 1 / x, at high risks."""

    measure = "exceedance_probability"
    selects = True

    risk: Risk
    selecting_risk: Risk
    """What stands for `risk` in the data: itself, or the smooth one that a criterion needs."""
    threshold: float | None
    threshold_quantile: float | None
    """Of the risks, where no `threshold` is given."""
    exceedance_quantile: float | None
    """The marginal quantile whose exceedances are counted. None for their limit."""

    def as_measure(self, coefficients: Array) -> Array:
        return 2 - coefficients

    def standard(self, survival: Array) -> Array:
        return 1 / survival

    def survival(self, standard: Array) -> Array:
        return 1 / standard

    def events(self, standard: Array, sites: Array, blocks: Array) -> Events:
        risks = self.selecting_risk.of(standard, sites)
        if self.threshold is None:
            threshold = float(np.quantile(risks[risks > 0], self.threshold_quantile or 0))
            extreme = np.flatnonzero(risks > threshold)
        else:
            threshold = float(self.threshold)
            extreme = np.flatnonzero(risks >= threshold)
        return Events(sites, standard[extreme] / threshold, threshold, extreme, blocks[extreme])

    def lowest_level(self, standard: Array, events: Events) -> float:
        """Strictly, that of a value which alone would make an event. A series has few of those,
        so there it is as rare as the events are, if they are rare enough.

        Data that were all chosen for one site's extremes say nothing of the other pairs.
        """
        risks = self.selecting_risk.of(standard, events.sites)
        of_events = self.threshold_quantile or float(np.mean(risks < events.threshold))
        of_one_value = float(np.mean(standard[np.isfinite(standard)] < events.threshold))
        if of_events:
            return max(0.5, of_events, min(of_one_value, RARE_ENOUGH))
        return max(0.5, of_one_value) if self.risk.place is None else 1.0

    def chi(self, pairs: Pairs, variogram: Semivariogram, level: float) -> Array:
        """It is the same at every level."""
        return super().chi(pairs, variogram, 1.0)

    def size(self, events: Events) -> Array:
        return self.selecting_risk.of(events.values, events.sites)

    def madogram(self, events: Events) -> Madogram:
        """An event of shape z / r(z) exceeds a high level at a site in proportion to its share."""
        z = events.values
        if self.exceedance_quantile:
            exceeds = z * events.threshold >= 1 / (1 - self.exceedance_quantile)
            return Madogram(np.where(np.isnan(z), np.nan, exceeds), shares=True)
        return Madogram(z / self.size(events)[:, None], shares=True)

    def draw(
        self, at: VariogramAt, sites: Array, training: Array, draws: int, rng: Generator
    ) -> Array:
        """The risk is that of the training sites, so these are drawn along with `sites`."""
        everywhere, index = distinct(np.vstack([sites, training]))
        asked, of_training = np.split(index, [len(sites)])
        gamma, counted = at(everywhere).matrix().numpy(), of_training[self.risk.counted(training)]
        return simulation.r_pareto(gamma, draws, rng, self.risk.norm, counted)[:, asked]

    def draw_given(
        self, gamma: Array, values: Values, given: Array, draws: int, rng: Generator
    ) -> Array:
        return simulation.r_pareto_given(gamma, given, draws, rng)

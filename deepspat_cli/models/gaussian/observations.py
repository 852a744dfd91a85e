"""Data as the solvers see them: a row for each observed response, on a standard scale."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, constant, tf
from deepspat_cli.data.dataset import Array, Dataset, distinct
from deepspat_cli.models.gaussian.mean.mean import Mean
from deepspat_cli.models.gaussian.standard import Scales
from deepspat_cli.models.gaussian.time_scales import EVEN, TimeScales
from deepspat_cli.predictive.transform import Transform
from deepspat_cli.training.parameters import Parameters

LEAST_WITHIN_BOUNDS = 5
GAP_BETWEEN_LEVELS = 100.0
"""In median gaps. Among a million values that are spread at random, the widest is about 20."""


class PseudoData(NamedTuple):
    """Each row that is censored, or from a family, enters the likelihood as a noisy measurement.
    All are [N], and are zero at the other rows."""

    shift: Array
    """From the limit to that measurement."""
    variance: Array
    loss: Array
    """What the row's true loss exceeds its pseudo-observation's by."""


@dataclass(frozen=True)
class Observations:
    """Pairs of a row of `data` and a response, with the values that go with each pair."""

    data: Dataset
    row: Array  # [N]
    response: Array  # [N]
    design: Array  # [N, Q], of the trend
    mean: Mean
    terms: Array
    """[Q]: which of the mean's columns `design` holds."""
    transforms: Sequence[Transform]
    pseudo: PseudoData | None = None
    jitter: float = 0.0
    time_scales: TimeScales = EVEN
    offset: Array | None = None
    """[N]: what is taken from the values on the standard scale, to leave their anomalies."""

    @classmethod
    def of(cls, data: Dataset, wanted: Array, mean: Mean, scales: Scales) -> Observations:
        """Those of the mask `wanted` [rows, P]."""
        row, response = np.nonzero(wanted)
        design = mean.design(data, row, response)
        terms = np.arange(design.shape[1])
        return cls(data, row, response, design, mean, terms, scales.transforms())

    @property
    def is_penalised(self) -> Array:
        """[Q]"""
        return self.mean.is_penalised[self.terms]

    @property
    def fixed_design(self) -> Array:
        """The columns whose coefficients have no prior."""
        return self.design[:, ~self.is_penalised]

    def penalty(self, parameters: Parameters, raw: Tensor) -> Tensor:
        """[Q]: as `Mean.penalty`."""
        if not self.is_penalised.any():
            return constant(np.zeros(len(self.terms)))
        values = parameters.constrain_only(raw, [each.name for each in self.mean.parameters()])
        return tf.gather(self.mean.penalty(values), self.terms)

    @property
    def size(self) -> int:
        return len(self.row)

    @property
    def replicate(self) -> Array:
        codes = self.data.replicate
        return np.zeros(self.size, dtype=int) if codes is None else codes[self.row]

    @property
    def places(self) -> Array:
        """[N, 1 to 3]: where each row is on the map, whatever its time or depth."""
        return self.data.places[self.row]

    @property
    def level(self) -> Array:
        """[N]: as `levels_of`."""
        return levels_of(self.data)[self.row]

    @cached_property
    def measured(self) -> Array:
        """[N]: the values, or their limits, on the data's scale."""
        return self.data.values[self.row, self.response]

    @cached_property
    def values(self) -> Array:
        """[N]: the same on the standard scale."""
        return self._by_response("forward") - (0.0 if self.offset is None else self.offset)

    @cached_property
    def censoring(self) -> Array:
        """[N]: -1 where the Gaussian value is only known to be below `values`, and 1 where above.

        That is so of a censored cell, and of a value at a bound.
        """
        at_a_bound = self._by_response("side_of_bound").astype(np.int8)
        for response, transform in enumerate(self.transforms):
            if _is_too_plain_to_censor(self.data.values[:, response], transform):
                at_a_bound[self.response == response] = 0
        if self.data.censoring is None:
            return at_a_bound
        stated = self.data.censoring[self.row, self.response]
        return np.where(stated == 0, at_a_bound, stated)

    @cached_property
    def columns(self) -> Array:
        """[N, 1 + Q]: the values or their pseudo-observations, and then the design."""
        return np.c_[self.values + (self.pseudo.shift if self.pseudo else 0), self.design]

    @cached_property
    def known_variance(self) -> Array:
        """[N]: that of `data.error_sd`, carried through the transform to first order."""
        if self.data.error_sd is None:
            return np.zeros(self.size)
        sd = np.nan_to_num(self.data.error_sd[self.row, self.response])
        return (sd * np.exp(self._by_response("log_derivative"))) ** 2

    @property
    def error_variance(self) -> Array:
        """[N]: the noise beyond the nugget."""
        known = self.known_variance + self.jitter
        return known + self.pseudo.variance if self.pseudo else known

    def loss_offset(self) -> float:
        """From the loss of `columns` to that of the data: the Jacobian, and the censored rows."""
        jacobian = self._by_response("log_derivative")[self.censoring == 0].sum()
        return float((self.pseudo.loss.sum() if self.pseudo else 0.0) - jacobian)

    def residuals(self, beta: Array) -> Array:
        """[N]: the values less their trend."""
        return self.columns[:, 0] - self.design @ beta

    def jittered(self, variance: float) -> Observations:
        return replace(self, jitter=self.jitter + variance)

    def under(self, transforms: Sequence[Transform]) -> Observations:
        return replace(self, transforms=transforms)

    def like(self, other: Observations) -> Observations:
        """With the mean, the transforms and the time scales that `other` rows have been given."""
        alike = replace(self, transforms=other.transforms, time_scales=other.time_scales)
        return alike.with_mean(other.mean)

    def with_mean(self, mean: Mean) -> Observations:
        """With the design of another `mean`, less any columns that these rows have dropped."""
        if mean.names == self.mean.names:
            return self
        design = mean.design(self.data, self.row, self.response)
        whole = replace(self, design=design, mean=mean, terms=np.arange(design.shape[1]))
        return (
            whole if len(self.terms) == len(self.mean.is_penalised) else whole.with_a_full_trend()
        )

    def less(self, offset: Array) -> Observations:
        """The anomalies from an `offset` [N], which have no trend but an intercept."""
        return replace(self, offset=offset, design=self.design[:, :1], terms=self.terms[:1])

    def redundant_terms(self) -> Array:
        """[Q]: whether each column of the trend is a combination of those before it.

        A penalised one never is.
        """
        products, redundant = self.design.T @ self.design / self.size, []
        products += np.diag(self.is_penalised)
        for k in range(len(products)):
            redundant.append(products[k, k] < 1e-12)
            if not redundant[-1]:
                products = products - np.outer(products[k], products[k]) / products[k, k]
        return np.array(redundant)

    def with_a_full_trend(self) -> Observations:
        """Without the terms that these rows, which may be a sample, cannot tell apart."""
        kept = ~self.redundant_terms()
        return replace(self, design=self.design[:, kept], terms=self.terms[kept])

    def take(self, index: Array) -> Observations:
        return replace(
            self,
            row=self.row[index],
            response=self.response[index],
            design=self.design[index],
            pseudo=self.pseudo and PseudoData(*(part[index] for part in self.pseudo)),
            offset=None if self.offset is None else self.offset[index],
        )

    def _by_response(self, method: str) -> Array:
        """[N]: each measured value through this `method` of its response's transform."""
        values = np.empty(self.size)
        for response, transform in enumerate(self.transforms):
            rows = self.response == response
            values[rows] = getattr(transform, method)(self.measured[rows])
        return values


def levels_of(data: Dataset) -> Array:
    """[N]: a number for each time or, with no time, for each depth. Zero if there is neither.

    Values that scatter a little about their level, such as the minutes of a daily reading, are
    one level.
    """
    if data.time is None and len(data.encoding.coords) < 3:
        return np.zeros(len(data), dtype=int)
    along = data.coords[:, -1] if data.time is None else data.time
    values, level = np.unique(along, return_inverse=True)
    gaps = np.diff(values)
    if len(values) < len(along) / 2 or not len(gaps):
        return level
    is_wide = gaps > GAP_BETWEEN_LEVELS * np.median(gaps)
    return np.r_[0, np.cumsum(is_wide)][level]


def usual_step(data: Dataset) -> float:
    """From one time to the next: between levels or, if that is shorter, at a site that is visited
    again. With neither it is between any two rows, and it is one if there is only one time."""
    level = levels_of(data)
    between_levels = np.diff(np.bincount(level, data.times) / np.bincount(level))
    visits, _ = distinct(np.c_[distinct(data.coords)[1], data.times])
    at_sites = np.diff(visits[:, 1])[np.diff(visits[:, 0]) == 0]
    kinds = [between_levels, at_sites] if 2 * len(at_sites) >= len(visits) else [between_levels]
    kinds = [steps for steps in kinds if len(steps)] or [np.diff(np.unique(data.times))]
    return min(float(np.median(steps)) if len(steps) else 1.0 for steps in kinds)


def usual_lag(data: Dataset) -> float:
    """In time, between a row and its nearest neighbours. Rows that are scattered through both
    space and time have theirs much further away than the next row to be read."""
    is_scattered = not levels_of(data).any() and 2 * len(distinct(data.coords)[0]) > len(data)
    among_scattered = float(np.ptp(data.times)) / len(data) ** (1 / 3)
    return max(usual_step(data), among_scattered if is_scattered else 0.0)


def _is_too_plain_to_censor(values: Array, transform: Transform) -> bool:
    """Whether the values within the bounds are few or all alike, as the ones of 0/1 data are.

    The likelihood would then grow without end as the variance shrinks. Values at a bound count as
    measured instead, and predictions still keep to it.
    """
    within = values[np.isfinite(values) & (transform.side_of_bound(values) == 0)]
    return len(within) < LEAST_WITHIN_BOUNDS or within.min() == within.max()

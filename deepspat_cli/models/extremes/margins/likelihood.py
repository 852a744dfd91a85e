"""The likelihood of each value in a record, in one form for maxima and for exceedances.

With y the reduced variate, the negative log-likelihood of a value x is

    [x is measured] (log scale + (1 + shape) y(x)) + rate exp(-y(limit)).

For maxima the rate is one and the limit is x itself: that is the GEV, censored at any floor. For
exceedances the limit is the threshold, and only values above it count as measured: that is the
Poisson process whose excesses are generalised Pareto, and whose location is exceeded at this rate.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.margins.distributions import (
    LEAST_SHAPE,
    Distribution,
    SiteParameters,
)
from deepspat_cli.models.extremes.margins.record import SiteRecords

STEP = 1e-6
"""Of differences of the score, for parameters of the order of one."""
LEAST_REDUCED, REDUCED_SPAN, NODES = -3.5, 18.0, 180
"""The grid of the reduced variate for expectations. Outside it lies about a millionth."""
LEAST_REGULAR_SHAPE = -0.4
"""At -0.5 the expected information is infinite, so it is taken at no lower shape than this."""


class Cells(NamedTuple):
    """Each is [T, S], or broadcasts to that."""

    values: Array
    limits: Array
    measured: Array
    weights: Array
    """Zero where nothing was observed."""
    rate: Array | float

    @classmethod
    def of(cls, record: SiteRecords, rate: Array | float) -> Cells:
        values, observed = record.values, np.isfinite(record.values)
        if record.threshold is None:
            return cls(values, values, values > record.floor, observed, rate)
        return cls(values, record.threshold, values > record.threshold, observed, rate)

    def loss(self, parameters: SiteParameters) -> float:
        """Infinite if a value is beyond an end of its distribution."""
        if np.any(parameters.shape <= LEAST_SHAPE):
            return np.inf
        with np.errstate(all="ignore"):
            reduced = parameters.reduced(self.values)
            density = parameters.log_scale + (1 + parameters.shape) * reduced
            exposure = self.rate * np.exp(-parameters.reduced(self.limits))
            each = np.where(self.measured, density, 0) + exposure
            total = np.sum(self.weights * each, where=self.weights > 0)
        return float(total) if np.isfinite(total) else np.inf

    def scores(self, parameters: SiteParameters) -> Array:
        """[3, T, S]: the gradient of each log-likelihood in the location, log scale and shape."""
        with np.errstate(all="ignore"):
            density = -(1 + parameters.shape) * parameters.reduced_gradient(self.values)
            density[1] -= 1
            density[2] -= parameters.reduced(self.values)
            exposure = self.rate * np.exp(-parameters.reduced(self.limits))
            in_exposure = exposure * parameters.reduced_gradient(self.limits)
            if in_exposure.ndim < density.ndim:
                in_exposure = in_exposure[:, None]
            each = self.weights * (np.where(self.measured, density, 0) + in_exposure)
        return np.where(np.isfinite(each), each, 0)


def expected_information(
    distribution: Distribution, record: SiteRecords, parameters: SiteParameters, rate: float
) -> Array:
    """[S, 3, 3]: of one value at each site, under its `parameters` [S], by quadrature."""
    parameters = parameters._replace(shape=parameters.shape.clip(LEAST_REGULAR_SHAPE))
    sites = len(parameters.shape)
    limit = np.full(sites, record.floor) if record.threshold is None else record.threshold
    with np.errstate(invalid="ignore"):
        lowest = np.nan_to_num(parameters.reduced(limit), nan=LEAST_REDUCED)
    lowest = lowest.clip(LEAST_REDUCED, REDUCED_SPAN)
    edges = lowest + np.linspace(0, REDUCED_SPAN, NODES + 1)[:, None]
    above = rate * distribution.reduced_survival(edges)
    # The first row stands for all that is not measured.
    values = parameters.unreduced(np.vstack([lowest, (edges[1:] + edges[:-1]) / 2]))
    cells = Cells(
        values,
        limits=values if record.threshold is None else values[0],
        measured=np.arange(NODES + 1)[:, None] > 0,
        weights=np.vstack([1 - above[0], -np.diff(above, axis=0)]),
        rate=rate,
    )
    here = cells.scores(parameters).sum(axis=1)
    steps = STEP * np.array([parameters.scale, np.ones(sites), np.ones(sites)])
    columns = []
    for direction, step in zip(np.eye(3), steps, strict=True):
        moved = SiteParameters(*(np.array(parameters) + direction[:, None] * step))
        columns.append((here - cells.scores(moved).sum(axis=1)) / step)
    information = np.transpose(columns, (2, 0, 1))
    return (information + information.mT) / 2

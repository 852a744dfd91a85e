"""The GEV and generalised Pareto distributions, fitted at all sites at once.

A positive shape is a heavy tail, as in Coles (2001); SciPy's genextreme has the opposite sign.
Parameters are [..., S]: a location (GEV only), the log of the scale, and the shape.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array

LEAST_SHAPE = -0.95
"""At -1 the likelihood is unbounded."""
STEP = 1e-4
ITERATIONS = 50


class Distribution(NamedTuple):
    """With y = log(1 + shape (x - location) / scale) / shape, the GEV has the distribution
    function exp(-exp(-y)), and the generalised Pareto, whose location is 0, has 1 - exp(-y)."""

    located: bool

    @property
    def names(self) -> list[str]:
        return ["location"] * self.located + ["scale", "shape"]

    def survival(self, x: Array, parameters: Array) -> Array:
        tail = np.exp(-self._reduced(x, parameters))
        return -np.expm1(-tail) if self.located else tail

    def quantile(self, survival: Array, parameters: Array) -> Array:
        location, log_scale, shape = self._split(parameters)
        y = -np.log(-np.log1p(-survival) if self.located else survival)
        return location + np.exp(log_scale) * np.expm1(shape * y) / shape

    def loss(self, x: Array, parameters: Array) -> Array:
        """[S]: the negative log-likelihood of `x` [T, S], skipping NaN."""
        _, log_scale, shape = self._split(parameters)
        with np.errstate(all="ignore"):
            y = self._reduced(x, parameters)
            terms = log_scale + (1 + shape) * y + (np.exp(-y) if self.located else 0)
            total = np.where(np.isnan(x), 0, terms).sum(axis=0)
        return np.where(np.isfinite(total) & (shape > LEAST_SHAPE), total, np.inf)

    def fit(self, x: Array) -> tuple[Array, Array]:
        """Maximum-likelihood parameters for `x` [T, S], and their standard errors."""
        mean, sd = np.nanmean(x, axis=0), np.nanstd(x, axis=0)
        # Work in the units of the fit with zero shape, which is where the search starts.
        scale = sd * np.sqrt(6) / np.pi if self.located else mean
        location = mean - np.euler_gamma * scale if self.located else 0.0
        standard = (x - location) / scale
        found, hessian = _newton(
            lambda parameters, sites: self.loss(standard[:, sites], parameters),
            np.zeros((len(self.names), x.shape[1])),
        )
        with np.errstate(invalid="ignore"):
            errors = np.sqrt(np.linalg.pinv(hessian).diagonal(axis1=1, axis2=2)).T
        errors[errors == 0] = np.nan
        found[-2] += np.log(scale)
        if self.located:
            found[0], errors[0] = location + scale * found[0], scale * errors[0]
        return found, errors

    def _reduced(self, x: Array, parameters: Array) -> Array:
        location, log_scale, shape = self._split(parameters)
        with np.errstate(divide="ignore"):
            return np.log1p((shape * (x - location) / np.exp(log_scale)).clip(-1)) / shape

    def _split(self, parameters: Array) -> tuple[Array | float, Array, Array]:
        shape = np.where(parameters[-1] == 0, 1e-12, parameters[-1])
        return parameters[0] if self.located else 0.0, parameters[-2], shape


GEV, GPD = Distribution(located=True), Distribution(located=False)


def _newton(loss: Callable[[Array, Array], Array], point: Array) -> tuple[Array, Array]:
    """Minimise `loss(point, sites)` for each column of `point`. Gives the Hessians too."""
    size, count = point.shape
    hessians, sites = np.zeros((count, size, size)), np.arange(count)
    for _ in range(ITERATIONS):
        value, gradient, hessians[sites] = _derivatives(loss, point[:, sites], sites)
        # Flipping negative curvature keeps every step downhill.
        curvatures, axes = np.linalg.eigh(hessians[sites])
        along = np.einsum("sij,is->sj", axes, gradient) / np.abs(curvatures).clip(1e-3)
        move = -np.einsum("sij,sj->is", axes, along)
        move /= np.abs(move).max(axis=0).clip(1)
        waiting, gain = np.arange(len(sites)), np.zeros(len(sites))
        for halvings in range(20):
            trial = point[:, sites[waiting]] + move[:, waiting] / 2**halvings
            gain[waiting] = value[waiting] - loss(trial, sites[waiting])
            better = gain[waiting] > 0
            point[:, sites[waiting[better]]] = trial[:, better]
            waiting = waiting[~better]
        if not len(sites := sites[gain > 1e-9]):
            break
    return point, hessians


def _derivatives(
    loss: Callable[[Array, Array], Array], point: Array, sites: Array
) -> tuple[Array, Array, Array]:
    """By central differences. They are zero where a step would leave the support."""
    moves, value = STEP * np.eye(len(point))[:, :, None], loss(point, sites)
    up, down = (np.array([loss(point + sign * move, sites) for move in moves]) for sign in (1, -1))
    hessian = np.empty((len(sites), len(point), len(point)))
    with np.errstate(invalid="ignore"):
        bend = up + down - 2 * value
        for i, j in combinations_with_replacement(range(len(point)), 2):
            mixed = bend[i]
            if i != j:
                both = sum(loss(point + sign * (moves[i] + moves[j]), sites) for sign in (1, -1))
                mixed = (both - 2 * value - bend[i] - bend[j]) / 2
            hessian[:, i, j] = hessian[:, j, i] = mixed / STEP**2
        gradient = (up - down) / (2 * STEP)
    sound = np.isfinite(hessian.sum(axis=(1, 2)))
    return value, np.where(sound, gradient, 0), np.where(sound[:, None, None], hessian, 0)

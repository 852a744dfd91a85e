"""The GEV and generalised Pareto distributions, fitted at all sites at once.

Both are simple in the reduced variate y = log(1 + shape (x - location) / scale) / shape. A
positive shape is a heavy tail, as in Coles (2001); SciPy's genextreme has the opposite sign.
SciPy's own are not used because they fit one site at a time, about a hundred times more slowly.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.margins import newton

LEAST_SHAPE = -0.95
"""At -1 the likelihood is unbounded."""
TINY_SHAPE = 1e-12
"""Stands for a shape of zero, at which the reduced variate is 0 / 0."""


class SiteParameters(NamedTuple):
    """Each is [S]."""

    location: Array
    log_scale: Array
    shape: Array

    @property
    def scale(self) -> Array:
        return np.exp(self.log_scale)

    def take(self, sites: Array) -> SiteParameters:
        return SiteParameters(self.location[sites], self.log_scale[sites], self.shape[sites])

    def reduced(self, x: Array) -> Array:
        """The reduced variate of `x` [T, S]. It is infinite beyond an end of the support."""
        shape = self.nonzero_shape
        with np.errstate(divide="ignore"):
            return np.log1p((shape * (x - self.location) / self.scale).clip(min=-1)) / shape

    def unreduced(self, y: Array) -> Array:
        shape = self.nonzero_shape
        return self.location + self.scale * np.expm1(shape * y) / shape

    @property
    def nonzero_shape(self) -> Array:
        return np.where(self.shape == 0, TINY_SHAPE, self.shape)


class SiteFits(NamedTuple):
    estimates: SiteParameters
    errors: SiteParameters
    """Standard errors. A location that is held has zero."""


class Distribution(ABC):
    free: ClassVar[tuple[str, ...]]
    """The fields of `SiteParameters` that are fitted. Any other is zero."""

    @abstractmethod
    def survival(self, x: Array, parameters: SiteParameters) -> Array:
        """The probability of exceeding `x` [T, S]."""

    @abstractmethod
    def quantile(self, survival: Array, parameters: SiteParameters) -> Array:
        """The inverse of `survival`."""

    @abstractmethod
    def negative_log_density(self, x: Array, parameters: SiteParameters) -> Array: ...

    @abstractmethod
    def moment_fit(self, x: Array) -> tuple[Array, Array]:
        """The location [S] and the scale [S] that match the moments of `x` at zero shape."""

    def loss(self, x: Array, parameters: SiteParameters) -> Array:
        """[S]: the negative log-likelihood of `x` [T, S], skipping NaN."""
        with np.errstate(all="ignore"):
            total = np.where(np.isnan(x), 0, self.negative_log_density(x, parameters)).sum(axis=0)
        return np.where(np.isfinite(total) & (parameters.shape > LEAST_SHAPE), total, np.inf)

    def fit(self, x: Array) -> SiteFits:
        """Maximum likelihood for `x` [T, S]. The search starts at the moment fit, in its units."""
        location, scale = self.moment_fit(x)
        standard = (x - location) / scale

        def loss(point: Array, sites: Array) -> Array:
            return self.loss(standard[:, sites], self._named(point))

        minimum = newton.minimize(loss, np.zeros((len(self.free), x.shape[1])))
        found, errors = self._named(minimum.point), self._named(_standard_errors(minimum.hessians))
        return SiteFits(
            SiteParameters(
                location + scale * found.location, found.log_scale + np.log(scale), found.shape
            ),
            errors._replace(location=scale * errors.location),
        )

    def _named(self, rows: Array) -> SiteParameters:
        """From a row for each free parameter."""
        zeros = dict.fromkeys(SiteParameters._fields, np.zeros(rows.shape[1]))
        return SiteParameters(**(zeros | dict(zip(self.free, rows, strict=True))))


class GeneralisedExtremeValue(Distribution):
    """The distribution function is exp(-exp(-y))."""

    free = ("location", "log_scale", "shape")

    def survival(self, x: Array, parameters: SiteParameters) -> Array:
        return -np.expm1(-np.exp(-parameters.reduced(x)))

    def quantile(self, survival: Array, parameters: SiteParameters) -> Array:
        return parameters.unreduced(-np.log(-np.log1p(-survival)))

    def negative_log_density(self, x: Array, parameters: SiteParameters) -> Array:
        y = parameters.reduced(x)
        return parameters.log_scale + (1 + parameters.nonzero_shape) * y + np.exp(-y)

    def moment_fit(self, x: Array) -> tuple[Array, Array]:
        scale = np.nanstd(x, axis=0) * np.sqrt(6) / np.pi
        return np.nanmean(x, axis=0) - np.euler_gamma * scale, scale


class GeneralisedPareto(Distribution):
    """Of excesses over a threshold. The distribution function is 1 - exp(-y)."""

    free = ("log_scale", "shape")

    def survival(self, x: Array, parameters: SiteParameters) -> Array:
        return np.exp(-parameters.reduced(x))

    def quantile(self, survival: Array, parameters: SiteParameters) -> Array:
        return parameters.unreduced(-np.log(survival))

    def negative_log_density(self, x: Array, parameters: SiteParameters) -> Array:
        return parameters.log_scale + (1 + parameters.nonzero_shape) * parameters.reduced(x)

    def moment_fit(self, x: Array) -> tuple[Array, Array]:
        return np.zeros(x.shape[1]), np.nanmean(x, axis=0)


GEV, GPD = GeneralisedExtremeValue(), GeneralisedPareto()


def _standard_errors(hessians: Array) -> Array:
    """[P, S], from the observed information [S, P, P]. NaN where that determines nothing."""
    with np.errstate(invalid="ignore"):
        errors = np.sqrt(np.linalg.pinv(hessians).diagonal(axis1=1, axis2=2)).T
    return np.where(errors == 0, np.nan, errors)

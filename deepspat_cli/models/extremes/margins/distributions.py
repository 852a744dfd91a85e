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
SERIES_BELOW = 1e-5
"""Where shape times a standardised value is smaller, the derivative in the shape would cancel."""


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

    def reduced_gradient(self, x: Array) -> Array:
        """[3, ...]: of the reduced variate of `x`, in the location, log scale and shape."""
        shape, z = self.nonzero_shape, (x - self.location) / self.scale
        with np.errstate(all="ignore"):
            in_z = 1 / (1 + shape * z)
            in_shape = np.where(
                np.abs(shape * z) < SERIES_BELOW,
                z**2 * (2 * shape * z / 3 - 0.5),
                (z * in_z - self.reduced(x)) / shape,
            )
            return np.array([-in_z / self.scale, -z * in_z, in_shape])

    def unreduced(self, y: Array) -> Array:
        shape = self.nonzero_shape
        return self.location + self.scale * np.expm1(shape * y) / shape

    def unreduced_gradient(self, y: Array) -> Array:
        """[3, ...]: of the value whose reduced variate is `y`, in the three parameters."""
        shape = self.nonzero_shape
        z = np.expm1(shape * y) / shape
        in_shape = np.where(
            np.abs(shape * y) < SERIES_BELOW, y**2 / 2, (y * np.exp(shape * y) - z) / shape
        )
        return np.array([np.ones_like(z), self.scale * z, self.scale * in_shape])

    @property
    def nonzero_shape(self) -> Array:
        return np.where(self.shape == 0, TINY_SHAPE, self.shape)


class SiteFits(NamedTuple):
    estimates: SiteParameters
    covariance: Array
    """[S, 3, 3]. It is zero for a location that is held, and NaN where nothing is determined."""

    def replaced(self, sites: Array, fits: SiteFits) -> SiteFits:
        """A copy with `fits` at the sites of a mask."""
        estimates, covariance = np.array(self.estimates), self.covariance.copy()
        estimates[:, sites], covariance[sites] = fits.estimates, fits.covariance
        return SiteFits(SiteParameters(*estimates), covariance)


class ShapePrior(NamedTuple):
    """A normal one, on the shape."""

    mean: float = 0.0
    sd: float = np.inf


FLAT = ShapePrior()


class Distribution(ABC):
    free: ClassVar[tuple[str, ...]]
    """The fields of `SiteParameters` that are fitted. Any other is zero."""

    @abstractmethod
    def reduced_survival(self, y: Array) -> Array:
        """The probability of exceeding the reduced variate `y`."""

    @abstractmethod
    def reduced_quantile(self, survival: Array) -> Array:
        """The inverse of `reduced_survival`."""

    @abstractmethod
    def negative_log_density(self, x: Array, parameters: SiteParameters) -> Array: ...

    @abstractmethod
    def moment_fit(self, x: Array) -> tuple[Array, Array]:
        """The location [S] and the scale [S] that match the moments of `x` at zero shape."""

    def survival(self, x: Array, parameters: SiteParameters) -> Array:
        """The probability of exceeding `x` [T, S]."""
        return self.reduced_survival(parameters.reduced(x))

    def quantile(self, survival: Array, parameters: SiteParameters) -> Array:
        """The inverse of `survival`."""
        return parameters.unreduced(self.reduced_quantile(survival))

    def loss(self, x: Array, parameters: SiteParameters, censored: Array) -> Array:
        """[S]: the negative log-likelihood of `x` [T, S], skipping NaN.

        censored: a mask of the values that say only that the truth was no higher.
        """
        with np.errstate(all="ignore"):
            each = self.negative_log_density(x, parameters)
            if censored.any():
                each = np.where(censored, -np.log1p(-self.survival(x, parameters)), each)
            total = np.where(np.isnan(x), 0, each).sum(axis=0)
        return np.where(np.isfinite(total) & (parameters.shape > LEAST_SHAPE), total, np.inf)

    def fit(self, x: Array, floor: float = -np.inf, prior: ShapePrior = FLAT) -> SiteFits:
        """The mode for `x` [T, S]. The search starts at the moment fit, and is in its units."""
        location, scale = self.moment_fit(x)
        standard, censored = (x - location) / scale, x <= floor

        def loss(point: Array, sites: Array) -> Array:
            parameters = self._named(point)
            penalty = ((parameters.shape - prior.mean) / prior.sd) ** 2 / 2
            return self.loss(standard[:, sites], parameters, censored[:, sites]) + penalty

        point, hessians = newton.minimize(loss, np.zeros((len(self.free), x.shape[1])))
        mode, held = self._named(point), 3 - len(self.free)
        covariance = np.pad(_inverses(hessians), [(0, 0), (held, 0), (held, 0)])
        covariance[:, 0] *= scale[:, None]
        covariance[:, :, 0] *= scale[:, None]
        estimates = SiteParameters(
            location + scale * mode.location, mode.log_scale + np.log(scale), mode.shape
        )
        return SiteFits(estimates, covariance)

    def _named(self, rows: Array) -> SiteParameters:
        """From a row for each free parameter."""
        zeros = dict.fromkeys(SiteParameters._fields, np.zeros(rows.shape[1]))
        return SiteParameters(**(zeros | dict(zip(self.free, rows, strict=True))))


class GeneralisedExtremeValue(Distribution):
    """The distribution function is exp(-exp(-y))."""

    free = ("location", "log_scale", "shape")

    def reduced_survival(self, y: Array) -> Array:
        return -np.expm1(-np.exp(-y))

    def reduced_quantile(self, survival: Array) -> Array:
        return -np.log(-np.log1p(-survival))

    def negative_log_density(self, x: Array, parameters: SiteParameters) -> Array:
        y = parameters.reduced(x)
        return parameters.log_scale + (1 + parameters.nonzero_shape) * y + np.exp(-y)

    def moment_fit(self, x: Array) -> tuple[Array, Array]:
        scale = np.nanstd(x, axis=0) * np.sqrt(6) / np.pi
        return np.nanmean(x, axis=0) - np.euler_gamma * scale, scale


class GeneralisedPareto(Distribution):
    """Of excesses over a threshold. The distribution function is 1 - exp(-y)."""

    free = ("log_scale", "shape")

    def reduced_survival(self, y: Array) -> Array:
        return np.exp(-y)

    def reduced_quantile(self, survival: Array) -> Array:
        return -np.log(survival)

    def negative_log_density(self, x: Array, parameters: SiteParameters) -> Array:
        return parameters.log_scale + (1 + parameters.nonzero_shape) * parameters.reduced(x)

    def moment_fit(self, x: Array) -> tuple[Array, Array]:
        return np.zeros(x.shape[1]), np.nanmean(x, axis=0)


GEV, GPD = GeneralisedExtremeValue(), GeneralisedPareto()


def _inverses(hessians: Array) -> Array:
    """Of the observed information [S, P, P]. NaN where that shows no maximum."""
    at_maximum = np.linalg.eigvalsh(hessians)[:, 0] > 0
    return np.where(at_maximum[:, None, None], np.linalg.pinv(hessians), np.nan)

"""Fitted dependence: its semivariogram between any places, and the error of that."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from deepspat_cli.covariance.variogram import Semivariogram
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.inference.problem import variogram_of
from deepspat_cli.training.curvature import STEP, delta_method
from deepspat_cli.training.parameters import Parameters, Values
from deepspat_cli.warp.deformation import Deformation
from deepspat_cli.warp.stack import Rescalings


@dataclass(frozen=True)
class DependenceEstimate:
    space: Deformation
    parameters: Parameters
    sites: Array
    """[S, D]: those of the fit, which set the warp's rescalings."""
    raw: Array
    covariance: Array
    """Of the raw entries that are reported."""

    @cached_property
    def values(self) -> Values:
        return self.parameters.constrain(self.raw)

    def warp(self, coords: Array) -> Array:
        return self.space.image(self.values, self._rescalings, coords)

    def variogram(self, points: Array, raw: Array | None = None) -> Semivariogram:
        """Between `points` [N, D], at the estimate or at other `raw` parameters."""
        values = self.values if raw is None else self.parameters.constrain(raw)
        variogram, _ = variogram_of(self.space, values, points, self._rescalings)
        return variogram

    def with_sd(
        self, function: Callable[[Semivariogram], Array], points: Array
    ) -> tuple[Array, Array]:
        """A `function` of the semivariogram between `points`, and its standard error."""

        def of_raw(raw: Array) -> Array:
            return function(self.variogram(points, raw))

        return delta_method(of_raw, self.raw, self.parameters.reported, self.covariance)

    def steepest_error(self, function: Callable[[Semivariogram], float], points: Array) -> Array:
        """The likeliest move of the raw parameters that raises `function` by one standard error."""
        known = np.isfinite(self.covariance.diagonal())
        entries = np.flatnonzero(self.parameters.reported)[known]
        directions, here = np.eye(len(self.raw))[entries], function(self.variogram(points))
        moved = [function(self.variogram(points, self.raw + STEP * each)) for each in directions]
        slopes = (np.array(moved) - here) / STEP
        move = self.covariance[np.ix_(known, known)] @ slopes
        variance = slopes @ move
        return move @ directions / np.sqrt(variance) if variance > 0 else np.zeros(len(self.raw))

    @cached_property
    def _rescalings(self) -> Rescalings:
        _, rescalings = variogram_of(self.space, self.values, self.sites)
        return rescalings

"""The process given the observations, at estimated parameters and on the standard scale."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, tf
from deepspat_cli.covariance.kernel import NOISE
from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.models.gaussian.inference import far_rows
from deepspat_cli.models.gaussian.inference.estimate import Estimate
from deepspat_cli.models.gaussian.inference.reml import Trend
from deepspat_cli.models.gaussian.mean import groups
from deepspat_cli.models.gaussian.observations import Observations, levels_of
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.models.gaussian.solvers.draws import Points
from deepspat_cli.models.gaussian.solvers.solver import Kriging, Solver
from deepspat_cli.predictive.law import Moments
from deepspat_cli.training.parameters import Values


class NewRows(NamedTuple):
    """Every response at each of n rows."""

    observations: Observations
    field: Field
    features: Tensor  # [n, P, F]

    @property
    def replicate(self) -> Array:
        """[n]"""
        return self.observations.replicate[self.observations.response == 0]

    @property
    def design(self) -> Array:
        """[n, P, Q]"""
        return self.observations.design.reshape(*self.features.shape[:2], -1)

    @property
    def noise(self) -> Array:
        """[n, P]"""
        return self.features[..., NOISE].numpy()

    def flat_features(self) -> Array:
        """[n P, F]"""
        return self.features.numpy().reshape(self.observations.size, -1)


class Posterior:
    def __init__(
        self,
        estimate: Estimate,
        solver: Solver,
        observations: Observations,
        fitted_to: Observations | None = None,
    ) -> None:
        """fitted_to: the rows that set the warp's rescalings, if they are not all of these."""
        self.estimate, self.solver, self.observations = estimate, solver, observations
        self.process, self.fitted_to = estimate.process, fitted_to
        self.values, rescalings = estimate.parameters.constrain(estimate.raw), None
        if fitted_to is not None:
            _, rescalings = self.process.warped(self.values, self.process.inputs(fitted_to))
        inputs = self.process.inputs(observations.jittered(estimate.jitter))
        field, self.rescalings = self.process.field(self.values, inputs, rescalings)
        self.field = self._with_unknown_levels(field, observations, self.values)

    def moved(self, step: Array) -> Posterior:
        """With `step` added to the raw parameters."""
        estimate = replace(self.estimate, raw=self.estimate.raw + step)
        return Posterior(estimate, self.solver, self.observations, self.fitted_to)

    def trend(self) -> Trend:
        """By generalised least squares on these observations."""
        factorise = self.solver.factoriser(self.observations, self.field)
        return Trend.of(factorise(self.field).gram.numpy(), self.penalty)

    @property
    def penalty(self) -> Tensor:
        return self.observations.penalty(self.estimate.parameters, self.estimate.raw)

    @cached_property
    def kriging(self) -> Kriging:
        return self.solver.kriging(self.observations, self.field, self.observations.columns)

    def at(self, rows: Dataset, values: Values | None = None) -> NewRows:
        """`rows` under the estimated parameters, or under other `values`."""
        if terms := sum(len(log_sd.terms) for log_sd in self.process.surfaces()):
            rows = far_rows.with_variance_held(rows, self.observations.data, terms)
        new = replace(self.process.everywhere(rows), time_scales=self.observations.time_scales)
        if (rates := self.process.log_rates(self.observations.transforms)).any():
            new = far_rows.with_trend_held(new, self._design_extent, self.estimate.trend, rates)
        inputs = self.process.inputs(new)
        field, _ = self.process.field(values or self.values, inputs, self.rescalings)
        field = self._with_unknown_levels(field, new, values or self.values)
        shape = [-1, field.kernel.responses, field.kernel.width]
        return NewRows(new, field, tf.reshape(field.features[: new.size], shape))

    def moments(self, new: NewRows) -> Moments:
        """By universal kriging."""
        means, covariance = map(np.array, self.kriging(new.features, new.replicate))
        of_values, of_design = means[..., 0], means[..., 1:]
        unmatched, trend = new.design - of_design, self.estimate.trend
        covariance += unmatched @ trend.covariance @ unmatched.transpose(0, 2, 1)
        return Moments(of_values + unmatched @ trend.beta, covariance, new.noise)

    def prior_moments(self, new: NewRows) -> Moments:
        """Before any data, with the trend known."""
        covariance = self.solver.covariance(new.field, new.features, new.features).numpy()
        return Moments(new.design @ self.estimate.trend.beta, covariance, new.noise)

    def correlations(self, new: NewRows) -> Array:
        """[P, P, n - 1]: of each response at the first row with each at every other row."""
        cross = self.solver.covariance(new.field, new.features[:1], new.features[1:]).numpy()
        sd = self.prior_moments(new).sd
        return (cross / (sd[0, :, None] * sd[1:, None])).transpose(1, 2, 0)

    def prior_draws(self, new: NewRows, count: int, rng: np.random.Generator) -> Array:
        """[count, n, P]: the process about its trend."""
        points = Points(new.flat_features(), new.observations.level)
        flat = self._draws(points, new.observations.replicate, count, rng)
        return flat.T.reshape(count, *new.features.shape[:2])

    def error_draws(self, new: NewRows, count: int, rng: np.random.Generator) -> Array:
        """[count, n, P]: the process about its kriging mean, given the observations.

        Each is a prior draw less what kriging would make of it, had it been observed.
        """
        given = self.solver.conditioning_draws(self.observations, new.observations)
        old, size = self.observations.take(given), new.observations.size
        field = self.field if given.all() else self.field.at_rows(np.flatnonzero(given))
        known = field.features.numpy()[: old.size]
        used = np.isin(old.replicate, new.replicate)
        rows = new.observations
        level = levels_of(rows.data.followed_by(old.data))
        both = Points(
            np.vstack([new.flat_features(), known[used]]),
            level[np.r_[rows.row, len(rows.data) + old.row[used]]],
        )
        joint = self._draws(both, np.r_[rows.replicate, old.replicate[used]], count, rng)
        trend = self.estimate.trend
        beta = rng.multivariate_normal(0 * trend.beta, trend.covariance, count, method="cholesky").T
        noise_sd = np.sqrt(known[:, NOISE])
        observed = old.design @ beta + noise_sd[:, None] * rng.standard_normal((old.size, count))
        observed[used] += joint[size:]
        kriged = self.solver.kriged_means(old, field, observed, new.features, new.replicate)
        drawn = new.design @ beta + joint[:size].reshape(kriged.shape)
        return np.moveaxis(drawn - kriged, -1, 0)

    def _with_unknown_levels(self, field: Field, rows: Observations, values: Values) -> Field:
        """A row whose level of a group has no fitted effect has that group's variance as noise."""
        variance = groups.unexplained(self.process.mean.terms, values, rows.data)[rows.row]
        return field.with_more_noise(variance) if variance.any() else field

    @cached_property
    def _design_extent(self) -> Array:
        design = self.observations.design
        return np.array([design.min(axis=0), design.max(axis=0)])

    def _draws(
        self, points: Points, replicate: Array, count: int, rng: np.random.Generator
    ) -> Array:
        """[rows, count], independent between replicates."""
        result = np.empty((len(replicate), count))
        for code in np.unique(replicate):
            rows = replicate == code
            of_replicate = Points(points.features[rows], points.level[rows])
            result[rows] = self.solver.draw(self.field, of_replicate, count, rng)
        return result

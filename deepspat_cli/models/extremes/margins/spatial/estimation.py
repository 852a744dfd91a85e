"""The rounds of a fit: estimate the coefficients, learn how much they vary, and smooth again."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.geometry import Geometry
from deepspat_cli.models.extremes.margins.distributions import Distribution
from deepspat_cli.models.extremes.margins.likelihood import Cells, expected_information
from deepspat_cli.models.extremes.margins.record import SiteRecords
from deepspat_cli.models.extremes.margins.spatial.coefficients import (
    LOCATION,
    LOG_SCALE,
    Coefficients,
)
from deepspat_cli.models.extremes.margins.spatial.fields import (
    CoefficientField,
    CoefficientFields,
    Variation,
    chosen_variation,
    correlations_at,
    in_diameters,
)
from deepspat_cli.models.extremes.margins.spatial.noise import ScoreCovariance, other_years
from deepspat_cli.models.extremes.margins.spatial.smoothing import (
    FieldPrior,
    FieldState,
    IndependenceLikelihood,
    NewtonSystem,
    maximise,
)

ROUNDS = 2
"""The first learns from estimates that are hardly smoothed, and a third changes little."""
MOST_WEIGHTS = 1500
"""Of the smooth parts together. Time grows with its square."""
MOST_SITES = 400
"""How much a field varies is learnt from a sample of the sites, as the time grows with its cube."""
MOST_SIMULATED_SITES = 200
LEAST_VALUES = 5
"""A site with fewer takes part in the fit, but not in learning how much a field varies."""
RIDGE = 1e-6
"""Keeps a site's information regular where it has too few values for its coefficients."""


class FieldEstimate(NamedTuple):
    fields: CoefficientFields
    penalty: Array  # [M]
    weights: Array  # [M]
    values: Array  # [S, K]
    weights_covariance: Array  # [M, M], about the truth
    values_covariance: Array  # [S, K, K], likewise


@dataclass(frozen=True)
class Network:
    """A record in units of its usual scale, with all that is known before it is fitted."""

    distribution: Distribution
    sites: Array
    geometry: Geometry
    record: SiteRecords
    rate: float
    coefficients: Coefficients
    covariates: Array  # [T, S, Q]

    @cached_property
    def likelihood(self) -> IndependenceLikelihood:
        changing = any(coefficient.slope_in is not None for coefficient in self.coefficients.each)
        regressors = self.coefficients.regressors(self.covariates[: None if changing else 1])
        return IndependenceLikelihood(
            Cells.of(self.record, self.rate), self.coefficients, regressors
        )

    def estimate(self, blocks: Array) -> FieldEstimate:
        """blocks: [T], independent runs of replicates."""
        distances = in_diameters(self.sites, self.sites, self.geometry)
        values, terms = self._moment_fit(), self.coefficients.of_sites
        fields = self._loose_fields(values)
        prior = fields.prior(terms)
        point = maximise(self.likelihood, prior, self._start(fields, prior, values))
        simulated = self._simulated_noise(point.values(prior), distances)
        varying = any(coefficient.variation for coefficient in self.coefficients.each)
        for _ in range(ROUNDS * varying):
            values, trends = point.values(prior), fields.trends(point.weights)
            information = self.information(values)
            noise = self._noise(values, information, blocks, distances).pooled(simulated)
            fields = self._learnt_fields(values, information, noise, distances)
            prior = fields.prior(terms, trends)
            effects = NewtonSystem(prior, information).design_effects(noise)
            prior = prior._replace(penalty=effects * prior.precision)
            point = maximise(self.likelihood, prior, self._start(fields, prior, values))
        values = point.values(prior)
        information = self.information(values)
        noise = self._noise(values, information, blocks, distances).pooled(simulated)
        errors = NewtonSystem(prior, information).errors(noise)
        return FieldEstimate(
            fields, prior.penalty, point.weights, values, errors.weights, errors.sites
        )

    def information(self, values: Array) -> Array:
        """[S, K, K]: expected, as the observed one of a short record is erratic."""
        observed = np.isfinite(self.record.values)[:, :, None]
        usual = np.sum(observed * self.likelihood.regressors, axis=0) / observed.sum(axis=0)
        parameters = self.coefficients.parameters(values, usual)
        of_one = expected_information(self.distribution, self.record, parameters, self.rate)
        membership = self.coefficients.membership
        derivatives = np.where(observed, self.likelihood.parameter_derivatives(values), 0)
        information = membership @ of_one @ membership.T
        information *= np.einsum("tsk,tsl->skl", derivatives, derivatives)
        curvatures, axes = np.linalg.eigh(information)
        least = RIDGE * curvatures[:, -1:].clip(RIDGE)
        return axes * np.maximum(curvatures, least)[:, None] @ axes.mT

    def _moment_fit(self) -> Array:
        """[S, K], at a shape of zero, under which every value is possible."""
        location, scale = moment_fit(self.distribution, self.record)
        scale = np.where(self.record.long_enough() & (scale > 0), scale, 1.0)
        values = np.zeros((len(self.sites), len(self.coefficients)))
        for k, coefficient in enumerate(self.coefficients.each):
            if coefficient.slope_in is None and coefficient.parameter == LOCATION:
                values[:, k] = location
            elif coefficient.slope_in is None and coefficient.parameter == LOG_SCALE:
                values[:, k] = 1.0 if self.coefficients.linear_scale else np.log(scale)
        return values

    def _loose_fields(self, values: Array) -> CoefficientFields:
        """Each site has its own value, as far from the others' as `values` are."""
        each = []
        for coefficient, column in zip(self.coefficients.each, values.T, strict=True):
            sd = coefficient.variation and max(coefficient.variation, column.std())
            no_smooth_part = np.empty((len(column), 0))
            each.append(CoefficientField(coefficient, Variation.assumed(sd), no_smooth_part))
        return CoefficientFields(each, self.sites, self.geometry)

    def _start(self, fields: CoefficientFields, prior: FieldPrior, values: Array) -> FieldState:
        """`values` as a trend and, where the prior allows them, nuggets."""
        weights = np.zeros(len(prior.precision))
        for field, part, column in zip(fields.each, fields.parts, values.T, strict=True):
            trend = field.trend(self.coefficients.of_sites)
            weights[part][: trend.shape[1]] = np.linalg.lstsq(trend, column)[0]
        return FieldState(weights, np.where(prior.nugget > 0, values - prior.columns @ weights, 0))

    def _noise(
        self, values: Array, information: Array, blocks: Array, distances: Array
    ) -> ScoreCovariance:
        starts = np.flatnonzero(np.diff(blocks, prepend=-1))
        scores = np.add.reduceat(self.likelihood.scores(values), starts)
        counts = np.add.reduceat(np.isfinite(self.record.values), starts, dtype=float)
        return ScoreCovariance.of(scores, counts, information, distances)

    def _simulated_noise(self, values: Array, distances: Array) -> ScoreCovariance | None:
        """For maxima. Exceedances are many more, and their clusters in time are not simulated."""
        if self.record.threshold is not None:
            return None
        some = np.random.default_rng(0).permutation(len(self.sites))[:MOST_SIMULATED_SITES]
        record = self.record._replace(values=self.record.values[:, some])
        part = replace(
            self, sites=self.sites[some], record=record, covariates=self.covariates[:, some]
        )
        values, distances = values[some], distances[np.ix_(some, some)]
        parameters, observed = part.likelihood.parameters(values), np.isfinite(record.values)
        if (records := other_years(parameters.reduced(record.values), distances)) is None:
            return None
        scores = []
        for reduced in records:
            maxima = np.where(observed, parameters.unreduced(reduced).clip(record.floor), np.nan)
            simulated = replace(part, record=record._replace(values=maxima))
            scores.append(simulated.likelihood.scores(values))
        counts, information = np.tile(observed, (len(records), 1)), part.information(values)
        return ScoreCovariance.of(np.vstack(scores), counts, len(records) * information, distances)

    def _learnt_fields(
        self, values: Array, information: Array, noise: ScoreCovariance, distances: Array
    ) -> CoefficientFields:
        """One scoring step from `values` is what each site would estimate alone."""
        inverse, correlations = np.linalg.inv(information), correlations_at(distances)
        score = self.likelihood.scores(values).sum(axis=0)
        alone = values + np.einsum("skl,sl->sk", inverse, score)
        informative = np.flatnonzero(self.record.counts() >= LEAST_VALUES)
        sample = np.random.default_rng(0).permutation(informative)[:MOST_SITES]
        among, most = np.ix_(sample, sample), MOST_WEIGHTS // len(self.coefficients)
        each = []
        for k, field in enumerate(self._loose_fields(values).each):
            if prior_scale := field.coefficient.variation:
                covariance = noise.of_combination(inverse[:, k])
                trend = field.trend(self.coefficients.of_sites[sample])
                variation = chosen_variation(
                    alone[sample, k], covariance[among], trend, distances[among], prior_scale
                )
                usual_noise = float(np.median(covariance.diagonal()))
                field = CoefficientField.of(
                    field.coefficient, variation, correlations, usual_noise, most
                )
            each.append(field)
        return CoefficientFields(each, self.sites, self.geometry)


def moment_fit(distribution: Distribution, record: SiteRecords) -> tuple[Array, Array]:
    """The location [S] and scale [S] at zero shape. The scale is zero where nothing varies."""
    if record.threshold is None:
        return distribution.moment_fit(record.values)
    excesses = np.nansum(record.modelled(), axis=0)
    return record.threshold, excesses / record.counts().clip(1)

"""Fitted spatial margins: at the sites, at any other place, and for any covariates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from deepspat_cli.backend import blas_threads, constant
from deepspat_cli.covariance.linalg import jittered_cholesky
from deepspat_cli.data.dataset import Array, Dataset, distinct
from deepspat_cli.models.base import Columns
from deepspat_cli.models.extremes.margins.distributions import Distribution, SiteParameters
from deepspat_cli.models.extremes.margins.errors import triangular_root
from deepspat_cli.models.extremes.margins.margins import MarginalLaws, Margins, nearest_sites
from deepspat_cli.models.extremes.margins.record import SiteRecords
from deepspat_cli.models.extremes.margins.spatial.coefficients import (
    LOCATION,
    SHAPE,
    Coefficients,
    Formula,
)
from deepspat_cli.models.extremes.margins.spatial.estimation import (
    FieldEstimate,
    Network,
    moment_fit,
)
from deepspat_cli.models.extremes.margins.spatial.fields import (
    CoefficientField,
    CoefficientFields,
    Variation,
)
from deepspat_cli.models.extremes.margins.spatial.smoothing import NewtonSystem
from deepspat_cli.models.extremes.panel import SitePanel

CHUNK_ENTRIES = 2**20
"""Places times sites in one piece of a map."""
NUGGET_RANGE = 0.5
"""In the usual distance from a site to its nearest."""


class Units(NamedTuple):
    """Those in which the priors are stated: the usual location and scale of a site."""

    origin: float
    length: float

    @classmethod
    def of(cls, distribution: Distribution, record: SiteRecords) -> Units:
        location, scale = moment_fit(distribution, record)
        return cls(float(np.median(location)), float(np.median(scale[scale > 0])))

    def reduced(self, record: SiteRecords) -> SiteRecords:
        """A rounded value above the threshold was at least half a step above it."""
        threshold = record.threshold
        if threshold is not None:
            threshold = (threshold + record.resolution() / 2 - self.origin) / self.length
        values = (record.values - self.origin) / self.length
        return SiteRecords(values, threshold, (record.floor - self.origin) / self.length)

    def restored(self, parameters: SiteParameters) -> SiteParameters:
        location = self.origin + self.length * parameters.location
        log_scale = parameters.log_scale + np.log(self.length)
        return SiteParameters(location, log_scale, parameters.shape)

    def reported(self, parameter: int, linear_scale: bool, sign: float) -> tuple[str, float, float]:
        """Its name, and the offset and the factor that take it to the data's units."""
        if parameter == LOCATION:
            return "location", sign * self.origin, sign * self.length
        if parameter == SHAPE:
            return "shape", 0.0, 1.0
        return (
            ("scale", 0.0, self.length) if linear_scale else ("log_scale", np.log(self.length), 1.0)
        )

    @property
    def factors(self) -> Array:
        """[3]: on a change in each parameter."""
        return np.array([self.length, 1.0, 1.0])


@dataclass(frozen=True)
class Spatial(Margins):
    everywhere = True

    distribution: Distribution
    sites: Array
    blocks: Array
    record: SiteRecords
    units: Units
    network: Network
    estimate: FieldEstimate

    @classmethod
    def of(
        cls,
        distribution: Distribution,
        panel: SitePanel,
        record: SiteRecords,
        rate: float,
        formulas: Sequence[Formula],
        saved: Columns | None = None,
    ) -> Spatial:
        """Fit them, unless they are among the `saved` arrays of a run."""
        units, covariates = Units.of(distribution, record), panel.covariates
        coefficients = Coefficients.of(covariates, formulas)
        reduced = units.reduced(record)
        network = Network(
            distribution, panel.sites, panel.geometry, reduced, rate, coefficients, covariates
        )
        blocks = panel.timeline.blocks
        with blas_threads(len(panel.sites)):
            estimate = (
                network.estimate(blocks) if saved is None else _saved_estimate(network, saved)
            )
        return cls(distribution, panel.sites, blocks, record, units, network, estimate)

    def arrays(self) -> Columns:
        arrays = self.estimate._asdict()
        for k, field in enumerate(arrays.pop("fields").each):
            arrays[f"{k}.variation"] = np.r_[field.variation.nugget, field.variation.smooth]
            arrays[f"{k}.projection"] = field.projection
        return {f"margins.{name}": values for name, values in arrays.items()}

    def recorded(self) -> tuple[SiteParameters, Array]:
        parameters = self.network.likelihood.parameters(self.estimate.values)
        return self.units.restored(parameters), np.array(self.network.rate)

    def at(self, rows: Dataset) -> MarginalLaws:
        """A training site has its nugget too. Anywhere else that adds to the error."""
        coefficients, estimate = self.network.coefficients, self.estimate
        station, there = self._stations(rows)
        values, covariance = self._at_new_places(rows)
        values[there] = estimate.values[station[there]]
        covariance[there] = estimate.values_covariance[station[there]]

        regressors = coefficients.regressors(rows.covariates)
        parameters = self.units.restored(coefficients.parameters(values, regressors))
        derivatives = coefficients.derivatives(values, regressors)
        jacobian = derivatives[:, :, None] * coefficients.membership * self.units.factors
        rate = np.full(len(rows), self.network.rate)
        return MarginalLaws(parameters, jacobian.mT @ triangular_root(covariance), rate, station)

    def white_scores(self) -> Array:
        return np.einsum(
            "tsk,skl->tsl", self._scores, triangular_root(self.estimate.values_covariance)
        )

    def deviates(self, rows: Dataset, count: int, rng: np.random.Generator) -> Array:
        """New places share the errors of the fields' weights, and their nuggets if they are much
        nearer than the sites are, which is all that those can show."""
        estimate, (_, there) = self.estimate, self._stations(rows)
        if there.all():
            return super().deviates(rows, count, rng)
        places, place_of_row = self._places(rows)
        coords, terms = np.hsplit(places, [rows.coords.shape[1]])
        columns, nugget = estimate.fields.design(coords, terms)
        weights = rng.standard_normal((count, len(estimate.weights))) @ self._weights_root.T
        smooth = [weights[:, part] @ columns[k].T for k, part in enumerate(estimate.fields.parts)]
        white = rng.standard_normal((count, *nugget.shape))
        local = np.einsum("sn,cnk->csk", self._local_root(coords), white, optimize=True)
        moves = np.stack(smooth, 2) + np.sqrt(nugget) * local
        whiteners = np.linalg.pinv(triangular_root(self._at_new_places(rows)[1]))
        deviates = np.einsum("skl,nsl->nsk", whiteners, moves[:, place_of_row])
        if there.any():
            deviates[:, there] = super().deviates(rows.take(there), count, rng)
        return deviates

    def terms_with_slopes(self) -> set[int]:
        return {c.slope_in for c in self.network.coefficients.each if c.slope_in is not None}

    def change_without(self, left_out: Array) -> Array:
        score = self._scores[left_out].sum(axis=0) / (1 - left_out.mean())
        change = self._system.solve(-score).values(self._system.prior)
        moves = change * self.network.likelihood.parameter_derivatives(self.estimate.values)
        return np.moveaxis(moves @ self.network.coefficients.membership * self.units.factors, -1, 0)

    def log_likelihood(self) -> float:
        """Of the record, as if its values were independent."""
        likelihood, rate = self.network.likelihood, self.network.rate
        of_units = likelihood.cells.measured.sum() * np.log(rate / self.units.length)
        return float(of_units - likelihood.loss(self.estimate.values))

    def parameters(self, terms: list[str], sign: float) -> pd.DataFrame:
        """Each parameter's mean over the sites, at the usual covariates, and its slopes."""
        coefficients, estimate = self.network.coefficients, self.estimate
        design = estimate.fields.design(self.network.sites, coefficients.of_sites)
        rows = []
        for k, coefficient in enumerate(coefficients.each):
            part, columns = estimate.fields.parts[k], design.columns[k]
            combinations = {coefficient.slope_in: columns.mean(axis=0)}
            combinations |= dict(zip(coefficient.trend, np.eye(columns.shape[1])[1:], strict=False))
            reported = self.units.reported(coefficient.parameter, coefficients.linear_scale, sign)
            for term, combination in combinations.items():
                name, offset, factor = reported
                if term is not None:
                    name, offset = f"{name}.{terms[term]}", 0.0
                    factor /= coefficients.spread[term]
                value = offset + factor * combination @ estimate.weights[part]
                variance = combination @ estimate.weights_covariance[part, part] @ combination
                rows.append((name, value, abs(factor) * np.sqrt(variance)))
        return pd.DataFrame(rows, columns=["name", "estimate", "std_error"])

    def facts(self) -> dict[str, float]:
        """With the sd of each parameter's estimates over the sites, at the usual covariates."""
        coefficients = self.network.coefficients
        usual = coefficients.regressors(coefficients.centre)
        parameters = self.units.restored(coefficients.parameters(self.estimate.values, usual))
        return {
            "margins_log_likelihood": self.log_likelihood(),
            "location_spread": float(parameters.location.std()),
            "scale_spread": float(parameters.scale.std()),
            "shape_spread": float(parameters.shape.std()),
        }

    @cached_property
    def _terms_of_sites(self) -> list[int]:
        """Those in the trend of any field."""
        return sorted({term for each in self.network.coefficients.each for term in each.trend})

    @cached_property
    def _weights_root(self) -> Array:
        """Of their covariance, which may be singular."""
        variances, axes = np.linalg.eigh(self.estimate.weights_covariance)
        return axes * np.sqrt(variances.clip(0))

    def _local_root(self, coords: Array) -> Array:
        """[n, n]: of an exponential correlation, whose range is a share of the sites' spacing."""
        comparable = self.network.geometry.comparable
        sites, places = comparable(self.sites), comparable(coords)
        spacing = np.median(np.partition(cdist(sites, sites), 1)[:, 1])
        correlations = np.exp(-cdist(places, places) / (NUGGET_RANGE * spacing))
        return np.asarray(jittered_cholesky(constant(correlations)))

    def _stations(self, rows: Dataset) -> tuple[Array, Array]:
        """[N] each: the nearest site, and whether a row has its place and its covariates."""
        coefficients, of_sites = self.network.coefficients, self._terms_of_sites
        station, there = nearest_sites(self.sites, rows.coords)
        is_alike = np.isclose(
            coefficients.standardised(rows.covariates), coefficients.of_sites[station]
        )
        return station, there & is_alike[:, of_sites].all(axis=1)

    def _places(self, rows: Dataset) -> tuple[Array, Array]:
        """The distinct coordinates beside their terms [n, D + Q], and the place [N] of each row."""
        terms = self.network.coefficients.standardised(rows.covariates)
        is_of_site = np.isin(np.arange(terms.shape[1]), self._terms_of_sites)
        return distinct(np.hstack([rows.coords, is_of_site * terms]))

    def _at_new_places(self, rows: Dataset) -> tuple[Array, Array]:
        """The coefficients [N, K] and their errors' covariance [N, K, K]."""
        (places, place_of_row), dims = self._places(rows), rows.coords.shape[1]
        pieces = -(-len(places) * len(self.network.sites) // CHUNK_ENTRIES)
        with blas_threads(len(self.estimate.weights)):
            parts = [
                self._of_design(piece[:, :dims], piece[:, dims:])
                for piece in np.array_split(places, pieces)
            ]
        values, covariances = (np.concatenate(each) for each in zip(*parts, strict=True))
        return values[place_of_row], covariances[place_of_row]

    def _of_design(self, coords: Array, terms: Array) -> tuple[Array, Array]:
        estimate, parts = self.estimate, self.estimate.fields.parts
        columns, nugget = estimate.fields.design(coords, terms)
        values = np.transpose([columns[k] @ estimate.weights[part] for k, part in enumerate(parts)])
        covariance = nugget[:, :, None] * np.eye(len(parts))
        for j, k in zip(*np.triu_indices(len(parts)), strict=True):
            between = estimate.weights_covariance[parts[j], parts[k]]
            covariance[:, j, k] += np.sum(columns[j] @ between * columns[k], axis=1)
            covariance[:, k, j] = covariance[:, j, k]
        return values, covariance

    @cached_property
    def _scores(self) -> Array:
        return self.network.likelihood.scores(self.estimate.values)

    @cached_property
    def _system(self) -> NewtonSystem:
        prior = self.estimate.fields.prior(self.network.coefficients.of_sites)
        prior = prior._replace(penalty=self.estimate.penalty)
        return NewtonSystem(prior, self.network.information(self.estimate.values))


def _saved_estimate(network: Network, arrays: Columns) -> FieldEstimate:
    each = []
    for k, coefficient in enumerate(network.coefficients.each):
        nugget, *smooth = arrays[f"margins.{k}.variation"]
        variation, projection = (
            Variation(np.array(smooth), nugget),
            arrays[f"margins.{k}.projection"],
        )
        each.append(CoefficientField(coefficient, variation, projection))
    saved = {name: arrays[f"margins.{name}"] for name in FieldEstimate._fields if name != "fields"}
    return FieldEstimate(CoefficientFields(each, network.sites, network.geometry), **saved)

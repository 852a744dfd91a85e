"""A Gaussian process as the sum of its parts, and the features that they give each row."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from deepspat_cli.backend import Tensor, constant, tf
from deepspat_cli.covariance import tables
from deepspat_cli.covariance.kernel import Form, Kernel
from deepspat_cli.data.dataset import Array, Dataset, distinct
from deepspat_cli.geometry import geometry_of
from deepspat_cli.models.gaussian.components.component import Covariance
from deepspat_cli.models.gaussian.components.domain import Domain
from deepspat_cli.models.gaussian.components.inputs import Inputs, Warped, WarpedRows
from deepspat_cli.models.gaussian.components.log_sd import (
    BUMPS,
    NOISE_BUMPS,
    STATION_NOISE,
    STATION_VARIANCE,
    LogSd,
)
from deepspat_cli.models.gaussian.components.noise import Noise
from deepspat_cli.models.gaussian.components.responses import Responses
from deepspat_cli.models.gaussian.components.space import Smoothness, Space
from deepspat_cli.models.gaussian.components.time import ScaleOfTime, Time
from deepspat_cli.models.gaussian.even_steps import EvenSteps
from deepspat_cli.models.gaussian.mean.learnt import NOTHING, LearntTrend
from deepspat_cli.models.gaussian.mean.mean import Mean
from deepspat_cli.models.gaussian.observations import Observations, usual_lag, usual_step
from deepspat_cli.models.gaussian.options import NETWORK, GaussianOptions
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.models.gaussian.process.parts import (
    FIRST_MEMORY,
    SITE_EFFECT,
    SURFACE,
    TWO_SCALES,
    Part,
    allowed,
    of_groups,
    of_the_trend,
)
from deepspat_cli.models.gaussian.standard import Scales
from deepspat_cli.predictive.transform import Transform
from deepspat_cli.training.parameters import Parameter, Parameters, Values
from deepspat_cli.warp.deformation import Deformation
from deepspat_cli.warp.options import Warp
from deepspat_cli.warp.stack import Rescalings

LEADING = (
    *("variance", "range", "smoothness", "long_range_share", "long_range_ratio", "nugget"),
    *("site_variance", "partial_correlation", "time_range", "velocity"),
)
"""These parameters come first, in this order. Runs store matrices by it, so it must not change."""


@dataclass(frozen=True)
class Process:
    """mean + a field with this covariance + noise, over a warped `space` and `time`."""

    plain_mean: Mean
    plain_covariance: Covariance
    """Both are without any of the `parts`."""
    parts: Mapping[str, Part]
    """All that it may have."""
    extensions: frozenset[str]
    """The names of those that it has."""
    noise: Noise
    space: Deformation
    time: Deformation | None
    domain: Domain
    learnt: LearntTrend

    @classmethod
    def of(
        cls,
        model: GaussianOptions,
        warp: Warp,
        data: Dataset,
        learnt: LearntTrend = NOTHING,
        scales: Scales | None = None,
    ) -> Process:
        encoding, scales = data.encoding, scales or Scales.of(data)
        geometry, responses = geometry_of(data.coords, encoding), len(encoding.responses)
        suffixes = [f".{name}" for name in encoding.responses] if responses > 1 else [""]
        space = Deformation.of_space(geometry, warp, model.anisotropy, responses)
        time = None if data.time is None else Deformation.of_time(data.time, warp)
        step = 1.0 if time is None else usual_step(data) / time.length
        lag = 1.0 if time is None else usual_lag(data) / time.length
        even = EvenSteps.of(data.times) if model.solver == NETWORK else None
        domain = Domain(space, time, scales, encoding, suffixes, step, lag, even)

        covariance = _field(model, domain, data)
        for addition in model.additions:
            covariance = addition.added_to(covariance, domain)
        bumps = [NOISE_BUMPS] if model.noise in ("auto", "smooth") else []
        noise = LogSd(geometry, suffixes, bumps)
        if model.solver == NETWORK and model.noise == "auto":
            noise = noise.with_stations(STATION_NOISE, data.coords)
        parts = allowed(model, domain, data) | of_the_trend(learnt, model, domain)
        mean = Mean.of(data, scales, model.zonal_trend == "auto", model.terms or [])
        if learnt.shares is not None:
            mean = mean.with_a_shrunk_line(learnt.shares, scales, encoding)
        return Process(
            plain_mean=mean,
            plain_covariance=covariance,
            parts=parts,
            extensions=frozenset(name for name, part in parts.items() if part.is_stated),
            noise=Noise(domain, noise),
            space=space,
            time=time,
            domain=domain,
            learnt=learnt,
        )

    @property
    def present(self) -> dict[str, Part]:
        return {name: part for name, part in self.parts.items() if name in self.extensions}

    @cached_property
    def mean(self) -> Mean:
        further = [part.term for part in self.present.values() if part.term]
        return self.plain_mean._replace(terms=[*self.plain_mean.terms, *further])

    @cached_property
    def covariance(self) -> Covariance:
        covariance = self.plain_covariance
        for part in self.present.values():
            covariance = part.added_to(covariance)
        return covariance

    @cached_property
    def kernel(self) -> Kernel:
        products = (tuple(part.factor for part in product) for product in self.covariance.products)
        return Kernel(tuple(products), len(self.suffixes), timed=self.time is not None)

    @property
    def scales(self) -> Scales:
        return self.domain.scales

    @property
    def suffixes(self) -> list[str]:
        return self.domain.suffixes

    @property
    def extra_rows(self) -> int:
        """How many rows of features follow those of the data."""
        return 1

    @property
    def trend_names(self) -> list[str]:
        """[Q]"""
        return [f"beta{suffix}.{term}" for suffix in self.suffixes for term in self.mean.names]

    @property
    def learnt_freedom(self) -> float:
        """How many parameters of its trend were chosen before the fit."""
        of_line, of_surface = self.learnt.freedom
        return of_line + of_surface * (SURFACE in self.extensions)

    def log_rates(self, transforms: Sequence[Transform]) -> Array:
        """[P]: the rise in the log of each response for a unit of the standard scale, far above
        the data. It is zero where a response does not grow exponentially."""
        return np.array([transform.spread * transform.is_log for transform in transforms])

    def keeping(self, names: Collection[str]) -> Self:
        """A copy with only the layers and bumps whose weights are in `names`."""
        return replace(
            self,
            space=self.space.keeping(names),
            time=self.time and self.time.keeping(names),
            plain_covariance=self.plain_covariance.map(lambda part: part.keeping(names)),
            noise=self.noise._replace(log_sd=self.noise.log_sd.keeping(names)),
        )

    def extended(self, names: Collection[str]) -> Self:
        return replace(self, extensions=self.extensions | set(names))

    def without(self, names: Collection[str]) -> Self:
        return replace(self, extensions=self.extensions - set(names))

    def with_levels_of(self, data: Dataset) -> Self:
        """With an effect for each level of a group that `data` have."""
        return replace(self, parts={**self.parts, **of_groups(self.domain, data)})

    def facts(self) -> dict[str, Any]:
        """Its `extensions`, for run.json. `scales` is 0 for the exponential."""
        scales = (self.kernel.factors[0].form == Form.TABULATED) + (TWO_SCALES in self.extensions)
        facts: dict[str, Any] = {"scales": scales, "site_effect": SITE_EFFECT in self.extensions}
        others = [name for name in self.present if name not in (SITE_EFFECT, TWO_SCALES)]
        return facts | {"parts": others} if others else facts

    def with_facts(self, facts: dict[str, Any]) -> Self:
        has = {SITE_EFFECT: facts["site_effect"], TWO_SCALES: facts["scales"] == 2}
        names = [*(name for name in has if has[name]), *facts.get("parts", [])]
        return replace(self, extensions=frozenset(names))

    def sizes_of(self, name: str) -> list[str]:
        """The parameters that are zero where this one of its `parts` is absent."""
        part = self.parts[name]
        return [f"{part.size}{suffix}" for suffix in (self.suffixes if part.product else [""])]

    def parameters_of(self, name: str) -> list[str]:
        """All those that one of its `extensions` brings."""
        others = {each.name for each in self.without([name]).parameters()}
        return [each.name for each in self.parameters() if each.name not in others]

    def parameters(self) -> list[Parameter]:
        parts = (self.time, self.space, *self.covariance, self.noise, self.mean)
        return sorted((each for part in parts if part for each in part.parameters()), key=_rank)

    def beyond_the_features(self, parameters: Parameters) -> Array:
        """A mask of the raw entries on which no feature depends."""
        return np.isin(parameters.names, [each.name for each in self.mean.parameters()])

    def surfaces(self) -> list[LogSd]:
        return [*(sd for part in self.covariance for sd in part.surfaces()), self.noise.log_sd]

    def observed(self, data: Dataset) -> Observations:
        return Observations.of(data, np.isfinite(data.values), self.mean, self.scales)

    def everywhere(self, data: Dataset) -> Observations:
        """Every response of every row, the responses running fastest."""
        return Observations.of(data, np.ones(data.values.shape, bool), self.mean, self.scales)

    def inputs(self, observations: Observations) -> Inputs:
        data, row, response = observations.data, observations.row, observations.response
        aligned = any(link.response for link in self.space.links)
        sites, site = distinct(np.c_[data.coords[row], response * aligned])
        times, time = np.zeros((1, 1)), np.zeros(len(row), dtype=int)
        if self.time and data.time is not None:
            moments, time = distinct(data.time[row, None])
            times = self.time.geometry.normalised(self.domain.clock(moments))
        given = (part.inputs(data, row, response) for part in self.covariance)
        return Inputs(
            sites=constant(self.space.geometry.normalised(sites[:, :-1])),
            site_response=tf.constant(sites[:, -1].astype(np.int64)),
            site=tf.constant(site, tf.int64),
            times=constant(times),
            time=tf.constant(time, tf.int64),
            response=tf.constant(response, tf.int64),
            error_variance=constant(observations.error_variance),
            scale=constant(observations.time_scales.at(data.times[row])),
            of_components=tuple(map(constant, given)),
        )

    def field(
        self, values: Values, inputs: Inputs, rescalings: Rescalings | None = None
    ) -> tuple[Field, Rescalings]:
        """Without `rescalings`, the rows are the training rows, and they set the warp's."""
        warped, rescalings = self.warped(values, inputs, rescalings)
        features = self.features(values, inputs, warped)
        return Field(self.kernel, features, self.table(self.shapes(values))), rescalings

    def warped(
        self, values: Values, inputs: Inputs, rescalings: Rescalings | None = None
    ) -> tuple[Warped, Rescalings]:
        """The costly part of a `field`, on which only the layers' weights act."""
        sites, learnt = self.space.stacked(values, inputs.sites, inputs.site_response, rescalings)
        if self.time is None:
            return Warped(sites, inputs.times), learnt
        times, time_rescalings = self.time.stacked(values, inputs.times, 0, rescalings)
        return Warped(sites, times), {**learnt, **time_rescalings}

    def features(self, values: Values, inputs: Inputs, warped: Warped) -> Tensor:
        """[N + `extra_rows`, F]"""
        return self.kernel.padded(tf.stack(self.columns(values, inputs, warped), -1))

    def columns(self, values: Values, inputs: Inputs, warped: Warped) -> list[Tensor]:
        """[N] each, in the order that `Kernel` describes."""
        rows, columns = WarpedRows(inputs, warped, given=None), []
        rows = rows._replace(error_log_sd=self.noise.log_sd(values, rows))
        for part, given in zip(self.covariance, inputs.of_components, strict=True):
            columns += part.columns(values, rows._replace(given=given))
        for shape in self.shapes(values):
            columns += [rows.by_response(value + np.zeros(len(self.suffixes))) for value in shape]
        return [*columns, self.noise.variance(values, rows), tf.cast(inputs.response, tf.float64)]

    def shapes(self, values: Values) -> list[list[Tensor]]:
        return [part.shape(values) for part in self.covariance]

    def table(self, shapes: list[list[Tensor]]) -> Tensor:
        pairs = zip(self.covariance, shapes, strict=True)
        return tables.joined(
            [part.table(*shape) for part, shape in pairs if part.factor.form == Form.TABULATED]
        )


def _field(model: GaussianOptions, domain: Domain, data: Dataset) -> Covariance:
    terms = data.encoding.terms(model.variance_field.covariates)
    bumps = BUMPS if model.variance_field.smooth else []
    spreads = domain.scales.variance_covariates.spread[: len(terms)]
    log_sd = LogSd(domain.space.geometry, domain.suffixes, bumps, terms, spreads)
    if model.solver == NETWORK and model.variance == "auto":
        log_sd = log_sd.with_stations(STATION_VARIANCE, data.coords)
    smoothness = Smoothness(domain) if model.covariance == "matern" else None
    drifts = domain.time is not None and model.space_time == "advected"
    space, responses = Space(domain, smoothness, drifts), Responses(domain, log_sd, smoothness)
    if domain.time is None:
        return space * responses
    memory = Time(domain.time.length)
    if model.has_components:  # what lasts is then in those
        memory = Time(domain.time.length, FIRST_MEMORY * domain.lag)
    field = space * memory * responses
    return field * ScaleOfTime() if model.solver == NETWORK else field


def _rank(parameter: Parameter) -> int:
    kind = re.split(r"\.|_\d", parameter.name)[0]
    return LEADING.index(kind) if parameter.reported and kind in LEADING else len(LEADING)

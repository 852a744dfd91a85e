"""What the models of extremes share: their keys, their refusals and their assembly."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from deepspat_cli.covariance.variogram import Semivariogram
from deepspat_cli.data.dataset import Array, Dataset, Encoding
from deepspat_cli.errors import InputError, RowsError
from deepspat_cli.geometry import geometry_of
from deepspat_cli.models.base import Columns, Holdout, Model, Plan, Truth
from deepspat_cli.models.defaults import default_warp
from deepspat_cli.models.extremes import checks, series
from deepspat_cli.models.extremes.criteria.criterion import Criterion, spread
from deepspat_cli.models.extremes.criteria.least_squares import LeastSquares
from deepspat_cli.models.extremes.dependence import DEPENDENCE_MODELS, DependenceModel
from deepspat_cli.models.extremes.fitted import FittedExtremes
from deepspat_cli.models.extremes.inference import errors, fitting
from deepspat_cli.models.extremes.inference.estimate import DependenceEstimate
from deepspat_cli.models.extremes.inference.fitting import FitStage
from deepspat_cli.models.extremes.inference.problem import Problem
from deepspat_cli.models.extremes.margins.model import Kind, MarginalModel
from deepspat_cli.models.extremes.pairs import Pairs
from deepspat_cli.models.extremes.panel import SitePanel, Timeline, sites_of, term_indexes
from deepspat_cli.models.extremes.processes import Events, LimitProcess
from deepspat_cli.models.extremes.sample import EventSample, HeldOut, Standardiser
from deepspat_cli.options import suggest
from deepspat_cli.runtime.shards import Workers
from deepspat_cli.training.parameters import Parameters
from deepspat_cli.training.trainer import Trainer
from deepspat_cli.warp.deformation import Deformation
from deepspat_cli.warp.options import Warp

BYTES_PER_PAIR = 250
"""For its indexes and coefficients, and its share of the matrices over the sites."""
BYTES_PER_VALUE = 150
"""For its row, and its copies as a rank, a probability and a standardised value."""
WORKING_BYTES = 2**29
"""For chunks of terms and compiled graphs, whatever the size of the data."""
WORK_OF_A_TERM = 200
JACKKNIFE_PAIRS = 30_000
"""Least squares is resampled on a share of the pairs, whose spread is that of all."""

Periods = Annotated[list[Annotated[float, Field(gt=1)]], Field(max_length=100)]
Formula = Literal["auto"] | list[str]


class Extremes(Model):
    """A model of the dependence between extremes, fitted after their margins."""

    dependence_type: ClassVar[str] = "brown_resnick"
    """Its name among the `DEPENDENCE_MODELS`."""

    method: str | None = None
    margins: Kind = "rank"
    """How each site's values are standardised; `none` if they already are."""
    tail_quantile: float = Field(0.95, gt=0, lt=1)
    """gpd margins: the quantile of each site above which the distribution is fitted."""
    location: Formula = "auto"
    """Spatial margins: a field, as far as the data support one, with every covariate. Or a list
    of the covariates in which it is exactly linear; `[]` is one value for all."""
    scale: Formula = "auto"
    """Likewise."""
    shape: Formula = "auto"
    """Likewise."""
    return_periods: Periods | None = None
    """In replicates. Left out: 10, 50 and 100 for gev, and 100, 1000 and 10000 for gpd."""
    return_years: Periods | None = None
    """Return periods in years, for a dated series. Left out: 10, 50 and 100."""
    block: series.Block | None = None
    """Take the maximum of each month or year of a dated series."""
    season: list[Annotated[int, Field(ge=1, le=12)]] | None = Field(None, min_length=1)
    """The months of a dated series to keep, such as [6, 7, 8]. A year of all twelve begins with
    the first that is listed."""
    completeness: float = Field(0.8, ge=0, le=1)
    """The least share of a block that must have been observed at a site."""
    site_completeness: float = Field(0.0, ge=0, le=1)
    """The least share of the replicates that a site must have. 1 keeps only complete sites."""
    minima: bool = False
    """Model the lower tail."""
    pair_fraction: float | None = Field(None, gt=0, le=1)
    """The random share of pairs to use. Left out: all, but 1% for randomized_pairwise."""

    @model_validator(mode="after")
    def _standard_margins_are_maxima(self) -> Self:
        if self.minima and self.margins == "none":
            raise ValueError("minima needs margins to be fitted; remove minima or `margins: none`")
        return self

    @model_validator(mode="after")
    def _formulas_are_of_spatial_margins(self) -> Self:
        for name, formula in self._formulas().items():
            if formula != "auto" and not self.margins.startswith("spatial"):
                raise ValueError(f"{name} goes with `margins: spatial_gev` or `spatial_gpd`")
        return self

    @abstractmethod
    def resolved(self, data: Dataset) -> Extremes:
        """A copy with the defaults that depend on the data filled in."""

    @abstractmethod
    def process(self, encoding: Encoding) -> LimitProcess:
        """The process that a resolved model names."""

    @abstractmethod
    def criterion(self, events: Events, encoding: Encoding, seed: int) -> Criterion:
        """The loss that `method` names."""

    @abstractmethod
    def score(self, held_out: HeldOut, variogram: Semivariogram) -> dict[str, float]:
        """A proper score of held-out events, as a column of scores.parquet."""

    @abstractmethod
    def count_events(self, data: Dataset) -> int:
        """How many replicates a fit would use. Refuses the data that it could not use."""

    def dependence_model(self) -> DependenceModel:
        return DEPENDENCE_MODELS.build({"type": self.dependence_type})

    def title(self) -> str:
        return f"{self.dependence_model().title} {self.type} process"

    def chosen(
        self, events: Events, data: Dataset, warp: Warp, trainer: Trainer, seed: int
    ) -> tuple[Extremes, dict[str, Any]]:
        """A copy in which the `events` have decided all that is `auto`, and facts for run.json."""
        return self, {}

    def cures(self) -> checks.Cures:
        """For a dependence that does not fit."""
        by_distance = "try `method: wls`, which fits every distance alike"
        if self.method == "wls":
            by_distance = "keep one model.season or a smaller region, or take rarer extremes"
        return checks.Cures(
            by_distance,
            if_too_lasting="fit the whole series with `model.type: exceedances`, whose dependence "
            "can weaken with the level",
            if_too_fading="take rarer extremes, or fit the series with `model.type: exceedances`",
        )

    def step_work(self, data: Dataset) -> float:
        """As `Plan.step_work`, of a resolved model."""
        sites = len(sites_of(data))
        terms = sites**2 / 2 if self.method == "wls" else len(data) * sites / 2
        return WORK_OF_A_TERM * terms * (self.pair_fraction or 1)

    def starts_by_least_squares(self) -> bool:
        """Whether that fit is a better start for the warp than the identity."""
        return False

    def holdouts(self, data: Dataset) -> list[Holdout]:
        return ["replicates", "sites", "places"] if data.partner is None else ["sites", "rows"]

    def why_not_sharded(self) -> None:
        """Every criterion has shards."""

    def needs_a_box(self) -> None:
        """Its semivariogram holds for any number of axes."""

    def prepare(self, data: Dataset) -> Dataset:
        _check_roles(data)
        self._check_margins(data)
        series.check_one_site_in_each_place(data)
        if data.partner is not None:
            return data
        if self.margins == "none":
            _check_positive(data)
        if self.season:
            data = series.in_season(data, self.season)
        if self.block:
            season = self.season or []
            data = series.block_extremes(data, self.block, season, self.completeness, self.minima)
        elif data.time is not None:
            data = series.by_time(data)
        return series.at_complete_sites(data, self.site_completeness)

    def plan(self, data: Dataset, warp: Warp) -> Plan:
        model, warp, sites = self.resolved(data), _default_warp(warp, data), len(sites_of(data))
        description = f"{self.title()}, by {model.method}, at {sites:,} sites"
        if data.partner is None:
            events = model.count_events(data)
            if self.return_years and Timeline.of(data, self.block).per_year is None:
                raise InputError(
                    "model.return_years needs dates; set data.time to a column of dates, "
                    "or give model.return_periods, which counts replicates"
                )
            noun = "events" if model.process(data.encoding).selects else "replicates"
            description += f" with {events:,} {noun} and {self.margins} margins"
        elif model.method != "wls":
            raise InputError("data.layout: pairs has no replicates; set model.method to wls")
        else:
            model.process(data.encoding).ready_pairs(data)  # refuses impossible values
        model._parameters(model._space(data, warp))  # refuses a wrong `init` or `fixed`
        on_device = BYTES_PER_PAIR * sites**2 // 2 + BYTES_PER_VALUE * len(data)
        memory = on_device + WORKING_BYTES + self._marginal(data.encoding).memory(sites, data)
        return Plan(
            model, warp, description, memory, "use fewer sites", on_device, model.step_work(data)
        )

    def fit(self, data: Dataset, warp: Warp, trainer: Trainer, seed: int) -> FittedExtremes:
        model, sample = self, None
        choices: dict[str, Any] = {}
        if data.partner is None:
            standardiser = self.standardiser(data.encoding)
            margins = trainer.noted("margins", lambda: standardiser.margins_of(data))
            sample = standardiser.fitted_sample(data, margins)
            model, choices = self.chosen(sample.events, data, warp, trainer, seed)
        estimate, details = model._estimated(data, sample, warp, trainer, seed)
        if choices:
            details["selection"] = choices | details.get("selection", {})
        fitted = model._fitted(data, estimate, sample, details | {"seed": seed})
        fitted.details |= fitted.facts()
        return fitted

    def restore(
        self, encoding: Encoding, warp: Warp, arrays: Columns, details: dict[str, Any]
    ) -> FittedExtremes:
        data = Dataset.from_arrays(encoding, arrays)
        space = self._space(data, warp).keeping(details["weights"])
        parameters = self._parameters(space)
        raw = parameters.pack({name: arrays[f"raw.{name}"] for name in parameters.names})
        estimate = DependenceEstimate(space, parameters, sites_of(data), raw, arrays["covariance"])
        sample = None
        if data.partner is None:
            standardiser, panel = self.standardiser(encoding), SitePanel.of(data, self.block)
            sample = standardiser.sample(panel, standardiser.marginal.fit(panel, arrays))
        return self._fitted(data, estimate, sample, details)

    def assume(
        self, rows: Dataset, warp: Warp, truth: Truth, rng: np.random.Generator
    ) -> FittedExtremes:
        self.refuse_groups(rows)
        if rows.time is not None:
            raise InputError("extremes are simulated as replicates; use data.replicate, not time")
        model = self.resolved(rows).model_copy(
            update={"margins": "none"} | dict.fromkeys(self._formulas(), "auto")
        )
        space = self._space(rows, default_warp(warp.with_defaults(), rows))
        known = truth.applied(self._parameters(space), rng)
        estimate = DependenceEstimate(space, known, sites_of(rows), known.pack(), np.empty((0, 0)))
        return model._fitted(rows, estimate, sample=None, details={})

    def standardiser(self, encoding: Encoding) -> Standardiser:
        return Standardiser(self._marginal(encoding), self.process(encoding), self.block)

    def problems(
        self, data: Dataset, warp: Warp, criterion: Criterion, workers: Workers | None = None
    ) -> tuple[Problem, Problem]:
        """`criterion` without the warp's layers, and with them."""
        sites, warped = sites_of(data), self._space(data, warp)
        stationary, criterion = warped.keeping(()), spread(criterion, workers)
        return (
            Problem(stationary, self._parameters(stationary), sites, criterion, workers),
            Problem(warped, self._parameters(warped), sites, criterion, workers),
        )

    def _estimated(
        self, data: Dataset, sample: EventSample | None, warp: Warp, trainer: Trainer, seed: int
    ) -> tuple[DependenceEstimate, dict[str, Any]]:
        """With facts for run.json."""
        encoding, start = data.encoding, None
        if sample:
            criterion = self.criterion(sample.events, encoding, seed)
            if self.starts_by_least_squares():
                start = partial(self._least_squares, sample.events, encoding, None, seed)
        else:
            empirical = self.process(encoding).ready_pairs(data)
            criterion = LeastSquares(self.dependence_model(), empirical)
        stationary, warped = self.problems(data, warp, criterion, trainer.workers)
        stage, details = fitting.fit(stationary, warped, warp.shrinkage, trainer, start)
        if sample and (self.margins != "none" or data.time is not None):
            covariance = self._jackknife(stage, sample, encoding, seed)
        else:
            covariance = errors.sandwich(stage)
        space, parameters, sites = stage.problem.space, stage.problem.parameters, sites_of(data)
        return DependenceEstimate(space, parameters, sites, stage.raw, covariance), details

    def _least_squares(
        self, events: Events, encoding: Encoding, share: float | None, seed: int
    ) -> LeastSquares:
        madogram = self.process(encoding).madogram(events)
        empirical = madogram.empirical(Pairs.among(len(events.sites)).random_share(share, seed))
        return LeastSquares(self.dependence_model(), empirical, madogram)

    def _jackknife(
        self, stage: FitStage, sample: EventSample, encoding: Encoding, seed: int
    ) -> Array:
        """The covariance that allows for the margins' errors, and for dependence in time."""
        model, whole = self, stage.problem.criterion
        share = JACKKNIFE_PAIRS / math.comb(len(sample.panel.sites), 2)
        if self.method == "wls" and share < (self.pair_fraction or 1):
            model = self.model_copy(update={"pair_fraction": share})
            whole = model.criterion(sample.events, encoding, seed)
        standardiser = self.standardiser(encoding)
        resampled = (
            model.criterion(part, encoding, seed) for part in standardiser.resampled(sample)
        )
        covariance = errors.jackknife(stage, whole, resampled)
        records = errors.short_records(standardiser, stage, sample.events, seed)
        simulated = (self.criterion(events, encoding, seed) for events in records)
        return errors.widened(covariance, stage, simulated)

    def _formulas(self) -> dict[str, Formula]:
        return {"location": self.location, "scale": self.scale, "shape": self.shape}

    def _check_margins(self, data: Dataset) -> None:
        covariates, spatial = data.encoding.covariates, self.margins.startswith("spatial")
        if covariates and not spatial:
            raise InputError(
                "data.covariates are for the margins of extremes; remove them, "
                "or set model.margins to spatial_gev or spatial_gpd"
            )
        if spatial and data.partner is not None:
            raise InputError("data.layout: pairs has no values to fit margins to; remove margins")
        for key, formula in self._formulas().items():
            for name in [] if formula == "auto" else formula:
                if name not in covariates:
                    cure = suggest(name, covariates) if covariates else "add it there"
                    raise InputError(f"model.{key}: '{name}' is not in data.covariates; {cure}")

    def _marginal(self, encoding: Encoding) -> MarginalModel:
        formulas = tuple(
            None if formula == "auto" else term_indexes(encoding, list(dict.fromkeys(formula)))
            for formula in self._formulas().values()
        )
        return MarginalModel(
            self.margins,
            self.tail_quantile,
            self.minima,
            self.return_periods,
            self.return_years,
            formulas,
        )

    def _space(self, data: Dataset, warp: Warp) -> Deformation:
        geometry = geometry_of(sites_of(data), data.encoding)
        return Deformation.of_space(geometry, warp, self.anisotropy)

    def _parameters(self, space: Deformation) -> Parameters:
        of_dependence = self.dependence_model().parameters(space.length)
        return self.configured(Parameters(of_dependence + space.parameters()))

    def _fitted(
        self,
        data: Dataset,
        estimate: DependenceEstimate,
        sample: EventSample | None,
        details: dict[str, Any],
    ) -> FittedExtremes:
        standardiser, cures = self.standardiser(data.encoding), self.cures()
        return FittedExtremes(standardiser, self.score, cures, data, estimate, sample, details)


def _default_warp(warp: Warp, data: Dataset) -> Warp:
    """The rows of a series keep their times, but these are not warped."""
    return default_warp(warp, replace(data, time=None))


def _check_positive(data: Dataset) -> None:
    bad = np.flatnonzero(data.values[:, 0] <= 0)
    if len(bad):
        raise RowsError(
            f"with model.margins: none, '{data.encoding.responses[0]}' must be positive; "
            "standardise it, or set model.margins to rank",
            (bad[0],),
        )


def _check_roles(data: Dataset) -> None:
    encoding = data.encoding
    unused = {
        "a list in data.response": len(encoding.responses) > 1,
        "data.error_sd": encoding.error_sd,
    }
    for key, given in unused.items():
        if given:
            raise InputError(f"models of extremes do not take {key}; remove it")
    if data.partner is None and data.time is None and data.replicate is None:
        raise InputError(
            "the data are one replicate, and extremes need many; "
            "set data.replicate or data.time, or `layout: wide`"
        )

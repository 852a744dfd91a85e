"""What the max-stable and r-Pareto models share: their keys, their refusals and their assembly."""

from __future__ import annotations

from abc import abstractmethod
from functools import partial
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from deepspat_cli.covariance.variogram import Semivariogram
from deepspat_cli.data.dataset import Array, Dataset, Encoding, distinct
from deepspat_cli.errors import InputError, RowsError
from deepspat_cli.models.base import Columns, Holdout, Model, Plan, Truth
from deepspat_cli.models.defaults import default_warp
from deepspat_cli.models.extremes import fitting, series
from deepspat_cli.models.extremes.criterion import Criterion
from deepspat_cli.models.extremes.fitted import FittedExtremes
from deepspat_cli.models.extremes.fitting import Estimate
from deepspat_cli.models.extremes.least_squares import LeastSquares
from deepspat_cli.models.extremes.margins import Kind
from deepspat_cli.models.extremes.pairs import Madogram, Pairs
from deepspat_cli.models.extremes.sample import Sample, sites_of
from deepspat_cli.training.trainer import Trainer
from deepspat_cli.warp.deformation import Deformation
from deepspat_cli.warp.options import Warp

BYTES_PER_PAIR = 250
BYTES_PER_VALUE = 150


class Extremes(Model):
    """A Brown-Resnick process with the power semivariogram, fitted after its margins."""

    measure: ClassVar[str]
    """The name of the measure of dependence that is mapped."""

    method: str | None = None
    margins: Kind = "rank"
    """How each site's values are standardised; `none` if they already are."""
    tail_quantile: float = Field(0.95, gt=0, lt=1)
    """gpd margins: the quantile of each site above which the distribution is fitted."""
    return_periods: list[Annotated[float, Field(gt=1)]] | None = Field(None, max_length=100)
    """In replicates. Left out: 10, 50 and 100 for gev, and 100, 1000 and 10000 for gpd."""
    block: series.Block | None = None
    """Take the maximum of each month or year of a dated series."""
    season: list[Annotated[int, Field(ge=1, le=12)]] | None = Field(None, min_length=1)
    """The months of a dated series to keep, such as [6, 7, 8]."""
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

    @abstractmethod
    def standard(self, survival: Array) -> Array:
        """The value on the model's scale that is exceeded with probability `survival`."""

    @abstractmethod
    def survival(self, standard: Array) -> Array:
        """The inverse of `standard`."""

    @abstractmethod
    def events(self, standard: Array, sites: Array, encoding: Encoding) -> tuple[Array, float]:
        """A mask [T] of the replicates that are extreme, and the threshold to divide them by."""

    @abstractmethod
    def madogram(self, sample: Sample) -> Madogram:
        """The estimator of the empirical coefficients."""

    @abstractmethod
    def criterion(self, sample: Sample, pairs: Pairs, seed: int) -> Criterion:
        """For the methods other than wls."""

    @abstractmethod
    def score(self, sample: Sample, fresh: Array, variogram: Semivariogram) -> dict[str, float]:
        """A proper score of held-out events at the sites in the mask `fresh`."""

    @abstractmethod
    def draw(
        self, fitted: FittedExtremes, sites: Array, draws: int, rng: np.random.Generator
    ) -> Array:
        """[draws, S]: the process on the model's scale."""

    @abstractmethod
    def resolved(self, data: Dataset) -> Extremes:
        """A copy with the defaults that depend on the data filled in."""

    def as_measure(self, coefficients: Array) -> Array:
        """Extremal coefficients as `measure`, and back."""
        return coefficients

    def holdouts(self, data: Dataset) -> list[Holdout]:
        return ["replicates", "sites"] if data.partner is None else ["sites", "rows"]

    def prepare(self, data: Dataset) -> Dataset:
        _check_roles(data)
        series.check_one_site_in_each_place(data)
        if data.partner is not None:
            return data
        if self.margins == "none" and len(bad := np.flatnonzero(data.values[:, 0] <= 0)):
            raise RowsError(
                f"with model.margins: none, '{data.encoding.responses[0]}' must be positive; "
                "standardise it, or set model.margins to rank",
                (bad[0],),
            )
        if self.season:
            data = series.in_season(data, self.season)
        if self.block:
            season = self.season or []
            data = series.block_extremes(data, self.block, season, self.completeness, self.minima)
        elif data.time is not None:
            data = series.by_time(data)
        return series.at_complete_sites(data, self.site_completeness)

    def plan(self, data: Dataset, warp: Warp) -> Plan:
        model, warp, sites = self.resolved(data), default_warp(warp, data), len(sites_of(data))
        description = f"Brown-Resnick {self.type} process, by {model.method}, at {sites:,} sites"
        if data.partner is None:
            sample = Sample.of(model, data)
            description += f" with {len(sample.values):,} replicates and {self.margins} margins"
        elif model.method != "wls":
            raise InputError("data.layout: pairs has no replicates; set model.method to wls")
        else:
            model._ready_pairs(data)
        fitting.parameters_of(model, model._space(data, warp))
        memory = BYTES_PER_PAIR * sites**2 // 2 + BYTES_PER_VALUE * len(data) + 2**29
        return Plan(model, warp, description, memory, "use fewer sites")

    def fit(self, data: Dataset, warp: Warp, trainer: Trainer, seed: int) -> FittedExtremes:
        space, criterion = self._space(data, warp), self.criterion_for(data, seed)
        guide = None
        if self.method == "randomized_pairwise":  # least squares sees all the data, and is cheap
            wls = self.model_copy(update={"method": "wls", "pair_fraction": None})
            guide = partial(wls.criterion_for, data, seed)
        sites = sites_of(data)
        estimate = fitting.estimate(self, space, sites, criterion, warp.shrinkage, trainer, guide)
        estimate.details["seed"] = seed
        fitted = FittedExtremes(self, data, estimate)
        estimate.details.update(fitted.facts())
        return fitted

    def restore(
        self, encoding: Encoding, warp: Warp, arrays: Columns, details: dict[str, Any]
    ) -> FittedExtremes:
        data = Dataset.from_arrays(encoding, arrays)
        space = self._space(data, warp).keeping(details["weights"])
        parameters = fitting.parameters_of(self, space)
        raw = parameters.pack({name: arrays[f"raw.{name}"] for name in parameters.names})
        estimate = Estimate(space, parameters, raw, arrays["covariance"], details)
        return FittedExtremes(self, data, estimate)

    def assume(
        self, rows: Dataset, warp: Warp, truth: Truth, rng: np.random.Generator
    ) -> FittedExtremes:
        if rows.time is not None:
            raise InputError("extremes are simulated as replicates; use data.replicate, not time")
        model = self.resolved(rows).model_copy(update={"margins": "none"})
        space = self._space(rows, default_warp(warp.with_defaults(), rows))
        known = truth.applied(fitting.parameters_of(self, space), rng)
        estimate = Estimate(space, known, known.pack(), np.empty((0, 0)), {})
        return FittedExtremes(model, rows, estimate)

    def criterion_for(self, data: Dataset, seed: int) -> Criterion:
        if data.partner is not None:
            return LeastSquares(*self._ready_pairs(data), None)
        sample = Sample.of(self, data)
        pairs = Pairs.among(len(sample.sites))
        if self.pair_fraction and self.method != "randomized_pairwise":
            count = max(1, round(self.pair_fraction * pairs.size))
            chosen = np.random.default_rng(seed).choice(pairs.size, count, replace=False)
            pairs = pairs.take(np.sort(chosen))
        if self.method != "wls":
            return self.criterion(sample, pairs, seed)
        madogram = self.madogram(sample)
        return LeastSquares(pairs, madogram.coefficients(pairs), madogram)

    def empirical(self, data: Dataset) -> tuple[Pairs, Array]:
        """Pairs of the sites of `data`, and their empirical extremal coefficients."""
        if data.partner is not None:
            return self._ready_pairs(data)
        sample = Sample.of(self, data)
        pairs = Pairs.among(len(sample.sites))
        return pairs, self.madogram(sample).coefficients(pairs)

    def _ready_pairs(self, data: Dataset) -> tuple[Pairs, Array]:
        coefficients = self.as_measure(data.values[:, 0])
        if len(bad := np.flatnonzero((coefficients < 0.9) | (coefficients > 4))):
            low, high = sorted(self.as_measure(np.array([1.0, 2.0])))
            raise InputError(
                f"'{data.encoding.responses[0]}' has the value {data.values[bad[0], 0]:g}, but an "
                f"{self.measure} lies between {low:g} and {high:g}; check it and model.type"
            )
        assert data.partner is not None
        index = distinct(np.vstack([data.coords, data.partner]))[1].astype(np.int32)
        return Pairs(*np.split(index, 2)), coefficients

    def _space(self, data: Dataset, warp: Warp) -> Deformation:
        return Deformation.of_space(sites_of(data), warp, self.anisotropy)


def _check_roles(data: Dataset) -> None:
    encoding = data.encoding
    unused = {
        "a list in data.response": len(encoding.responses) > 1,
        "data.covariates": encoding.covariates,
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

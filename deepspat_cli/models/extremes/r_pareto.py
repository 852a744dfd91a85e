"""`type: r_pareto`: the Brown-Resnick r-Pareto process, for events whose risk r is high."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Literal, Self

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveFloat, model_validator

from deepspat_cli.covariance.variogram import Semivariogram
from deepspat_cli.data.dataset import Array, Dataset, Encoding, distinct
from deepspat_cli.errors import InputError
from deepspat_cli.geometry.projection import to_model_coords, to_user_coords
from deepspat_cli.models.base import MODELS
from deepspat_cli.models.extremes.criteria.criterion import Criterion
from deepspat_cli.models.extremes.criteria.score_matching import ScoreMatching, Weight
from deepspat_cli.models.extremes.model import Extremes
from deepspat_cli.models.extremes.panel import sites_of
from deepspat_cli.models.extremes.processes import Events, ParetoProcess, Risk, nearest
from deepspat_cli.models.extremes.sample import HeldOut, Standardiser

THRESHOLD_QUANTILE = 0.95
"""The default: far enough into the tail for the limit, and leaving enough events."""


@MODELS.register
class RPareto(Extremes):
    """Exceedances of data with unit Pareto margins, P(X > x) = 1 / x."""

    type: Literal["r_pareto"] = "r_pareto"
    method: Literal["wls", "score_matching"] | None = None
    """Left out, wls, which holds where the process is only near the truth."""
    risk: Literal["max", "sum", "site"] = "sum"
    site: list[float] | NonNegativeInt | None = None
    """For the site risk: coordinates, to which the nearest site is taken, or a site's place in
    the file, from 0. Left out, the site nearest the middle."""
    threshold_quantile: float | None = Field(None, ge=0, lt=1)
    """The quantile of the risk that events exceed. Left out, 0.95."""
    threshold: PositiveFloat | None = None
    """Or the risk that they exceed, on the unit Pareto scale."""
    decluster: Literal["auto", "none"] | NonNegativeInt | None = None
    """In a series, exceedances within so many time steps are one event, that of their peak. `auto`
    takes the number from the data. Left out: `auto` if `method` is left out too, or else `none`."""
    weight: Weight = "linear"
    """score_matching: the weight is z, or log(1 + z), times 1 - exp(1 - r(z))."""
    exceedance_quantile: float | None = Field(None, gt=0, lt=1)
    """Count conditional exceedances of this marginal quantile. Left out, their limit for high
    quantiles is taken from the shapes of the events, which has no bias from the choice of risk."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.threshold is not None and self.threshold_quantile is not None:
            raise ValueError("give threshold or threshold_quantile, not both")
        if self.pair_fraction and self._method() != "wls":
            raise ValueError("pair_fraction goes with `method: wls`; score matching has no pairs")
        return self

    def resolved(self, data: Dataset) -> RPareto:
        filled: dict[str, object] = {}
        if self.method is None:
            filled["method"] = self._method() if data.partner is None else "wls"
            if self.decluster is None and self._is_series(data):
                filled["decluster"] = "auto"
        if isinstance(self.decluster, int) and not self._is_series(data):
            raise InputError("model.decluster needs a series; set data.time, and no model.block")
        if self.threshold is None and self.threshold_quantile is None:
            filled["threshold_quantile"] = THRESHOLD_QUANTILE
        if self.risk == "site":
            site = self._site_among(data)
            filled["site"] = to_user_coords(site[None], data.encoding)[0].tolist()
        return self.model_copy(update=filled)

    def process(self, encoding: Encoding) -> ParetoProcess:
        risk = self._risk(encoding)
        return ParetoProcess(
            self.dependence_model(),
            risk,
            selecting_risk=risk if self.method == "wls" else risk.smooth(),
            threshold=self.threshold,
            threshold_quantile=self.threshold_quantile,
            exceedance_quantile=self.exceedance_quantile,
        )

    def count_events(self, data: Dataset) -> int:
        """The risks need the margins. Their fit is cached, and the model's fit reuses it."""
        standardiser = self.standardiser(data.encoding)
        if self.margins.startswith("spatial"):  # ranks give nearly the same count, at once
            standardiser.checked_panel(data)
            return self.model_copy(update={"margins": "rank"}).count_events(data)
        return len(standardiser.fitted_sample(data).events.values)

    def standardiser(self, encoding: Encoding) -> Standardiser:
        run_length = 0 if self.decluster is None or self.decluster == "none" else self.decluster
        return replace(super().standardiser(encoding), decluster=run_length)

    def step_work(self, data: Dataset) -> float:
        return super().step_work(data) if self.method == "wls" else len(sites_of(data)) ** 3

    def criterion(self, events: Events, encoding: Encoding, seed: int) -> Criterion:
        if self.method == "wls":
            return self._least_squares(events, encoding, self.pair_fraction, seed)
        return ScoreMatching(events, self._risk(encoding), self.weight)

    def score(self, held_out: HeldOut, variogram: Semivariogram) -> dict[str, float]:
        risk = self._risk(held_out.encoding)
        criterion = ScoreMatching(held_out.events, risk, self.weight, held_out.scored)
        return {"gradient_score": criterion.mean_score(variogram)}

    def _method(self) -> str:
        """Only score matching has a weight, so to name one is to ask for it."""
        return self.method or ("score_matching" if "weight" in self.model_fields_set else "wls")

    def _is_series(self, data: Dataset) -> bool:
        return data.time is not None and self.block is None and data.partner is None

    def _risk(self, encoding: Encoding) -> Risk:
        if self.risk == "site":
            return Risk(order=1.0, place=self._place(encoding))
        return Risk(order=1.0 if self.risk == "sum" else math.inf)

    def _place(self, encoding: Encoding) -> Array:
        """[D]: `site`, where it is coordinates, in the model's own."""
        return to_model_coords(np.array([self.site]), encoding)[0]

    def _site_among(self, data: Dataset) -> Array:
        """[D]: the site of `data` that `site` means."""
        sites = _sites_in_file_order(data)
        if self.site is None:
            return sites[nearest(sites, sites.mean(axis=0))]
        if isinstance(self.site, int):
            if self.site >= len(sites):
                raise InputError(f"model.site is {self.site}; give a number below {len(sites)}")
            return sites[self.site]
        if len(self.site) != len(data.encoding.coords):
            raise InputError(f"model.site: give values of {', '.join(data.encoding.coords)}")
        return sites[nearest(sites, self._place(data.encoding))]


def _sites_in_file_order(data: Dataset) -> Array:
    _, site_of_row = distinct(data.coords)
    _, first_rows = np.unique(site_of_row, return_index=True)
    return data.coords[np.sort(first_rows)]

"""A fitted hurdle, as the commands see it: the fits of the presence and of the amount together."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.models.base import Assessment, Breakdown, Columns, Finding, Fitted
from deepspat_cli.models.extrapolation import CovariateRanges
from deepspat_cli.models.gaussian import baselines, over_time, weighted_means
from deepspat_cli.models.gaussian.candidate import prefixed, within
from deepspat_cli.models.gaussian.fitted import AVERAGED_SAMPLE, FittedGaussian
from deepspat_cli.models.gaussian.hurdle import effects, left_out, refusals, scoring
from deepspat_cli.models.gaussian.hurdle.parts import AMOUNT, PRESENCE, observations_of, targets_of
from deepspat_cli.models.gaussian.hurdle.row_laws import HurdleLaws
from deepspat_cli.models.gaussian.options import GaussianOptions
from deepspat_cli.models.gaussian.row_laws import in_compact_parts
from deepspat_cli.models.questions import OverTime, Wanted
from deepspat_cli.predictive import hurdle_averages, scores
from deepspat_cli.predictive.averages import SampledRows
from deepspat_cli.predictive.hurdle import Hurdle
from deepspat_cli.predictive.hurdle_averages import Factor, OfAHurdle
from deepspat_cli.predictive.sampling_plan import Errors

SUMMED = ("objective", "penalty", "aic", "bic")
"""The details that add over the parts, where both have them."""


class FittedHurdle(Fitted):
    """Whatever is of one field alone, such as the warp, is of the presence, which has all rows."""

    predicts = True
    mapped_field = PRESENCE

    def __init__(
        self,
        model: GaussianOptions,
        data: Dataset,
        presence: FittedGaussian,
        amount: FittedGaussian,
    ) -> None:
        self.model, self.data, self.encoding = model, data, data.encoding
        self.presence, self.amount = presence, amount
        self.parts = {PRESENCE: presence, AMOUNT: amount}
        self.sites, self.times = presence.sites, presence.times
        self.matched = amount.matched
        self.details = _details(self.parts)

    def arrays(self) -> Columns:
        arrays = self.data.arrays()
        for name, part in self.parts.items():
            arrays |= prefixed(name, part.arrays())
        return arrays

    def parameters(self) -> pd.DataFrame:
        each = {name: part.parameters() for name, part in self.parts.items()}
        named = [table.assign(name=f"{name}." + table["name"]) for name, table in each.items()]
        table = pd.concat(named, ignore_index=True)
        return (
            table.assign(penalised=table["penalised"].eq(True)) if "penalised" in table else table
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        if self.presence.baselines is None:
            return {}
        table = left_out.table(self.data, self.presence, self.amount)
        return {} if table is None else {"left_out": table}

    @cached_property
    def covariate_ranges(self) -> CovariateRanges:
        return self.presence.covariate_ranges

    def covariate_tables(self) -> dict[str, pd.DataFrame]:
        if not self.encoding.covariates:
            return {}
        return {"effects": effects.table(self.data, self.presence, self.amount)}

    def findings(self) -> list[Finding]:
        return [
            finding._replace(text=f"{name.capitalize()}: {finding.text}")
            for name, part in self.parts.items()
            for finding in part.findings()
        ]

    def warp(self, coords: Array, response: int = 0) -> Array:
        return self.presence.warp(coords, response)

    def warp_time(self, times: Array) -> Array:
        return self.presence.warp_time(times)

    def dependence(self, reference: Array, coords: Array) -> Columns:
        return self.presence.dependence(reference, coords)

    def standard_deviation(self, rows: Dataset) -> Array:
        return self.presence.standard_deviation(targets_of(PRESENCE, rows))

    def law(self, rows: Dataset) -> Hurdle:
        return HurdleLaws.of(self.presence, self.amount, rows).law()

    def predict(self, rows: Dataset, cross_covariance: bool = False) -> Columns:
        return self.predict_wanted(rows, Wanted(cross_covariance))

    def predict_wanted(self, rows: Dataset, wanted: Wanted) -> Columns:
        return in_compact_parts(rows, lambda part: self._columns(part, self.law(part), wanted))

    def given(self, data: Dataset) -> FittedHurdle:
        refusals.check_values(self.model, data)
        presence, positive = self.presence.given(targets_of(PRESENCE, data)), self.amount
        if len(further := observations_of(AMOUNT, data)):
            positive = self.amount.given(further)
        return FittedHurdle(self.model, self.data.followed_by(data), presence, positive)

    def average(self, rows: Dataset, weights: Array) -> Columns:
        """For one unit of exposure, which is what an area can multiply."""
        return weighted_means.breakdown(self, rows, weights, None, AVERAGED_SAMPLE).average

    def breakdown(self, rows: Dataset, weights: Array, places: Array) -> Breakdown:
        return weighted_means.breakdown(self, rows, weights, places, AVERAGED_SAMPLE)

    def sampled_averages(self, rows: Dataset, sample: SampledRows) -> list[OfAHurdle]:
        return [OfAHurdle(sample, *self._factors(rows))]

    def outside(self, rows: Dataset) -> Array:
        return self.presence.outside(rows)

    def errors(self, rows: Dataset) -> Errors:
        presence, amount = self._factors(rows)
        noise = Hurdle(presence.law, amount.law).moments().noise
        return Errors(hurdle_averages.covariance(presence, amount)[None], noise.T)

    def means_over_time(
        self, rows: Dataset, groups: Array, weights: Array, asked: OverTime
    ) -> Columns:
        if asked.of_areas and 0 in asked.exceed:
            over_time.warn_of_a_count_at_the_bound(0.0)
        laws_at = partial(HurdleLaws.of, self.presence, self.amount)
        posteriors = [part.leader.posterior for part in self.parts.values()]
        columns = over_time.means(laws_at, posteriors, self.matched, rows, groups, weights, asked)
        outside = np.bincount(groups, weights * self.outside(rows))
        return columns | {"share_extrapolated": (outside / np.bincount(groups, weights))[:, None]}

    def assess(self, held_out: Dataset, noise_free: bool = False) -> Assessment:
        rng = np.random.default_rng(self.presence.leader.solver.seed)
        trends = [part.trend_alone(targets_of(name, held_out)) for name, part in self.parts.items()]

        def assessed(rows: Dataset) -> Columns:
            law, observed = self.law(rows), scores.Observed.of(rows.values)
            trend = scoring.Means(*(means[rows.positions] for means in trends))
            terms = scores.terms(law.noise_free() if noise_free else law, observed)
            if noise_free:
                judge = self.amount.data_model
                judged = judge.judged(law.noise_free(), terms, observed, trend.product, rng)
            else:
                judged = scoring.judged(law, terms, observed, trend, rng)
            return self._columns(rows, law, Wanted()) | judged | prefixed("score", terms)

        columns = in_compact_parts(replace(held_out, position=np.arange(len(held_out))), assessed)
        terms = {name: columns.pop(f"score.{name}") for name in within("score", columns)}
        table = scores.table(terms, held_out.values, self.encoding.responses)
        if not noise_free:
            table = table.assign(**scoring.further_scores(held_out.values, columns))
        if effort := self.encoding.effort:
            columns[effort.key] = held_out.efforts[:, None]
        flat = self.presence.stationary(), self.amount.stationary()
        if flat != (self.presence, self.amount):
            columns |= baselines.at_a_sample(
                lambda rows: HurdleLaws.of(*flat, rows).law(), held_out, noise_free
            )
        return Assessment(table, columns)

    def simulate(
        self, rows: Dataset, draws: int, rng: np.random.Generator, conditional: bool
    ) -> Columns:
        presence, amount = (
            part.simulate(targets_of(name, rows), draws, rng, conditional)
            for name, part in self.parts.items()
        )
        return {name: presence[name] * amount[name] for name in presence}

    def _columns(self, rows: Dataset, law: Hurdle, wanted: Wanted) -> Columns:
        columns = law.columns() | {"extrapolated": self.outside(rows)[:, None]}
        return columns | self.amount.data_model.wanted(law, wanted, self.encoding.responses)

    def _factors(self, rows: Dataset) -> tuple[Factor, Factor]:
        law = self.law(rows)
        return (
            Factor(law.presence, self.presence.correlations(targets_of(PRESENCE, rows))[0]),
            Factor(law.amount, self.amount.correlations(rows)[0]),
        )


def _details(parts: dict[str, FittedGaussian]) -> dict[str, Any]:
    """Under each part's name are its own, and the `keys` that its plan filled in."""
    details: dict[str, Any] = {}
    for name, part in parts.items():
        keys = part.leader.solver.options.model_dump(mode="json", exclude_none=True)
        details[name] = part.details | {"keys": keys}
        for choice, outcome in part.details.get("selection", {}).items():
            details.setdefault("selection", {})[f"{name}: {choice}"] = outcome
    each = [part.details for part in parts.values()]
    details["converged"] = all(one.get("converged") for one in each)
    shared = (key for key in SUMMED if all(key in one for one in each))
    return details | {key: sum(one[key] for one in each) for key in shared}

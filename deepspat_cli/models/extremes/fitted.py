"""A model of extremes with its parameters: maps of dependence, scores and simulation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from deepspat_cli.backend import constant
from deepspat_cli.covariance.variogram import Semivariogram
from deepspat_cli.data.dataset import Array, Dataset, Encoding
from deepspat_cli.geometry.projection import table_columns
from deepspat_cli.models.base import Assessment, Columns, Finding, Fitted, ReturnCurve
from deepspat_cli.models.checks import at_bounds
from deepspat_cli.models.extremes import checks
from deepspat_cli.models.extremes.draws import EventSimulator
from deepspat_cli.models.extremes.inference.fitting import DependenceEstimate
from deepspat_cli.models.extremes.inference.problem import variogram_of
from deepspat_cli.models.extremes.margins.table import Levels
from deepspat_cli.models.extremes.pairs import Empirical, Pairs
from deepspat_cli.models.extremes.panel import (
    at_latest,
    of_time_alone,
    replicate_labels,
    sites_of,
    term_indexes,
)
from deepspat_cli.models.extremes.sample import EventSample, HeldOut, Standardiser
from deepspat_cli.training.curvature import delta_method

LISTED_PAIRS = 200_000
"""pairs.parquet has a random sample where there are more, which is ample for a plot."""
LEAST_DISTANCE = 1e-300
"""Stands for zero under a logarithm."""


@dataclass(eq=False)
class FittedExtremes(Fitted):
    predicts = False

    standardiser: Standardiser
    score: Callable[[HeldOut, Semivariogram], dict[str, float]]
    cure: str
    """For a dependence that does not fit."""
    data: Dataset
    estimate: DependenceEstimate
    sample: EventSample | None
    """None for ready pairs, and for a model that is only assumed."""
    details: dict[str, Any]

    def __post_init__(self) -> None:
        self.encoding, self.sites = self.data.encoding, sites_of(self.data)
        self.margins = self.sample.margins if self.sample else None
        self._process, self._marginal = self.standardiser.process, self.standardiser.marginal
        self._model, self._seed = self._process.dependence, self.details.get("seed", 0)
        self._values = self.estimate.parameters.constrain(self.estimate.raw)
        self._variogram, self._rescalings = variogram_of(
            self.estimate.space, self._values, self.sites
        )

    def facts(self) -> dict[str, float]:
        """For run.json."""
        facts = {"coefficient_error": self._empirical.error(self._model, self._variogram)}
        if self.sample:
            events = self.sample.events
            facts |= {"events": len(events.values), "threshold": events.threshold}
            if events.run_length:
                facts["run_length"] = events.run_length
        return facts | (self.margins.facts() if self.margins else {})

    @cached_property
    def levels(self) -> Levels | None:
        """The return levels, where margins were fitted."""
        if self.sample is None or self.margins is None:
            return None
        return self._marginal.levels(self.margins, self.sample.panel.timeline)

    def arrays(self) -> Columns:
        arrays = self.data.arrays() | {"covariance": self.estimate.covariance}
        for name, piece in self.estimate.parameters.unpack(self.estimate.raw).items():
            arrays[f"raw.{name}"] = piece
        return arrays if self.margins is None else arrays | self.margins.arrays()

    def parameters(self) -> pd.DataFrame:
        table = self.estimate.parameters.table(self.estimate.raw, self.estimate.covariance)
        terms = self.encoding.terms(self.encoding.covariates)
        of_margins = self.margins.parameters(terms, self._marginal.sign) if self.margins else None
        return table if of_margins is None else pd.concat([table, of_margins], ignore_index=True)

    def warp(self, coords: Array, response: int = 0) -> Array:
        return self.estimate.space.image(self._values, self._rescalings, coords)

    def target_encoding(self, conditional: bool) -> Encoding | None:
        """A replicate that is given has its own covariates of time, and must be an event."""
        encoding = self.encoding
        if conditional and self.sample:
            labels, known = replicate_labels(self.data), of_time_alone(self.data)
            changes = {
                "replicates": [labels[row] for row in self.sample.events.replicates],
                "covariates": [name for name in encoding.covariates if name not in known],
            }
            return encoding.model_copy(update=changes)
        return encoding.model_copy(update={"replicate": None}) if encoding.covariates else None

    def own_rows(self, conditional: bool) -> Dataset:
        """The sites: as in the last replicate or, to be given each, once for every event."""
        if (encoding := self.target_encoding(conditional)) is None:
            return Dataset.at(self.encoding, self.sites)
        rows = at_latest(self.data)
        if not conditional:
            return replace(rows, encoding=encoding)
        events, kept = len(encoding.replicates), term_indexes(self.encoding, encoding.covariates)
        rows = rows.take(np.tile(np.arange(len(rows)), events))
        codes = np.repeat(np.arange(events), len(self.sites))
        return replace(
            rows, encoding=encoding, covariates=rows.covariates[:, kept], replicate=codes
        )

    def predict(self, rows: Dataset, cross_covariance: bool = False) -> Columns:
        axes = self.warp(rows.coords).T
        columns = {f"warped_{number}": axis for number, axis in enumerate(axes, 1)}
        if self.levels and self.levels.margins.everywhere:
            columns |= self.levels.at(rows)
        outside = self.estimate.space.geometry.outside(rows.coords)
        columns["extrapolated"] = outside | self.covariate_ranges.outside(rows)
        return {name: column[:, None] for name, column in columns.items()}

    def assess(self, held_out: Dataset, noise_free: bool = False) -> Assessment:
        score = self._event_scores if held_out.partner is None else self._pair_scores
        row = {"response": self.encoding.responses[0]} | score(held_out)
        return Assessment(pd.DataFrame([row]))

    def dependence(self, reference: Array, coords: Array) -> Columns:
        estimate, points = self.estimate, np.vstack([reference, coords])
        others = np.arange(1, len(points))
        with_reference = Pairs(np.zeros_like(others), others)

        def measure(raw: Array) -> Array:
            values = estimate.parameters.constrain(raw)
            variogram, _ = variogram_of(estimate.space, values, points, self._rescalings)
            return self._process.as_measure(with_reference.coefficients(self._model, variogram))

        reported = estimate.parameters.reported
        value, sd = delta_method(measure, estimate.raw, reported, estimate.covariance)
        return {self._process.measure: value, f"{self._process.measure}_sd": sd}

    def empirical_dependence(self, site: int) -> Array:
        return self._process.as_measure(self._empirical.about(site, len(self.sites)))

    def dependence_curve(self, distances: Array) -> Array:
        in_ranges = distances / (self.estimate.space.length * float(self._values["range"]))
        log_distance = constant(np.log(in_ranges.clip(min=LEAST_DISTANCE)))
        log_gamma = self._variogram.smoothness * log_distance
        coefficients = self._model.extremal_coefficient(log_gamma, self._variogram.others)
        return self._process.as_measure(coefficients.numpy())

    def return_curves(self, sites: Sequence[int]) -> list[ReturnCurve]:
        if self.levels is None:
            return []
        rows = at_latest(self.data)
        return [self.levels.curve(rows.take(np.array([site]))) for site in sites]

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {"pairs": self._pair_table()}
        if self.sample:
            tables["bands"] = self._bands
        if self.levels:
            sites = table_columns(self.sites, self.encoding)
            clashes = {name: f"{name}_margin" for name in self.encoding.coords}
            parts = [sites, self._site_covariates(), self._margin_table.rename(columns=clashes)]
            tables["margins"] = pd.concat(parts, axis=1)
        return tables

    def findings(self) -> list[Finding]:
        findings: list[Finding] = []
        if self.levels:
            kind = self._marginal.kind
            findings += checks.of_margins(self._margin_table, self.sites, self.encoding, kind)
        if self.sample:
            events, measure = len(self.sample.events.values), self._process.measure
            unit = self.encoding.length_unit
            findings += checks.of_dependence(self._bands, events, measure, unit, self.cure)
        return [*findings, *at_bounds(self.estimate.parameters, self.estimate.raw)]

    def simulate(
        self, rows: Dataset, draws: int, rng: np.random.Generator, conditional: bool
    ) -> Columns:
        """The response on the model's scale or, where margins were fitted, on the data's."""
        drawn = self._simulator.given_replicates if conditional else self._simulator.free
        return drawn(rows, draws, rng)

    @property
    def _places(self) -> Array:
        """The sites, without a vertical whose unit is its own."""
        return self.sites[:, :-1] if self.encoding.own_vertical else self.sites

    @cached_property
    def _simulator(self) -> EventSimulator:
        return EventSimulator(
            self.standardiser, self.data, self.sites, self.sample, self._variogram_at
        )

    @cached_property
    def _empirical(self) -> Empirical:
        if self.sample is None:
            return self._process.ready_pairs(self.data)
        return self._process.madogram(self.sample.events).empirical(Pairs.among(len(self.sites)))

    @cached_property
    def _bands(self) -> pd.DataFrame:
        assert self.sample
        events, blocks = self.sample.events, self.sample.panel.timeline.blocks
        madogram = self._process.madogram(events)
        table = madogram.bands(
            self._places, blocks[events.replicates], self._model, self._variogram
        )
        for name in ("empirical", "fitted"):
            table[name] = self._process.as_measure(table[name].to_numpy())
        return table

    @cached_property
    def _margin_table(self) -> pd.DataFrame:
        assert self.levels
        return self.levels.of_sites(at_latest(self.data), self._seed)

    def _site_covariates(self) -> pd.DataFrame:
        """The values that the margins' table is for."""
        terms = self.encoding.terms(self.encoding.covariates)
        table = pd.DataFrame(at_latest(self.data).covariates, columns=terms)
        table = table.drop(columns=self.encoding.coords, errors="ignore")
        return table.rename(columns={name: f"{name}_input" for name in self._margin_table})

    def _variogram_at(self, sites: Array) -> Semivariogram:
        variogram, _ = variogram_of(self.estimate.space, self._values, sites, self._rescalings)
        return variogram

    def _event_scores(self, new: Dataset) -> dict[str, float]:
        held_out = self.standardiser.held_out(self.data, new)
        events, variogram = held_out.events, self._variogram_at(held_out.events.sites)
        empirical = self._process.madogram(events).empirical(Pairs.touching(held_out.scored))
        scores = {
            "n": len(events.values),
            **self.score(held_out, variogram),
            "coefficient_error": empirical.error(self._model, variogram),
        }
        if self.margins:
            values = self._marginal.sign * new.values[:, 0]
            if score := self.margins.quantile_score(self.margins.at(new), values):
                scores["margin_score"] = score
        return scores

    def _pair_scores(self, new: Dataset) -> dict[str, float]:
        empirical, variogram = self._process.ready_pairs(new), self._variogram_at(sites_of(new))
        return {
            "n": empirical.pairs.size,
            "coefficient_error": empirical.error(self._model, variogram),
        }

    def _pair_table(self) -> pd.DataFrame:
        count, rng = self._empirical.pairs.size, np.random.default_rng(self._seed)
        listed = np.sort(rng.choice(count, min(count, LISTED_PAIRS), replace=False))
        pairs, empirical = self._empirical.take(listed)
        sites, columns = table_columns(self.sites, self.encoding), {}
        for end, site in ((1, pairs.first), (2, pairs.second)):
            for name in self.encoding.coords:
                columns[f"{name}_{end}"] = sites[name].to_numpy()[site]
        for name, points in (
            ("distance", self._places),
            ("warped_distance", self.warp(self.sites)),
        ):
            columns[name] = np.linalg.norm(points[pairs.first] - points[pairs.second], axis=1)
        columns["empirical"] = self._process.as_measure(empirical)
        columns["fitted"] = self._process.as_measure(
            pairs.coefficients(self._model, self._variogram)
        )
        return pd.DataFrame(columns)

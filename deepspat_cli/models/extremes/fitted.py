"""A model of extremes with its parameters: maps of dependence, scores and simulation."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from deepspat_cli.backend import constant
from deepspat_cli.covariance.variogram import Semivariogram
from deepspat_cli.data.dataset import Array, Dataset, Encoding
from deepspat_cli.errors import InputError
from deepspat_cli.geometry.projection import table_columns
from deepspat_cli.models.base import Assessment, Columns, Finding, Fitted, ReturnCurve
from deepspat_cli.models.checks import at_bounds
from deepspat_cli.models.extremes import checks
from deepspat_cli.models.extremes.comparison import Comparison
from deepspat_cli.models.extremes.draws import EventSimulator
from deepspat_cli.models.extremes.inference.estimate import DependenceEstimate
from deepspat_cli.models.extremes.margins.table import Levels
from deepspat_cli.models.extremes.pairs import Pairs
from deepspat_cli.models.extremes.panel import (
    at_latest,
    of_time_alone,
    replicate_labels,
    sites_of,
    term_indexes,
)
from deepspat_cli.models.extremes.questions.answers import Answers
from deepspat_cli.models.extremes.sample import EventSample, HeldOut, Standardiser
from deepspat_cli.models.questions import Wanted

LEAST_DISTANCE = 1e-300
"""Stands for zero under a logarithm."""


@dataclass(eq=False)
class FittedExtremes(Fitted):
    predicts = False

    standardiser: Standardiser
    score: Callable[[HeldOut, Semivariogram], dict[str, float]]
    cures: checks.Cures
    data: Dataset
    estimate: DependenceEstimate
    sample: EventSample | None
    """None for ready pairs, and for a model that is only assumed."""
    details: dict[str, Any]

    def __post_init__(self) -> None:
        self.encoding, self.sites = self.data.encoding, sites_of(self.data)
        self.margins = self.sample.margins if self.sample else None
        self._process, self._marginal = self.standardiser.process, self.standardiser.marginal
        self.measure, self._seed = self._process.measure, self.details.get("seed", 0)
        self.level = self._process.level if self._process.level < 1 else None
        events = self.sample.events if self.sample else None
        self._comparison = Comparison(self._process, self.estimate, self.data, events)

    def facts(self) -> dict[str, float]:
        """For run.json."""
        facts = {"coefficient_error": self._comparison.empirical.error(self._comparison.fitted)}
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
        return self.estimate.warp(coords)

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

    def predict_wanted(self, rows: Dataset, wanted: Wanted) -> Columns:
        columns = self.predict(rows)
        if not (wanted.exceed or wanted.contrast):
            return columns
        assert self.levels
        answers = {} if self.levels.margins.everywhere else self.levels.at(rows)
        answers |= self.risks().at(rows, wanted)
        return columns | {name: column[:, None] for name, column in answers.items()}

    def risks(self) -> Answers:
        if self.sample is None:
            raise InputError(
                "a run of ready pairs has no values, and so no rare events to ask about; fit the "
                "data that the pairs came from"
            )
        timeline, model = self.sample.panel.timeline, self._process.dependence
        return Answers(self.data, timeline, model, self.estimate, self.levels, self._seed)

    def doubts_about(self, results: Columns) -> list[str]:
        return list(self.risks().doubts_about(results)) if self.sample else []

    def assess(self, held_out: Dataset, noise_free: bool = False) -> Assessment:
        score = self._event_scores if held_out.partner is None else self._pair_scores
        row = {"response": self.encoding.responses[0]} | score(held_out)
        return Assessment(pd.DataFrame([row]))

    def at_level(self, level: float) -> FittedExtremes:
        if self.sample is None:
            raise InputError(
                "a run of ready pairs has no values to take a quantile of; leave out --level"
            )
        other, (process, events) = copy.copy(self), self.standardiser.sample_at(level, self.sample)
        other._process, other.measure, other.level = process, process.measure, level
        other._comparison = Comparison(process, self.estimate, self.data, events)
        return other

    def dependence(self, reference: Array, coords: Array) -> Columns:
        points, process = np.vstack([reference, coords]), self._process
        others = np.arange(1, len(points))
        with_reference = Pairs(np.zeros_like(others), others)

        def measure(variogram: Semivariogram) -> Array:
            return process.as_measure(process.coefficients(variogram)(with_reference))

        value, sd = self.estimate.with_sd(measure, points)
        return {self.measure: value, f"{self.measure}_sd": sd}

    def empirical_dependence(self, site: int) -> Array:
        return self._process.as_measure(self._comparison.empirical.about(site, len(self.sites)))

    def dependence_curve(self, distances: Array) -> Array:
        process, variogram = self._process, self.estimate.variogram(self.sites)
        in_ranges = distances / (self.estimate.space.length * float(self.estimate.values["range"]))
        log_gamma = variogram.smoothness * constant(np.log(in_ranges.clip(min=LEAST_DISTANCE)))
        theta = process.dependence.extremal_coefficient(log_gamma, variogram.others, process.level)
        return process.as_measure(theta.numpy())

    @cached_property
    def chi_by_level(self) -> pd.DataFrame | None:
        if self.sample is None:
            return None
        panel = self.sample.panel
        standard = self.standardiser.standard(panel, self.margins)
        return self._comparison.by_level(standard, panel.timeline.blocks)

    def return_curves(self, sites: Sequence[int]) -> list[ReturnCurve]:
        if self.levels is None:
            return []
        rows = at_latest(self.data)
        return [self.levels.curve(rows.take(np.array([site]))) for site in sites]

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {"pairs": self._comparison.of_pairs(self._seed)}
        if self.sample:
            tables |= {"bands": self._comparison.by_distance, "chi": self.chi_by_level}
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
            findings += self._of_dependence(len(self.sample.events.values))
        return [*findings, *at_bounds(self.estimate.parameters, self.estimate.raw)]

    def simulate(
        self, rows: Dataset, draws: int, rng: np.random.Generator, conditional: bool
    ) -> Columns:
        """The response on the model's scale or, where margins were fitted, on the data's."""
        drawn = self._simulator.given_replicates if conditional else self._simulator.free
        return drawn(rows, draws, rng)

    def _of_dependence(self, events: int) -> list[Finding]:
        """A fit at every distance is no praise where it fails at some level."""
        bands, unit = self._comparison.by_distance, self.encoding.length_unit
        findings = [
            *checks.of_dependence(bands, events, self.measure, unit, self.cures.by_distance)
        ]
        if any(finding.doubtful for finding in findings):
            findings += checks.of_twins(self.sites, self.encoding)
        findings += checks.of_levels(self.chi_by_level, self.cures)
        findings += checks.of_the_choice(self.details.get("selection", {}))
        return [finding for finding in findings if finding.doubtful] or findings

    @cached_property
    def _simulator(self) -> EventSimulator:
        variogram_at = self.estimate.variogram
        return EventSimulator(self.standardiser, self.data, self.sites, self.sample, variogram_at)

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

    def _event_scores(self, new: Dataset) -> dict[str, float]:
        held_out = self.standardiser.held_out(self.data, new)
        events, variogram = held_out.events, self.estimate.variogram(held_out.events.sites)
        empirical = self._process.madogram(events).empirical(Pairs.touching(held_out.scored))
        scores = {
            "n": len(events.values),
            **self.score(held_out, variogram),
            "coefficient_error": empirical.error(self._process.coefficients(variogram)),
        }
        if self.margins:
            values = self._marginal.sign * new.values[:, 0]
            if score := self.margins.quantile_score(self.margins.at(new), values):
                scores["margin_score"] = score
        return scores

    def _pair_scores(self, new: Dataset) -> dict[str, float]:
        empirical, variogram = (
            self._process.ready_pairs(new),
            self.estimate.variogram(sites_of(new)),
        )
        error = empirical.error(self._process.coefficients(variogram))
        return {"n": empirical.pairs.size, "coefficient_error": error}

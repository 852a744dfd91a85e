"""A model of extremes with its parameters: maps of dependence, scores and simulation."""

from __future__ import annotations

import logging
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli.backend import constant, device_memory
from deepspat_cli.covariance.variogram import Semivariogram, extremal_coefficient
from deepspat_cli.data.dataset import Array, Dataset, distinct
from deepspat_cli.errors import InputError
from deepspat_cli.models.base import Assessment, Columns, Fitted
from deepspat_cli.models.extremes.criteria.held_out import Scorer
from deepspat_cli.models.extremes.dependence.pairs import Empirical, Pairs
from deepspat_cli.models.extremes.dependence.processes import Events
from deepspat_cli.models.extremes.dependence.ready_pairs import ready_pairs
from deepspat_cli.models.extremes.dependence.warped import variogram_of
from deepspat_cli.models.extremes.inference.fitting import Estimate
from deepspat_cli.models.extremes.margins.sitewise import FittedMargins
from deepspat_cli.models.extremes.panel import Panel, sites_of
from deepspat_cli.models.extremes.sample import Standardiser
from deepspat_cli.training.curvature import delta_method

log = logging.getLogger("deepspat")

LISTED_PAIRS = 200_000
"""pairs.parquet has a random sample where there are more, which is ample for a plot."""
SIMULATION_BYTES_PER_PAIR = 80
"""An exact draw holds about ten matrices of floats over the sites."""
LEAST_DISTANCE = 1e-300
"""Stands for zero under a logarithm."""


class State(NamedTuple):
    """All that a fit learns."""

    estimate: Estimate
    margins: FittedMargins | None = None
    seed: int = 0
    """Of the random parts of the tables."""


class FittedExtremes(Fitted):
    predicts = False

    def __init__(
        self,
        standardiser: Standardiser,
        scorer: Scorer,
        data: Dataset,
        state: State,
        details: dict[str, Any],
    ) -> None:
        self.data, self.encoding, self.sites = data, data.encoding, sites_of(data)
        self.estimate, self.margins, self._seed = state.estimate, state.margins, state.seed
        self.details = details
        self._standardiser, self._scorer = standardiser, scorer
        self._process, self._marginal = standardiser.process, standardiser.marginal
        self._values = self.estimate.parameters.constrain(self.estimate.raw)
        self._variogram, self._frames = variogram_of(self.estimate.space, self._values, self.sites)

    def facts(self) -> dict[str, float]:
        """For run.json."""
        facts = {"coefficient_error": self._empirical.error(self._variogram)}
        if self.data.partner is None:
            facts |= {"events": len(self._events.values), "threshold": self._events.threshold}
        return facts

    def arrays(self) -> Columns:
        arrays = self.data.arrays() | {"covariance": self.estimate.covariance}
        for name, piece in self.estimate.parameters.unpack(self.estimate.raw).items():
            arrays[f"raw.{name}"] = piece
        return arrays if self.margins is None else arrays | self.margins.arrays()

    def parameters(self) -> pd.DataFrame:
        return self.estimate.parameters.table(self.estimate.raw, self.estimate.covariance)

    def warp(self, coords: Array, response: int = 0) -> Array:
        return self.estimate.space.image(self._values, self._frames, coords)

    def predict(self, rows: Dataset, cross_covariance: bool = False) -> Columns:
        axes = self.warp(rows.coords).T
        columns = {f"warped_{number}": axis for number, axis in enumerate(axes, 1)}
        columns["extrapolated"] = self.estimate.space.box.outside(rows.coords)
        return {name: column[:, None] for name, column in columns.items()}

    def assess(self, held_out: Dataset, noise_free: bool = False) -> Assessment:
        if held_out.partner is None:
            scores = self._event_scores(held_out)
        else:
            scores = self._pair_scores(held_out)
        return Assessment(pd.DataFrame([{"response": self.encoding.responses[0]} | scores]))

    def dependence(self, reference: Array, coords: Array) -> Columns:
        estimate, points = self.estimate, np.vstack([reference, coords])
        others = np.arange(1, len(points))
        with_reference = Pairs(np.zeros_like(others), others)

        def measure(raw: Array) -> Array:
            values = estimate.parameters.constrain(raw)
            variogram, _ = variogram_of(estimate.space, values, points, self._frames)
            return self._process.as_measure(with_reference.coefficients(variogram))

        reported = estimate.parameters.reported
        value, sd = delta_method(measure, estimate.raw, reported, estimate.covariance)
        return {self._process.measure: value, f"{self._process.measure}_sd": sd}

    def empirical_dependence(self, site: int) -> Array:
        return self._process.as_measure(self._empirical.about(site, len(self.sites)))

    def dependence_curve(self, distances: Array) -> Array:
        in_ranges = distances / (self.estimate.space.length * float(self._values["range"]))
        log_distance = constant(np.log(in_ranges.clip(min=LEAST_DISTANCE)))
        coefficients = extremal_coefficient(self._values["smoothness"] * log_distance)
        return self._process.as_measure(coefficients.numpy())

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {"pairs": self._pair_table()}
        if self.margins is not None:
            tables["margins"] = self._margin_table(self.margins)
        return tables

    def simulate(
        self, rows: Dataset, draws: int, rng: np.random.Generator, conditional: bool
    ) -> Columns:
        """The response on the model's scale or, where margins were fitted, on the data's."""
        if conditional:
            raise InputError("--conditional is for Gaussian models; leave it out")
        sites, site_of_row = distinct(rows.coords)
        if SIMULATION_BYTES_PER_PAIR * len(sites) ** 2 > device_memory():
            raise InputError(
                f"exact simulation at {len(sites):,} sites needs more memory than there is; "
                "ask for fewer sites"
            )
        standard = self._process.draw(self._gamma_matrix, sites, self.sites, draws, rng)
        name = self.encoding.responses[0]
        if self.margins is None:
            return {name: standard[:, site_of_row]}
        on_scale = self._on_data_scale(self.margins, sites, standard)
        return {name: on_scale[:, site_of_row], f"{name}_standard": standard[:, site_of_row]}

    @cached_property
    def _events(self) -> Events:
        return self._standardiser.events(Panel.of(self.data), self.margins)

    @cached_property
    def _empirical(self) -> Empirical:
        if self.data.partner is not None:
            return ready_pairs(self.data, self._process)
        return self._process.madogram(self._events).empirical(Pairs.among(len(self.sites)))

    def _variogram_at(self, sites: Array) -> Semivariogram:
        variogram, _ = variogram_of(self.estimate.space, self._values, sites, self._frames)
        return variogram

    def _gamma_matrix(self, sites: Array) -> Array:
        return self._variogram_at(sites).matrix().numpy()

    def _event_scores(self, new: Dataset) -> dict[str, float]:
        held_out = self._standardiser.held_out(self.data, new)
        events, variogram = held_out.events, self._variogram_at(held_out.events.sites)
        empirical = self._process.madogram(events).empirical(Pairs.touching(held_out.scored))
        return {
            "n": len(events.values),
            **self._scorer(held_out, variogram),
            "coefficient_error": empirical.error(variogram),
        }

    def _pair_scores(self, new: Dataset) -> dict[str, float]:
        empirical, variogram = ready_pairs(new, self._process), self._variogram_at(sites_of(new))
        return {"n": empirical.pairs.size, "coefficient_error": empirical.error(variogram)}

    def _on_data_scale(self, margins: FittedMargins, sites: Array, standard: Array) -> Array:
        """[draws, S]: NaN at those of `sites` that are not training sites."""
        _, place = distinct(np.vstack([self.sites, sites]))
        training_places, asked_places = np.split(place, [len(self.sites)])
        _, in_training, in_asked = np.intersect1d(
            training_places, asked_places, return_indices=True
        )
        if len(in_asked) < len(sites):
            log.warning("margins are known only at the data's sites; elsewhere use `_standard`")
        # The margins answer for all their sites at once, so those not asked for take the median.
        survival = np.full((len(standard), len(self.sites)), 0.5)
        levels = standard[:, in_asked] * self._events.threshold
        survival[:, in_training] = self._process.survival(levels)
        values = np.full(standard.shape, np.nan)
        values[:, in_asked] = self._marginal.sign * margins.quantile(survival)[:, in_training]
        return values

    def _margin_table(self, margins: FittedMargins) -> pd.DataFrame:
        sites = pd.DataFrame(self.sites, columns=self.encoding.coords)
        clashes = {name: f"{name}_margin" for name in self.encoding.coords}
        table = self._marginal.table(margins, self._seed).rename(columns=clashes)
        return pd.concat([sites, table], axis=1)

    def _pair_table(self) -> pd.DataFrame:
        count, rng = self._empirical.pairs.size, np.random.default_rng(self._seed)
        listed = np.sort(rng.choice(count, min(count, LISTED_PAIRS), replace=False))
        pairs = self._empirical.pairs.take(listed)
        columns = {}
        for end, site in ((1, pairs.first), (2, pairs.second)):
            for axis, name in enumerate(self.encoding.coords):
                columns[f"{name}_{end}"] = self.sites[site, axis]
        for name, points in (("distance", self.sites), ("warped_distance", self.warp(self.sites))):
            columns[name] = np.linalg.norm(points[pairs.first] - points[pairs.second], axis=1)
        columns["empirical"] = self._process.as_measure(self._empirical.coefficients[listed])
        columns["fitted"] = self._process.as_measure(pairs.coefficients(self._variogram))
        return pd.DataFrame(columns)

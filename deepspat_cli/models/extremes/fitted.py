"""A model of extremes with its parameters: maps of dependence, scores and simulation."""

from __future__ import annotations

import logging
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from deepspat_cli.backend import constant, device_memory
from deepspat_cli.covariance.variogram import Semivariogram, extremal_coefficient
from deepspat_cli.data.dataset import Array, Dataset, distinct
from deepspat_cli.errors import InputError
from deepspat_cli.models.base import Assessment, Columns, Fitted
from deepspat_cli.models.extremes.fitting import Estimate, variogram_of
from deepspat_cli.models.extremes.margins import FAMILIES
from deepspat_cli.models.extremes.pairs import Pairs
from deepspat_cli.models.extremes.sample import Sample, sites_of
from deepspat_cli.training.curvature import delta_method

if TYPE_CHECKING:
    from deepspat_cli.models.extremes.model import Extremes

log = logging.getLogger("deepspat")

LISTED_PAIRS = 200_000
SIMULATION_MATRICES = 10


class FittedExtremes(Fitted):
    predicts = False

    def __init__(self, model: Extremes, data: Dataset, estimate: Estimate) -> None:
        self.model, self.data, self.estimate = model, data, estimate
        self.encoding, self.details, self.sites = data.encoding, estimate.details, sites_of(data)
        self.values = estimate.parameters.constrain(estimate.raw)
        self._training, self.frames = variogram_of(estimate.space, self.values, self.sites)

    @cached_property
    def sample(self) -> Sample:
        return Sample.of(self.model, self.data)

    def facts(self) -> dict[str, float]:
        """For run.json."""
        facts = {"coefficient_error": _error(self._training, *self._empirical)}
        if self.data.partner is None:
            facts |= {"events": len(self.sample.values), "threshold": self.sample.threshold}
        return facts

    def arrays(self) -> Columns:
        raw = self.estimate.parameters.unpack(self.estimate.raw)
        pieces = {f"raw.{name}": piece for name, piece in raw.items()}
        return self.data.arrays() | {"covariance": self.estimate.covariance} | pieces

    def parameters(self) -> pd.DataFrame:
        return self.estimate.parameters.table(self.estimate.raw, self.estimate.covariance)

    def warp(self, coords: Array, response: int = 0) -> Array:
        return self.estimate.space.image(self.values, self.frames, coords)

    def predict(self, rows: Dataset, cross_covariance: bool = False) -> Columns:
        axes = self.warp(rows.coords).T
        columns = {f"warped_{k}": axis for k, axis in enumerate(axes, 1)}
        columns["extrapolated"] = self.estimate.space.outside(rows.coords)
        return {name: column[:, None] for name, column in columns.items()}

    def assess(self, held_out: Dataset, noise_free: bool = False) -> Assessment:
        if held_out.partner is not None:
            pairs, empirical = self.model.empirical(held_out)
            variogram, scores = self._variogram(sites_of(held_out)), {"n": float(pairs.size)}
        else:
            sample, fresh = Sample.held_out(self.model, self.data, held_out)
            if not len(sample.values):
                raise InputError("the held-out data have no extreme event; hold out more")
            variogram, pairs = self._variogram(sample.sites), Pairs.touching(fresh)
            empirical = self.model.madogram(sample).coefficients(pairs)
            scores = {"n": len(sample.values)} | self.model.score(sample, fresh, variogram)
        scores["coefficient_error"] = _error(variogram, pairs, empirical)
        table = pd.DataFrame([{"response": self.encoding.responses[0]} | scores])
        return Assessment(table.astype({"n": int}))

    def dependence(self, reference: Array, coords: Array) -> Columns:
        space, parameters, raw, covariance, _ = self.estimate
        points, others = np.vstack([reference, coords]), np.arange(1, len(coords) + 1)

        def measure(raw: Array) -> Array:
            variogram, _ = variogram_of(space, parameters.constrain(raw), points, self.frames)
            return self.model.as_measure(_coefficients(variogram, Pairs(0 * others, others)))

        value, sd = delta_method(measure, raw, parameters.reported, covariance)
        return {self.model.measure: value, f"{self.model.measure}_sd": sd}

    def empirical_dependence(self, site: int) -> Array:
        (first, second), empirical = self._empirical
        found = np.full(len(self.sites), np.nan)
        found[second[first == site]] = empirical[first == site]
        found[first[second == site]] = empirical[second == site]
        found[site] = 1.0
        return self.model.as_measure(found)

    def dependence_curve(self, distances: Array) -> Array:
        scaled = distances / (self.estimate.space.length * float(self.values["range"]))
        log_gamma = self.values["smoothness"] * constant(np.log(scaled.clip(1e-300)))
        return self.model.as_measure(extremal_coefficient(log_gamma).numpy())

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {"pairs": self._pair_table()}
        if self.data.partner is None and self.model.margins in FAMILIES:
            seed, periods = self.details["seed"], self.model.return_periods
            margins = self.sample.margins.table(periods, self._sign, seed)
            sites = pd.DataFrame(self.sites, columns=self.encoding.coords)
            margins = margins.rename(columns={name: f"{name}_margin" for name in sites})
            tables["margins"] = pd.concat([sites, margins], axis=1)
        return tables

    def simulate(
        self, rows: Dataset, draws: int, rng: np.random.Generator, conditional: bool
    ) -> Columns:
        """The response on the model's scale or, where margins were fitted, on the data's."""
        if conditional:
            raise InputError("--conditional is for Gaussian models; leave it out")
        sites, index = distinct(rows.coords)
        if 8 * SIMULATION_MATRICES * len(sites) ** 2 > device_memory():
            raise InputError(
                f"exact simulation at {len(sites):,} sites needs more memory than there is; "
                "ask for fewer sites"
            )
        standard, name = self.model.draw(self, sites, draws, rng), self.encoding.responses[0]
        if self.model.margins not in FAMILIES or self.data.partner is not None:
            return {name: standard[:, index]}
        on_scale = self._on_data_scale(sites, standard)
        return {name: on_scale[:, index], f"{name}_standard": standard[:, index]}

    def semivariogram(self, sites: Array) -> Array:
        return self._variogram(sites).matrix().numpy()

    @property
    def _sign(self) -> float:
        return -1.0 if self.model.minima else 1.0

    @cached_property
    def _empirical(self) -> tuple[Pairs, Array]:
        return self.model.empirical(self.data)

    def _variogram(self, sites: Array) -> Semivariogram:
        return variogram_of(self.estimate.space, self.values, sites, self.frames)[0]

    def _on_data_scale(self, sites: Array, standard: Array) -> Array:
        _, place = distinct(np.vstack([self.sites, sites]))
        old, new = np.split(place, [len(self.sites)])
        _, fitted, asked = np.intersect1d(old, new, return_indices=True)
        if len(asked) < len(sites):
            log.warning("margins are known only at the data's sites; elsewhere use `_standard`")
        survival = np.full((len(standard), len(self.sites)), 0.5)
        survival[:, fitted] = self.model.survival(standard[:, asked] * self.sample.threshold)
        values = np.full(standard.shape, np.nan)
        values[:, asked] = self._sign * self.sample.margins.quantile(survival)[:, fitted]
        return values

    def _pair_table(self) -> pd.DataFrame:
        pairs, empirical = self._empirical
        rng = np.random.default_rng(self.details["seed"])
        listed = np.sort(rng.choice(pairs.size, min(pairs.size, LISTED_PAIRS), replace=False))
        pairs, warped = pairs.take(listed), self.warp(self.sites)
        columns = {
            f"{name}_{end}": self.sites[index, axis]
            for end, index in enumerate(pairs, 1)
            for axis, name in enumerate(self.encoding.coords)
        }
        for name, points in (("distance", self.sites), ("warped_distance", warped)):
            columns[name] = np.linalg.norm(points[pairs.first] - points[pairs.second], axis=1)
        columns["empirical"] = self.model.as_measure(empirical[listed])
        columns["fitted"] = self.model.as_measure(_coefficients(self._training, pairs))
        return pd.DataFrame(columns)


def _coefficients(variogram: Semivariogram, pairs: Pairs) -> Array:
    return extremal_coefficient(variogram.log_gamma(*pairs)).numpy()


def _error(variogram: Semivariogram, pairs: Pairs, empirical: Array) -> float:
    """The root mean square of fitted minus empirical coefficients."""
    return float(pd.Series(_coefficients(variogram, pairs) - empirical).pow(2).mean() ** 0.5)

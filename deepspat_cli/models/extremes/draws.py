"""Draws from a fitted model of extremes: free, or given one replicate; and on the data's scale."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import blas_threads, device_memory
from deepspat_cli.data.dataset import Array, Dataset, distinct
from deepspat_cli.errors import InputError, log
from deepspat_cli.models.base import Columns
from deepspat_cli.models.extremes.margins.margins import nearest_sites
from deepspat_cli.models.extremes.panel import replicate_labels, with_all_covariates
from deepspat_cli.models.extremes.processes import VariogramAt
from deepspat_cli.models.extremes.sample import EventSample, Standardiser
from deepspat_cli.options import suggest

BYTES_PER_PAIR = 80
"""An exact draw holds about ten matrices of floats over the sites."""
MATCHING_DRAWS = 2000
"""The events whose quantiles are matched to the data's, at these levels."""
LEVELS = np.arange(1, 100) / 100


class EventScale(NamedTuple):
    """Between an r-Pareto process and the standardised data, by the logs of matching quantiles.

    The process is a limit, and describes a site only where that is extreme. Elsewhere in an event
    it falls far below one, which no unit Pareto value does. So its values are matched, quantile for
    quantile, to those that the sites had during events. Above the last quantile they are scaled.
    """

    process: Array
    data: Array

    def to_data(self, values: Array) -> Array:
        return _mapped(values, self.process, self.data)

    def to_process(self, values: Array) -> Array:
        return _mapped(values, self.data, self.process)


def _mapped(values: Array, source: Array, target: Array) -> Array:
    logs = np.log(values)
    return np.exp(np.interp(logs, source, target) + (logs - source[-1]).clip(min=0))


@dataclass(frozen=True)
class EventSimulator:
    standardiser: Standardiser
    data: Dataset
    sites: Array
    sample: EventSample | None
    """None for a model that has seen no replicates."""
    variogram_at: VariogramAt

    def free(self, rows: Dataset, draws: int, rng: np.random.Generator) -> Columns:
        places, place_of_row = distinct(rows.coords)
        _check_memory(len(places))
        with blas_threads(len(places)):
            standard = self.standardiser.process.draw(
                self.variogram_at, places, self.sites, draws, rng
            )
        standard = standard[:, place_of_row]
        return self._columns(self._on_data_scale(rows, standard), standard)

    def given_replicates(self, rows: Dataset, draws: int, rng: np.random.Generator) -> Columns:
        """Each row is drawn given what the sites observed in its replicate.

        They predict what happened, so each draw has margins of its own, within their errors.
        """
        if self.sample is None or rows.replicate is None:
            raise InputError("--conditional needs replicates, and the pairs layout has none")
        points, index = distinct(np.vstack([self.sites, self._snapped(rows.coords)]))
        station_points, point_of_row = np.split(index, [len(self.sites)])
        _check_memory(len(points))
        variogram, panel = self.variogram_at(points), self.sample.panel
        gamma, process = variogram.matrix().numpy(), self.standardiser.process
        values, standard = np.empty((2, draws, len(rows)))
        of_margins = rng.spawn(1)[0]
        panel_rows = self._panel_rows(self.sample, rows)
        for replicate in np.unique(panel_rows):
            chosen = panel_rows == replicate
            observed, given = np.full((2, len(points)), np.nan)
            observed[station_points] = panel.values[replicate]
            given[station_points] = self._given[replicate]
            wanted, everywhere = point_of_row[chosen], np.tile(given, (draws, 1))
            if len(new := np.unique(wanted[np.isnan(given[wanted])])):
                heeded = np.flatnonzero(np.isfinite(given))
                heeded = heeded[_most_needed(gamma[np.ix_(new, heeded)], process.most_given)]
                among = gamma[np.ix_(np.r_[heeded, new], np.r_[heeded, new])]
                with blas_threads(len(points)):
                    drawn = process.draw_given(among, variogram.others, given[heeded], draws, rng)
                everywhere[:, new] = drawn[:, len(heeded) :]
            standard[:, chosen] = everywhere[:, wanted]
            known = np.nanmean(panel.covariates[replicate], axis=0)
            full = with_all_covariates(rows.take(chosen), self.data.encoding, known)
            drawn = seen = observed[wanted]
            if np.isnan(seen).any():
                drawn = self._on_data_scale(full, standard[:, chosen], erring=of_margins)
            values[:, chosen] = np.where(np.isnan(seen), drawn, seen)
        self._say_if_only_the_nearest(self.sample, panel_rows)
        return self._columns(values, standard)

    def _snapped(self, coords: Array) -> Array:
        """A place that differs from a site by rounding is that site."""
        station, there = nearest_sites(self.sites, coords)
        return np.where(there[:, None], self.sites[station], coords)

    def _panel_rows(self, sample: EventSample, rows: Dataset) -> Array:
        """[N]: the row of the panel that each of `rows` is conditional on."""
        assert rows.replicate is not None
        known, name = replicate_labels(self.data), self.data.encoding.replicate
        codes, code_of_row = np.unique(rows.replicate, return_inverse=True)
        asked = [rows.encoding.replicates[code] for code in codes]
        if unknown := [label for label in asked if label not in known]:
            raise InputError(
                f"the run has no data for {name} {unknown[0]}; {suggest(unknown[0], known)}"
            )
        in_panel = np.array([known.index(label) for label in asked])
        process, threshold = self.standardiser.process, sample.events.threshold
        sizes = process.size(sample.events._replace(values=self._standard[in_panel] / threshold))
        if process.selects and (sizes < 1).any():
            log.warning(
                f"{name} {asked[sizes.argmin()]} is not an extreme event, and the model is only of "
                "those; its draws are doubtful"
            )
        return in_panel[code_of_row]

    def _say_if_only_the_nearest(self, sample: EventSample, panel_rows: Array) -> None:
        most = self.standardiser.process.most_given
        counts = np.isfinite(sample.panel.values[np.unique(panel_rows)]).sum(axis=1)
        if most and counts.max() > most:
            log.warning(
                f"draws at new places are given the {most} sites nearest to them, not all "
                f"{len(self.sites):,}; ask for a smaller region to heed every site in it"
            )

    def _on_data_scale(
        self, rows: Dataset, standard: Array, erring: np.random.Generator | None = None
    ) -> Array:
        """[draws, N], and NaN where no margins are known. `erring` draws their errors."""
        if self.sample is None or (margins := self.sample.margins) is None:
            return np.full(standard.shape, np.nan)
        levels = self._scale.to_data(standard) if self._scale else standard
        survival = self.standardiser.process.survival(levels)
        laws = margins.at(rows)
        if erring:
            laws = laws.erring(margins.deviates(rows, len(standard), erring))
        return self.standardiser.marginal.sign * margins.quantile(laws, survival)

    def _columns(self, values: Array, standard: Array) -> Columns:
        name = self.data.encoding.responses[0]
        if self.sample is None or self.sample.margins is None:
            return {name: standard}
        if np.isnan(values).any():
            log.warning(
                f"'{name}' is empty where the margins are unknown, and '{name}_standard' is not; "
                "with spatial_gev or spatial_gpd margins they are known between the sites too"
            )
        return {name: values, f"{name}_standard": standard}

    @cached_property
    def _standard(self) -> Array:
        assert self.sample
        return self.standardiser.standard(self.sample.panel, self.sample.margins)

    @cached_property
    def _given(self) -> Array:
        """[T, S]: the data as values of the process."""
        assert self.sample
        if self._scale:
            return self._scale.to_process(self._standard)
        return self._standard / self.sample.events.threshold

    @cached_property
    def _scale(self) -> EventScale | None:
        """Values at a floor tie, and are spread over the probabilities that they stand for."""
        process, sample = self.standardiser.process, self.sample
        if not (process.selects and sample and sample.margins):
            return None
        rng, record, events = np.random.default_rng(0), sample.margins.record, sample.events
        survival = process.survival(self._standard[events.replicates])
        spread = 1 - 2 * (1 - survival) * rng.random(survival.shape)
        at_floor = record.values[events.replicates] <= record.floor
        observed = process.standard(np.where(at_floor, spread, survival))
        simulated = process.draw(self.variogram_at, self.sites, self.sites, MATCHING_DRAWS, rng)
        quantiles = np.quantile(simulated, LEVELS), np.nanquantile(observed, LEVELS)
        return EventScale(*np.log(quantiles))


def _most_needed(gamma: Array, most: int | None) -> Array:
    """Of the columns of `gamma` [places, sites]: every place's nearest, then its second, and on."""
    if most is None or gamma.shape[1] <= most:
        return np.arange(gamma.shape[1])
    best_rank = gamma.argsort(axis=1).argsort(axis=1).min(axis=0)
    return np.lexsort([gamma.min(axis=0), best_rank])[:most]


def _check_memory(sites: int) -> None:
    if BYTES_PER_PAIR * sites**2 > device_memory():
        raise InputError(
            f"exact simulation at {sites:,} sites needs about "
            f"{BYTES_PER_PAIR * sites**2 / 2**30:,.0f} GiB, which is more memory than there is; "
            "ask for fewer sites"
        )

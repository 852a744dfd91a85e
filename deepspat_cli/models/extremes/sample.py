"""From a data set to its extreme events: through the margins, onto the scale of the process."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array, Dataset, Encoding
from deepspat_cli.errors import InputError
from deepspat_cli.models.base import Columns
from deepspat_cli.models.extremes.margins.margins import Margins
from deepspat_cli.models.extremes.margins.model import MarginalModel
from deepspat_cli.models.extremes.margins.record import rank_survival
from deepspat_cli.models.extremes.panel import SitePanel, joined
from deepspat_cli.models.extremes.processes import Events, LimitProcess, SeriesProcess
from deepspat_cli.models.extremes.series import Block

LEAST_REPLICATES = 3
"""The ranks of fewer say next to nothing of dependence."""
LEAST_SITES = 3
"""Two sites have one distance, which cannot tell the range from the smoothness."""
LEAST_EVENTS = 10
"""With fewer exceedances, the spread of their scores says little of the error of a fit."""
JACKKNIFE_GROUPS = 30
"""Each costs an evaluation of the criterion. More would add little to a standard error."""


class EventSample(NamedTuple):
    panel: SitePanel
    margins: Margins | None
    """Those by which the events were standardised, where any were fitted."""
    events: Events


class HeldOut(NamedTuple):
    events: Events
    """Those with a held-out value. They keep their training values too."""
    scored: Array
    """[S]: a mask of the sites that have held-out values."""
    encoding: Encoding


@dataclass(frozen=True)
class Standardiser:
    marginal: MarginalModel
    process: LimitProcess
    block: Block | None = None
    decluster: Literal["auto"] | int = 0
    """The run length, in time steps."""

    def panel(self, data: Dataset) -> SitePanel:
        panel = SitePanel.of(data, self.block)
        _check_count(len(panel.values), LEAST_REPLICATES, "replicate")
        _check_count(len(panel.sites), LEAST_SITES, "site")
        return panel

    def checked_panel(self, data: Dataset) -> SitePanel:
        """Makes every refusal that needs no fit."""
        panel = self.panel(data)
        self.marginal.check(panel)
        return panel

    def sample_at(self, level: float, sample: EventSample) -> tuple[SeriesProcess, Events]:
        """All the replicates, as a process whose dependence is measured at this `level`."""
        process, panel = SeriesProcess(self.process.dependence, level=level), sample.panel
        frechet = process.standard(rank_survival(self.standard(panel, sample.margins)))
        return process, process.events(frechet, panel.sites, panel.timeline.blocks)

    def fitted_sample(self, data: Dataset, saved: Columns | None = None) -> EventSample:
        """Fit the margins of `data`, unless they are `saved`, and find its events."""
        panel = self.checked_panel(data)
        return self.sample(panel, self.marginal.fit(panel, saved))

    def margins_of(self, data: Dataset) -> Columns | None:
        """Fitted, as a run would save them."""
        margins = self.marginal.fit(self.checked_panel(data))
        return margins.arrays() if margins else None

    def sample(self, panel: SitePanel, margins: Margins | None) -> EventSample:
        events = self._events(panel, self.standard(panel, margins))
        if self.process.selects and len(events.values) < LEAST_EVENTS:
            raise InputError(
                f"there are too few exceedances: {len(events.values)} of {len(panel.values):,} "
                f"replicates are events with a risk above {events.threshold:.4g}, and a fit needs "
                f"{LEAST_EVENTS}; lower model.threshold_quantile or model.threshold"
                + (", or model.decluster" if events.run_length else "")
            )
        return EventSample(panel, margins, events)

    def standard(
        self, panel: SitePanel, margins: Margins | None, without: Array | None = None
    ) -> Array:
        """[T, S]: the values on the process's scale, as if those `without` [T] were missing."""
        missing = np.zeros((len(panel.values), 1), bool) if without is None else without[:, None]
        if margins is not None:
            survival = margins.survival(without)
        elif self.marginal.kind == "rank":
            survival = rank_survival(np.where(missing, np.nan, self.marginal.oriented(panel)))
        else:
            return np.where(missing, np.nan, panel.values)
        return np.where(missing, np.nan, self.process.standard(survival))

    def resampled(self, sample: EventSample) -> Iterator[Events]:
        """The events without each group of blocks in turn: margins, threshold, clusters and all."""
        panel, same_runs = sample.panel, replace(self, decluster=sample.events.run_length)
        for group in panel.timeline.groups(JACKKNIFE_GROUPS):
            yield same_runs._events(panel, self.standard(panel, sample.margins, without=group))

    def held_out(self, known: Dataset, new: Dataset) -> HeldOut:
        """Margins and threshold come from both data sets, and every exceedance is an event.

        So the same events are scored for every model of the dependence, and in every fold.
        """
        panel, is_new = joined(known, new)
        self.marginal.check(panel)
        events = self.sample(panel, self.marginal.fit(panel)).events
        with_new_value = np.flatnonzero(is_new[events.replicates].any(axis=1))
        if not len(with_new_value):
            raise InputError("the held-out data have no extreme event; hold out more")
        return HeldOut(events.take(with_new_value), is_new.sum(axis=0) > 0, known.encoding)

    def _events(self, panel: SitePanel, standard: Array) -> Events:
        timeline = panel.timeline
        events, steps = self.process.events(standard, panel.sites, timeline.blocks), timeline.steps
        if steps is None or not self.decluster or len(events.values) < LEAST_EVENTS:
            return events
        run_length = self.decluster
        if run_length == "auto":
            run_length = _chosen_run_length(events.replicates, 3 * LEAST_EVENTS)
        peaks = cluster_peaks(steps[events.replicates], self.process.size(events), run_length)
        return events.take(peaks)._replace(run_length=run_length)


def _check_count(count: int, least: int, noun: str) -> None:
    if count < least:
        plural = "s" if count > 1 else ""
        raise InputError(
            f"the data have {count} {noun}{plural}, and extremes need at least {least}; "
            "check data.replicate, data.coords and model.block"
        )


def cluster_peaks(steps: Array, risks: Array, run_length: int) -> Array:
    """Runs declustering: exceedances within `run_length` steps are one event, that of the peak."""
    starts = np.flatnonzero(np.diff(steps) > run_length) + 1
    clusters = np.split(np.arange(len(steps)), starts)
    return np.array([cluster[risks[cluster].argmax()] for cluster in clusters])


def extremal_index(positions: Array) -> float:
    """One over the mean size of a cluster, by the intervals estimator (Ferro and Segers, 2003).

    positions: of the exceedances, counting only the times that were observed.
    """
    gaps = np.diff(positions).astype(float)
    if gaps.max() <= 2:
        return min(1.0, 2 * gaps.mean() ** 2 / np.mean(gaps**2))
    return min(1.0, 2 * np.mean(gaps - 1) ** 2 / np.mean((gaps - 1) * (gaps - 2)))


def _chosen_run_length(positions: Array, least_clusters: int) -> int:
    """The longest gap within a cluster, if there are as many as the extremal index implies."""
    clusters = round(extremal_index(positions) * len(positions))
    longest_first = np.sort(np.diff(positions))[::-1]
    if max(clusters, least_clusters) >= len(positions):
        return 0
    return int(min(longest_first[clusters - 1], longest_first[least_clusters - 2] - 1))

"""From a data set to its extreme events: through the margins, onto the scale of the process."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.errors import InputError
from deepspat_cli.models.extremes.dependence.processes import Events, Process
from deepspat_cli.models.extremes.margins.model import MarginalModel
from deepspat_cli.models.extremes.margins.sitewise import FittedMargins, rank_survival
from deepspat_cli.models.extremes.panel import Panel, joined

LEAST_REPLICATES = 3
"""The ranks of fewer say next to nothing of dependence."""
LEAST_SITES = 3
"""Two sites have one distance, which cannot tell the range from the smoothness."""


class Sample(NamedTuple):
    events: Events
    margins: FittedMargins | None
    """Those by which the events were standardised, where any were fitted."""


class HeldOut(NamedTuple):
    events: Events
    """Those with a held-out value. They keep their training values too."""
    scored: Array
    """[S]: a mask of the sites that have held-out values."""


@dataclass(frozen=True)
class Standardiser:
    marginal: MarginalModel
    process: Process

    def checked_panel(self, data: Dataset) -> Panel:
        """Makes every refusal that needs no fit."""
        panel = Panel.of(data)
        _check_count(len(panel.values), LEAST_REPLICATES, "replicate")
        _check_count(len(panel.sites), LEAST_SITES, "site")
        self.marginal.check(panel, data.encoding)
        return panel

    def sample(self, data: Dataset) -> Sample:
        """Fit the margins of `data`, and find its events."""
        panel = self.checked_panel(data)
        margins = self.marginal.fit(panel)
        return Sample(self.events(panel, margins), margins)

    def events(self, panel: Panel, margins: FittedMargins | None) -> Events:
        """The events of `panel`, whose margins are already fitted if they need to be."""
        if margins is not None:
            standard = self.process.standard(margins.survival())
        elif self.marginal.kind == "rank":
            standard = self.process.standard(rank_survival(self.marginal.oriented(panel)))
        else:
            standard = panel.values
        return self.process.events(standard, panel.sites)

    def held_out(self, known: Dataset, new: Dataset) -> HeldOut:
        """Margins and threshold come from both data sets, so are alike for all models and folds."""
        panel, is_new = joined(known, new)
        self.marginal.check(panel, known.encoding)
        events = self.events(panel, self.marginal.fit(panel))
        with_new_value = np.flatnonzero(is_new[events.replicates].any(axis=1))
        if not len(with_new_value):
            raise InputError("the held-out data have no extreme event; hold out more")
        return HeldOut(events.take(with_new_value), scored=is_new.sum(axis=0) > 0)


def _check_count(count: int, least: int, noun: str) -> None:
    if count < least:
        plural = "s" if count > 1 else ""
        raise InputError(
            f"the data have {count} {noun}{plural}, and extremes need at least {least}; "
            "check data.replicate, data.coords and model.block"
        )

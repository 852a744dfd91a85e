"""What the spec asks of the margins, and how they are checked, fitted and restored."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.errors import InputError
from deepspat_cli.models.base import Columns
from deepspat_cli.models.extremes.margins.distributions import GEV, GPD
from deepspat_cli.models.extremes.margins.margins import Margins
from deepspat_cli.models.extremes.margins.record import LEAST_VALUES, SiteRecords
from deepspat_cli.models.extremes.margins.sitewise import Sitewise
from deepspat_cli.models.extremes.margins.spatial.coefficients import Formula
from deepspat_cli.models.extremes.margins.spatial.estimation import MOST_WEIGHTS
from deepspat_cli.models.extremes.margins.spatial.margins import Spatial
from deepspat_cli.models.extremes.margins.table import Levels
from deepspat_cli.models.extremes.panel import SitePanel, Timeline

Kind = Literal["rank", "gev", "gpd", "spatial_gev", "spatial_gpd", "none"]

YEARS = [10.0, 50.0, 100.0]
"""The return periods that are usual in design."""
DAYS = [100.0, 1000.0, 10_000.0]
LEAST_IN_ALL = 30
"""Spatial margins need about as many values in all as one site would alone."""
DISTRIBUTIONS = {"gev": GEV, "gpd": GPD, "spatial_gev": GEV, "spatial_gpd": GPD}


@dataclass(frozen=True)
class MarginalModel:
    """The kinds `rank` and `none` have no distribution, and so nothing to fit or to save."""

    kind: Kind
    tail_quantile: float
    minima: bool = False
    return_periods: list[float] | None = None
    return_years: list[float] | None = None
    formulas: tuple[Formula, ...] = (None, None, None)
    """Of the location, the log scale and the shape of spatial margins."""

    @property
    def sign(self) -> float:
        """Minima are modelled as the maxima of the negated data."""
        return -1.0 if self.minima else 1.0

    @property
    def is_spatial(self) -> bool:
        return self.kind.startswith("spatial")

    @property
    def is_of_tails(self) -> bool:
        """Whether only the values above `tail_quantile` are fitted."""
        return self.kind.endswith("gpd")

    def check(self, panel: SitePanel) -> None:
        """Refuse a network whose values are too few, or too alike, to be fitted."""
        if self.kind not in DISTRIBUTIONS:
            return
        record = self._record(panel)
        lower = "lower model.tail_quantile, " if self.is_of_tails else ""
        if self.is_spatial:
            varies = np.any(np.diff(record.packed(), axis=0) > 0)
            if record.counts().sum() < LEAST_IN_ALL or not varies:
                raise InputError(
                    f"{self.kind} margins need {LEAST_IN_ALL} values or exceedances in all, that "
                    f"are not all alike; add data, {lower}or use rank margins"
                )
        elif not record.long_enough().any():
            raise InputError(
                f"every site has too few values or exceedances for {self.kind} margins, which "
                f"need {LEAST_VALUES} that are not all alike; use spatial_{self.kind}, which pools "
                f"the sites, {lower}or use rank margins"
            )

    def memory(self, sites: int, data: Dataset) -> int:
        """An estimate of the bytes that spatial margins take to fit."""
        if not self.is_spatial:
            return 0
        coefficients = 3 + 2 * data.covariates.shape[1]
        weights = min(MOST_WEIGHTS, sites * coefficients)
        return 8 * (20 * sites**2 + 8 * coefficients * (sites * weights + len(data)))

    def fit(self, panel: SitePanel, saved: Columns | None = None) -> Margins | None:
        """Or restore them, from the `saved` arrays of a run."""
        if (distribution := DISTRIBUTIONS.get(self.kind)) is None:
            return None
        record = self._record(panel)
        if self.is_spatial:
            rate = 1 - self.tail_quantile if self.is_of_tails else 1.0
            return Spatial.of(distribution, panel, record, rate, self.formulas, saved)
        if saved is None:
            return Sitewise.fit(distribution, panel, record)
        return Sitewise.restore(distribution, panel, record, saved)

    def oriented(self, panel: SitePanel) -> Array:
        """[T, S]: the values, with the tail of interest as the upper one."""
        return self.sign * panel.values

    def levels(self, margins: Margins, timeline: Timeline) -> Levels:
        usual = YEARS if margins.record.threshold is None else DAYS
        periods, years = self.return_periods or usual, self.return_years or YEARS
        return Levels(margins, self.sign, timeline, periods, years)

    def _record(self, panel: SitePanel) -> SiteRecords:
        quantile = self.tail_quantile if self.is_of_tails else None
        return SiteRecords.of(self.oriented(panel), quantile)

"""What the spec asks of the margins, and how they are checked, fitted and restored."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli.data.dataset import Array, Dataset, Encoding
from deepspat_cli.errors import InputError
from deepspat_cli.geometry.projection import place_name
from deepspat_cli.models.base import Columns
from deepspat_cli.models.extremes.margins import recent
from deepspat_cli.models.extremes.margins.distributions import GEV, GPD, Distribution
from deepspat_cli.models.extremes.margins.sitewise import FittedMargins, Record
from deepspat_cli.models.extremes.margins.table import margin_table
from deepspat_cli.models.extremes.panel import Panel

Kind = Literal["rank", "gev", "gpd", "none"]

LEAST_VALUES = 10
"""With fewer at a site, its likelihood often has no maximum."""
LEAST_DISTINCT = 3
"""As many as the GEV has parameters."""


class Family(NamedTuple):
    distribution: Distribution
    tail_only: bool
    return_periods: list[float]
    """The default, in replicates: often years for block maxima, and days for exceedances."""


FAMILIES = {
    "gev": Family(GEV, tail_only=False, return_periods=[10.0, 50.0, 100.0]),
    "gpd": Family(GPD, tail_only=True, return_periods=[100.0, 1000.0, 10_000.0]),
}


@dataclass(frozen=True)
class MarginalModel:
    """The kinds `rank` and `none` have no family, and so nothing to fit or to save."""

    kind: Kind
    tail_quantile: float
    minima: bool = False
    return_periods: list[float] | None = None

    @property
    def sign(self) -> float:
        """Minima are modelled as the maxima of the negated data."""
        return -1.0 if self.minima else 1.0

    def check(self, panel: Panel, encoding: Encoding) -> None:
        """Refuse a site whose values are too few, or too alike, to be fitted."""
        if self.kind not in FAMILIES:
            return
        modelled = pd.DataFrame(self._record(panel).modelled())
        unfit = (modelled.count() < LEAST_VALUES) | (modelled.nunique() < LEAST_DISTINCT)
        if unfit.any():
            place = place_name(panel.sites[unfit.argmax()], encoding)
            raise InputError(
                f"the site at {place} has too few values or exceedances for {self.kind} margins, "
                f"which need {LEAST_VALUES} that are not all alike; "
                "remove it, lower model.tail_quantile, or use rank margins"
            )

    def fit(self, panel: Panel) -> FittedMargins | None:
        if self.kind not in FAMILIES:
            return None
        distribution, record = FAMILIES[self.kind].distribution, self._record(panel)
        return FittedMargins(distribution, record, recent.fit(distribution, record.packed()))

    def restore(self, data: Dataset, arrays: Columns) -> FittedMargins | None:
        """The saved margins of `data`. Runs of format 1 saved none, so theirs are fitted."""
        if self.kind not in FAMILIES:
            return None
        panel, distribution = Panel.of(data), FAMILIES[self.kind].distribution
        saved = FittedMargins.from_arrays(distribution, self.oriented(panel), arrays)
        return saved or self.fit(panel)

    def oriented(self, panel: Panel) -> Array:
        """[T, S]: the values, with the tail of interest as the upper one."""
        return self.sign * panel.values

    def table(self, margins: FittedMargins, seed: int) -> pd.DataFrame:
        periods = self.return_periods or FAMILIES[self.kind].return_periods
        return margin_table(margins, periods, self.sign, seed)

    def _record(self, panel: Panel) -> Record:
        values = self.oriented(panel)
        if not FAMILIES[self.kind].tail_only:
            return Record(values, threshold=None)
        return Record(values, threshold=np.nanquantile(values, self.tail_quantile, axis=0))

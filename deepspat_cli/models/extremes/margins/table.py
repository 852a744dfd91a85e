"""Margins as columns: the parameters and return levels of any rows, and of the sites."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli.data.dataset import Dataset
from deepspat_cli.models.base import Columns, ReturnCurve
from deepspat_cli.models.extremes.margins.distributions import SiteParameters
from deepspat_cli.models.extremes.margins.goodness import tests_of_fit
from deepspat_cli.models.extremes.margins.margins import MarginalLaws, Margins
from deepspat_cli.models.extremes.margins.sitewise import Sitewise
from deepspat_cli.models.extremes.panel import Timeline

SHORTEST_PERIOD, CURVE_POINTS = 1.05, 60


class Levels(NamedTuple):
    margins: Margins
    sign: float
    """Of the levels and locations. It turns minima back."""
    timeline: Timeline
    periods: list[float]
    """In replicates."""
    years: list[float]
    """Periods too, which count only where the replicates are dated."""

    def named_periods(self) -> dict[str, float]:
        """In replicates, by how the names of their columns end."""
        periods = {f"{period:g}": period for period in self.periods}
        if per_year := self.timeline.per_year:
            periods |= {f"{n:g}_years": n * per_year for n in self.years}
        return periods

    def at(self, rows: Dataset) -> Columns:
        """[N] each, for a prediction table."""
        laws = self.margins.at(rows)
        return self._parameters(laws, "sd") | self._levels(laws)

    def of_sites(self, sites: Dataset, seed: int) -> pd.DataFrame:
        """margins.parquet, without the columns that say where."""
        margins, record, laws = self.margins, self.margins.record, self.margins.at(sites)
        columns = {"n": record.counts()}
        if record.threshold is None and np.isfinite(record.floor):
            columns["zeros"] = np.sum(record.values <= record.floor, axis=0)
        if isinstance(margins, Sitewise):
            columns |= self._of_sitewise_fits(margins, laws)
        else:
            columns |= self._parameters(laws, "se")
        tests = tests_of_fit(margins, np.random.default_rng(seed).spawn(1)[0])
        return pd.DataFrame(columns | self._levels(laws) | tests)

    def curve(self, row: Dataset) -> ReturnCurve:
        """For one `row` at a site. Its record is moved to the covariates of that row."""
        margins, laws, per_year = self.margins, self.margins.at(row), self.timeline.per_year
        survival = np.sort(margins.survival()[:, laws.station[0]])
        survival = survival[np.isfinite(survival)]
        observed = margins.quantile(laws, survival[:, None])[:, 0]
        observed_periods = (len(survival) + 1) / np.arange(1, len(survival) + 1)
        in_tail = observed_periods * laws.rate[0] >= 1
        longest = max(*self.named_periods().values(), observed_periods[0])
        span = np.geomspace(SHORTEST_PERIOD / laws.rate[0], longest, CURVE_POINTS)
        each = [margins.return_level(laws, period).signed(self.sign) for period in span]
        levels, _, lower, upper = np.hstack(each)
        return ReturnCurve(
            site=row.coords[0],
            unit="year" if per_year else self.timeline.unit,
            periods=span / (per_year or 1.0),
            levels=levels,
            lower=lower,
            upper=upper,
            observed_periods=observed_periods[in_tail] / (per_year or 1.0),
            observed=self.sign * observed[in_tail],
        )

    def _parameters(self, laws: MarginalLaws, suffix: str) -> Columns:
        estimates = laws.parameters
        errors = SiteParameters(*np.sqrt(laws.covariance.diagonal(axis1=1, axis2=2)).T)
        tail = {} if self.margins.record.threshold is None else {"exceedance_rate": laws.rate}
        return {
            "location": self.sign * estimates.location,
            f"location_{suffix}": errors.location,
            **tail,
            "scale": estimates.scale,
            f"scale_{suffix}": estimates.scale * errors.log_scale,
            "shape": estimates.shape,
            f"shape_{suffix}": errors.shape,
        }

    def _of_sitewise_fits(self, margins: Sitewise, laws: MarginalLaws) -> Columns:
        """A site's threshold is given, and so has no error."""
        given_threshold = laws._replace(loadings=margins.loadings(margins.fits.covariance))
        columns = self._parameters(given_threshold, "se")
        if margins.record.threshold is not None:
            del columns["location_se"]
            columns = {"threshold": columns.pop("location")} | columns
        return columns | {"shape_borrowed": margins.borrowed}

    def _levels(self, laws: MarginalLaws) -> Columns:
        columns: Columns = {}
        for ending, period in self.named_periods().items():
            name = f"return_level_{ending}"
            level = self.margins.return_level(laws, period).signed(self.sign)._asdict()
            columns[name] = level.pop("level")
            columns |= {f"{name}_{part}": values for part, values in level.items()}
        return columns | {"return_period_unit": np.full(len(laws.rate), self.timeline.unit, object)}

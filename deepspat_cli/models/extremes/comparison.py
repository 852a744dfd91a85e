"""The data's dependence beside the model's: for each pair, by distance, and by level."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from deepspat_cli.backend import chunks
from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.geometry.projection import table_columns
from deepspat_cli.models.extremes.inference.estimate import DependenceEstimate
from deepspat_cli.models.extremes.margins.record import rank_survival
from deepspat_cli.models.extremes.pairs import MOST_PAIRS, Coefficients, Empirical, Pairs
from deepspat_cli.models.extremes.processes import Events, LimitProcess

LISTED_PAIRS = 200_000
"""pairs.parquet has a random sample where there are more, which is ample for a plot."""
LEVELS = (0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995, 0.998, 0.999, 0.9995, 0.9998, 0.9999)
LEAST_EXCEEDANCES = 3
"""At a usual site, of the highest level that is compared."""


@dataclass(frozen=True)
class Comparison:
    process: LimitProcess
    estimate: DependenceEstimate
    data: Dataset
    events: Events | None
    """None for ready pairs."""

    @cached_property
    def empirical(self) -> Empirical:
        if self.events is None:
            return self.process.ready_pairs(self.data)
        return self.process.madogram(self.events).empirical(Pairs.among(len(self.estimate.sites)))

    @cached_property
    def fitted(self) -> Coefficients:
        return self.process.coefficients(self.estimate.variogram(self.estimate.sites))

    def of_pairs(self, seed: int) -> pd.DataFrame:
        """pairs.parquet."""
        count, rng = self.empirical.pairs.size, np.random.default_rng(seed)
        listed = np.sort(rng.choice(count, min(count, LISTED_PAIRS), replace=False))
        (pairs, empirical), encoding = self.empirical.take(listed), self.data.encoding
        sites, columns = table_columns(self.estimate.sites, encoding), {}
        for end, site in ((1, pairs.first), (2, pairs.second)):
            for name in encoding.coords:
                columns[f"{name}_{end}"] = sites[name].to_numpy()[site]
        for name, points in (
            ("distance", self._places),
            ("warped_distance", self.estimate.warp(self.estimate.sites)),
        ):
            columns[name] = np.linalg.norm(points[pairs.first] - points[pairs.second], axis=1)
        columns["empirical"] = self.process.as_measure(empirical)
        columns["fitted"] = self.process.as_measure(self.fitted(pairs))
        return pd.DataFrame(columns)

    @cached_property
    def by_distance(self) -> pd.DataFrame:
        """bands.parquet."""
        assert self.events
        madogram = self.process.madogram(self.events)
        table = madogram.bands(self._places, self.events.blocks, self.fitted)
        for name in ("empirical", "fitted"):
            table[name] = self.process.as_measure(table[name].to_numpy())
        return table

    def by_level(self, standard: Array, blocks: Array) -> pd.DataFrame:
        """chi.parquet: the mean of chi(u) over the pairs, from the ranks of `standard` [T, S].

        The standard error is over the independent `blocks` [T] of the replicates.
        """
        assert self.events
        survival, seen, sites = rank_survival(standard), np.isfinite(standard), self.estimate.sites
        pairs, variogram = Pairs.among(len(sites)), self.estimate.variogram(sites)
        pairs = pairs.random_share(min(1.0, MOST_PAIRS / pairs.size), seed=0)
        overlaps = np.hstack(
            [
                np.sum(seen[:, pairs.first[part]] & seen[:, pairs.second[part]], axis=0)
                for part in chunks(pairs.size, len(seen))
            ]
        )
        lowest, rows = self.process.lowest_level(standard, self.events), []
        for level in (lowest, *(level for level in LEVELS if level > lowest)):
            above = survival < 1 - level
            exceedances, count = np.median(above.sum(axis=0)), above.sum(axis=1)
            together, chances = count * (count - 1), count * (seen.sum(axis=1) - 1)
            if exceedances < LEAST_EXCEEDANCES or not (chances.any() and overlaps.any()):
                break
            chi = together.sum() / chances.sum()
            errors = np.bincount(blocks, together - chi * chances) / chances.sum()
            fitted = np.average(self.process.chi(pairs, variogram, level), weights=overlaps)
            rows.append((level, exceedances, chi, np.linalg.norm(errors), fitted))
        columns = ["level", "exceedances", "empirical", "std_error", "fitted"]
        return pd.DataFrame(rows, columns=columns, dtype=float)

    @property
    def _places(self) -> Array:
        """The sites, without a vertical whose unit is its own."""
        sites = self.estimate.sites
        return sites[:, :-1] if self.data.encoding.own_vertical else sites

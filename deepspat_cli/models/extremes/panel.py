"""The rows of a data set as a table of replicates by sites."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array, Dataset, distinct
from deepspat_cli.geometry import Geometry, geometry_of
from deepspat_cli.models.extremes.series import Block
from deepspat_cli.models.extremes.timeline import Timeline


class Panel(NamedTuple):
    sites: Array  # [S, D], sorted
    values: Array  # [T, S], NaN where nothing was observed
    covariates: Array  # [T, S, Q], likewise
    timeline: Timeline
    geometry: Geometry

    @classmethod
    def of(cls, data: Dataset, block: Block | None = None) -> Panel:
        sites, _ = distinct(data.coords)
        values, covariates = tabled(data, data.values[:, 0]), tabled(data, data.covariates)
        return cls(
            sites, values, covariates, Timeline.of(data, block), geometry_of(sites, data.encoding)
        )


def tabled(data: Dataset, cells: Array) -> Array:
    """[T, S, ...]: `cells` [N, ...] by replicate and site, with NaN where there is no row."""
    assert data.replicate is not None
    sites, column = distinct(data.coords)
    codes, row = np.unique(data.replicate, return_inverse=True)
    table = np.full((len(codes), len(sites), *cells.shape[1:]), np.nan)
    table[row, column] = cells
    return table


def joined(known: Dataset, new: Dataset) -> tuple[Panel, Array]:
    """One panel of both data sets, and a mask [T, S] of the cells that come from `new`."""
    labels = np.concatenate([_replicate_labels(known), _replicate_labels(new)])
    both = Dataset.at(
        known.encoding,
        np.vstack([known.coords, new.coords]),
        values=np.vstack([known.values, new.values]),
        covariates=np.vstack([known.covariates, new.covariates]),
        replicate=np.unique(labels, return_inverse=True)[1],
    )
    return Panel.of(both), tabled(both, np.arange(len(both)) >= len(known)) == 1


def sites_of(data: Dataset) -> Array:
    """[S, D]: the distinct sites, in a panel's order. Both ends count in the pairs layout."""
    ends = [data.coords] if data.partner is None else [data.coords, data.partner]
    sites, _ = distinct(np.vstack(ends))
    return sites


def _replicate_labels(data: Dataset) -> Array:
    """[N]. Labels mean the same in two data sets, where codes need not."""
    return np.array(data.encoding.replicates)[data.replicate]

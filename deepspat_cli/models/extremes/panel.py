"""The rows of a data set as a table of replicates by sites."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array, Dataset, distinct


class Panel(NamedTuple):
    sites: Array  # [S, D], sorted
    values: Array  # [T, S], NaN where nothing was observed

    @classmethod
    def of(cls, data: Dataset) -> Panel:
        assert data.replicate is not None
        return cls.of_rows(data.coords, data.replicate, data.values[:, 0])

    @classmethod
    def of_rows(cls, coords: Array, replicate: Array, values: Array) -> Panel:
        sites, column = distinct(coords)
        labels, row = np.unique(replicate, return_inverse=True)
        table = np.full((len(labels), len(sites)), np.nan)
        table[row, column] = values
        return cls(sites, table)


def joined(known: Dataset, new: Dataset) -> tuple[Panel, Array]:
    """One panel of both data sets, and a mask [T, S] of the cells that come from `new`."""
    coords = np.vstack([known.coords, new.coords])
    labels = np.concatenate([_replicate_labels(known), _replicate_labels(new)])
    values = np.concatenate([known.values[:, 0], new.values[:, 0]])
    is_new = np.arange(len(values)) >= len(known)
    return Panel.of_rows(coords, labels, values), Panel.of_rows(coords, labels, is_new).values == 1


def sites_of(data: Dataset) -> Array:
    """[S, D]: the distinct sites, in a panel's order. Both ends count in the pairs layout."""
    ends = [data.coords] if data.partner is None else [data.coords, data.partner]
    sites, _ = distinct(np.vstack(ends))
    return sites


def _replicate_labels(data: Dataset) -> Array:
    """[N]. Labels mean the same in two data sets, where codes need not."""
    return np.array(data.encoding.replicates)[data.replicate]

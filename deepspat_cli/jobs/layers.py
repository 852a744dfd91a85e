"""The layers of the targets: the times, replicates, levels and values that are not summed over."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.readers import Supplied, Table
from deepspat_cli.readers.labels import label

Labels = dict[str, Any]
"""The values that tell a layer from the others, by their columns."""


def layers(table: Table, supplied: Supplied) -> Iterator[tuple[Labels, Array]]:
    """The labels of each layer, with a mask of its rows."""
    labels, layer = layer_numbers(table, supplied)
    for number, its_labels in enumerate(labels):
        yield its_labels, layer == number


def layer_numbers(
    table: Table, supplied: Supplied, further: Sequence[str] = ()
) -> tuple[list[Labels], Array]:
    """The labels of each layer, and the layer [rows] of each row.

    further: other columns that tell layers apart.
    """
    encoding, frame = table.data.encoding, table.frame[table.kept]
    time = encoding.time and encoding.time.column
    roles = [*supplied.covariates, *further, encoding.replicate, time, *encoding.coords[2:]]
    names = list(dict.fromkeys(name for name in roles if name and name in frame))
    codes = frame.groupby(names, sort=False).ngroup().to_numpy() if names else np.zeros(len(frame))
    _, firsts, layer = np.unique(codes, return_index=True, return_inverse=True)
    return [{name: frame[name].iloc[first] for name in names} for first in firsts], layer


def title(labels: Labels, lead: str = "") -> str:
    """Such as "year 2005, depth 10", after `lead`. It is empty if there are no labels."""
    words = ", ".join(f"{name} {label(value)}" for name, value in labels.items())
    return words and lead + words

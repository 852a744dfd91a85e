"""Results beside the user's own columns."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from deepspat_cli.data.dataset import Array
from deepspat_cli.errors import log

Block = tuple[str, Sequence[Any]]
"""The name and the B labels of what results come in blocks of: responses, or draws."""


def result_frame(
    frame: pd.DataFrame, kept: Array, columns: Mapping[str, Array], block: Block | None
) -> pd.DataFrame:
    """All the rows of `frame` once for each label of `block`, with the results of those `kept`.

    Each of `columns` is [kept rows, B], or [kept rows] without a block.
    """
    ours = {name: scatter(values, kept) for name, values in columns.items()}
    copies = 1
    if block:
        name, labels = block
        ours = {name: pd.Series(list(labels)).repeat(len(frame)).reset_index(drop=True)} | ours
        copies = len(labels)
    theirs = repeated(frame.rename(columns=make_room(frame.columns, ours)), copies)
    return pd.concat([theirs, pd.DataFrame(ours, index=theirs.index, copy=False)], axis=1)


def repeated(frame: pd.DataFrame, copies: int) -> pd.DataFrame:
    if copies > 1:
        frame = frame.take(np.tile(np.arange(len(frame)), copies))
    return frame.reset_index(drop=True)


def scatter(values: Array, kept: Array) -> pd.Series:
    """[B * rows]: the results [kept rows, B] block after block, empty on the other rows."""
    blocks = np.atleast_2d(np.asarray(values).T)
    if kept.all():
        return pd.Series(blocks.ravel())
    present = np.tile(kept, len(blocks))
    results = blocks.ravel() if blocks.dtype.kind == "f" else pd.array(blocks.ravel())
    source = np.where(present, np.cumsum(present) - 1, -1)
    return pd.Series(pd.api.extensions.take(results, source, allow_fill=True))


def as_text(column: pd.Series) -> pd.Series:
    """Any column as text. Bytes, such as a geometry's, become hexadecimal digits."""
    if column.dtype in (object, "category"):
        column = column.map(lambda cell: cell.hex() if isinstance(cell, bytes) else cell)
    return column.astype("string")


def layer_name(name: str, labels: Mapping[str, Any]) -> str:
    """What one map of the result `name` is called, such as mean_tmax_day_3."""
    parts = [name]
    for dimension, label in labels.items():
        if isinstance(label, pd.Timestamp | np.datetime64):
            label = pd.Timestamp(label).isoformat().removesuffix("T00:00:00")
        text = f"{label:.10g}" if isinstance(label, float) else str(label)
        parts += [text] if dimension.endswith("response") else [dimension, text]
    return "_".join(parts)


def make_room(theirs: Iterable[str], ours: Collection[str]) -> dict[str, str]:
    """New names for those of the user's columns that have the name of a result."""
    names = list(dict.fromkeys(theirs))
    renamed = {name: free_name(f"{name}_input", [*names, *ours]) for name in names if name in ours}
    for old, new in renamed.items():
        log.warning(f"the results have a column '{old}', so the input's is written as '{new}'")
    return renamed


def free_name(name: str, taken: Iterable[str]) -> str:
    """`name`, with a number after it if it is taken."""
    used, candidate, number = set(taken), name, 1
    while candidate in used:
        number += 1
        candidate = f"{name}_{number}"
    return candidate

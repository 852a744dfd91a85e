"""The laws of many new rows: in which parts to krige them, and how to keep what that gives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import chunks
from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.geometry.tiles import tiles
from deepspat_cli.models.base import Columns
from deepspat_cli.models.gaussian.mean.groups import MOST_EFFECTS
from deepspat_cli.models.gaussian.observation_model import ObservationModel
from deepspat_cli.models.gaussian.selection.judge import Outlook
from deepspat_cli.predictive.law import Law, Moments

ENTRIES_PER_ROW = 64
"""About how many numbers each response of a new row takes in any one array of its law."""
MANY_PLACES = 10
"""With so many rows at each time, on average, the rows are cut by time first."""


class RowLaws(NamedTuple):
    """The few numbers for each of N rows from which their law is made."""

    data_model: ObservationModel
    outlooks: Sequence[Outlook]
    """Of each of K candidates."""
    weights: Array  # [K, N]
    efforts: Array  # [N]

    @classmethod
    def joined(cls, parts: Sequence[RowLaws]) -> RowLaws:
        outlooks = [
            of_candidate[0]._replace(
                plug_in=Moments.joined([outlook.plug_in for outlook in of_candidate]),
                wider=Moments.joined([outlook.wider for outlook in of_candidate]),
            )
            for of_candidate in zip(*(part.outlooks for part in parts), strict=True)
        ]
        weights = np.hstack([part.weights for part in parts])
        return cls(parts[0].data_model, outlooks, weights, np.hstack([p.efforts for p in parts]))

    def take(self, rows: Array | slice) -> RowLaws:
        outlooks = [
            outlook._replace(plug_in=outlook.plug_in.take(rows), wider=outlook.wider.take(rows))
            for outlook in self.outlooks
        ]
        return RowLaws(self.data_model, outlooks, self.weights[:, rows], self.efforts[rows])

    def law(self) -> Law:
        return self.data_model.law(self.outlooks, self.weights, self.efforts)

    def law_at(self, rows: Array | slice) -> Law:
        return self.take(rows).law()


def slices(rows: Dataset) -> list[slice]:
    """Parts whose laws are of a size that suits the device. Each level of a group is a column."""
    responses, levels = rows.values.shape[1], sum(map(len, rows.encoding.groups.values()))
    entries = max(ENTRIES_PER_ROW, min(levels * responses, MOST_EFFECTS))
    return chunks(len(rows), entries * responses)


def in_compact_parts(rows: Dataset, columns_at: Callable[[Dataset], Columns]) -> Columns:
    """The columns for all the `rows`, from parts whose rows share their near observations."""
    order = compact_order(rows)
    each, back = [columns_at(rows.take(order[part])) for part in slices(rows)], np.argsort(order)
    return {name: np.concatenate([part[name] for part in each])[back] for name in each[0]}


def compact_order(rows: Dataset) -> Array:
    """[N]: an order in which the rows of each of the `slices` share their near observations.

    A map at several times goes by time first, as a solver may share its work among the places of
    one time.
    """
    parts = len(slices(rows))
    if rows.time is not None and MANY_PLACES * (times := len(np.unique(rows.time))) <= len(rows):
        return np.lexsort([tiles(rows.coords, -(-parts // times)), rows.time])
    return np.argsort(tiles(rows.coords, parts), kind="stable")

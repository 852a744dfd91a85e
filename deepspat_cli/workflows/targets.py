"""The rows that a command works at, and where its results go."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli.artifacts.columns import Block
from deepspat_cli.artifacts.tables import result_frame, write_results
from deepspat_cli.dataset import Array, Dataset, Encoding
from deepspat_cli.errors import InputError
from deepspat_cli.models.base import Columns
from deepspat_cli.projection import to_user_coords
from deepspat_cli.readers import Data, Table, grid_targets, read_targets, time_labels


class Targets(NamedTuple):
    """The options --at, --grid, --time and --replicate."""

    at: Path | str | None = None
    grid: Sequence[int] | None = None
    times: Sequence[str] = ()
    replicates: Sequence[str] = ()

    def read(
        self, options: Data, encoding: Encoding, sites: Array, coords_only: bool = False
    ) -> Table | None:
        """The rows of the file, or of a grid over `sites`. None if neither is asked for."""
        if self.at is not None and self.grid is not None:
            raise InputError("give --at or --grid, not both")
        times, replicates = list(map(str, self.times)), list(map(str, self.replicates))
        if (times or replicates) and (coords_only or (self.at is None and self.grid is None)):
            raise InputError("--time and --replicate go with --at or --grid, for a Gaussian model")
        if self.at is not None:
            return read_targets(
                self.at,
                options,
                encoding,
                coords_only=coords_only,
                times=times,
                replicates=replicates,
            )
        if self.grid is not None:
            return grid_targets(
                self.grid,
                sites,
                encoding,
                coords_only=coords_only,
                times=times,
                replicates=replicates,
            )
        return None


def table_of(rows: Dataset) -> Table:
    """Rows that come from no file, with the columns that say where they are."""
    encoding = rows.encoding
    frame = pd.DataFrame(to_user_coords(rows.coords, encoding), columns=encoding.coords)
    if encoding.time and rows.time is not None:
        frame[encoding.time.column] = time_labels(rows.time, encoding)
    if encoding.replicate and rows.replicate is not None:
        frame[encoding.replicate] = np.array(encoding.replicates)[rows.replicate]
    for names, design in (
        (encoding.covariates, rows.covariates),
        (encoding.variance_covariates, rows.variance_covariates),
    ):
        for term, column in zip(encoding.terms(names), design.T, strict=True):
            frame[term] = frame.get(term, column)
    return Table(frame, rows, np.ones(len(rows), dtype=bool), {})


def deliver(
    table: Table, columns: Columns, block: Block | None, out: Path | str | None
) -> pd.DataFrame | None:
    """Write the results beside the rows to `out` or, without it, return them."""
    if out is None:
        return result_frame(table.frame, table.kept, columns, block)
    write_results(out, table.frame, table.kept, table.grid, columns, block, table.data.encoding)
    return None

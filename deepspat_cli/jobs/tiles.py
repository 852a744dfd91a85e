"""Predictions at many rows, a tile at a time, here or on a cluster."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from deepspat_cli.data.dataset import Dataset
from deepspat_cli.jobs.run_targets import Given
from deepspat_cli.models.base import Columns, Fitted
from deepspat_cli.models.questions import Wanted
from deepspat_cli.runs.run import Run
from deepspat_cli.runtime import progress
from deepspat_cli.runtime.cluster import Cluster

TILE = 2**16
"""The rows in one step of progress, or one task on a cluster."""


@dataclass
class Tiles:
    """Predicts rows a tile at a time. Any workers are started once, and stay until `stack` ends."""

    run: Run
    fitted: Fitted
    given: Given | None
    wanted: Wanted
    cluster: Cluster | None
    stack: contextlib.ExitStack
    most_rows: int
    """That will be asked for at once, where the first rows may be fewer."""
    _client: Any = None

    def predicted(self, rows: Dataset) -> Columns:
        """Each part gives up a column as it is joined, so the results are never held twice."""
        tiles = [rows.take(slice(start, start + TILE)) for start in range(0, len(rows), TILE)]
        parts = []
        for columns in self._each(tiles):
            parts.append(columns)
            progress.report("predict", len(parts), len(tiles), "tiles")
        return {name: np.concatenate([part.pop(name) for part in parts]) for name in [*parts[0]]}

    def _each(self, tiles: list[Dataset]) -> Iterator[Columns]:
        run, wanted = self.run, self.wanted
        if self.cluster is None or self.cluster.serial:
            return (self.fitted.predict_wanted(tile, wanted) for tile in tiles)
        if self._client is None:
            tasks = max(len(tiles), self.most_rows // TILE)
            needs_gpus = run.spec.compute.device == "gpu"
            workers = self.cluster.client(tasks, run.suits_a_gpu, needs_gpus)
            self._client = self.stack.enter_context(workers)
        identity = (run.path.absolute(), run.record["files"]["model.nc"], self.given)
        submit = functools.partial(self._client.submit, _predict_tile, *identity, pure=False)
        return (future.result() for future in [submit(tile, wanted) for tile in tiles])


def _predict_tile(
    path: Path, digest: str, given: Given | None, tile: Dataset, wanted: Wanted
) -> Columns:
    run, fitted = _opened(path, digest, given)
    with run.restored():
        return fitted.predict_wanted(tile, wanted)


@functools.lru_cache(maxsize=1)
def _opened(path: Path, digest: str, given: Given | None) -> tuple[Run, Fitted]:
    """A worker factorises once for all its tiles. The digest tells a refitted run apart."""
    run = Run(path)
    with run.restored() as fitted:
        return run, given.added_to(run, fitted) if given else fitted

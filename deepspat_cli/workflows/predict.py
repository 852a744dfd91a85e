"""`deepspat predict`: a run's predictions at a file's rows or on a grid."""

from __future__ import annotations

import functools
import logging
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from deepspat_cli.data.dataset import Dataset
from deepspat_cli.errors import InputError
from deepspat_cli.jobs.run_targets import rows_for
from deepspat_cli.jobs.targets import Targets, check_out, deliver, warn_of_new_replicates
from deepspat_cli.models.base import Columns, Fitted, Wanted
from deepspat_cli.runs.run import Run, as_run
from deepspat_cli.runtime import progress
from deepspat_cli.runtime.cluster import Cluster

log = logging.getLogger("deepspat")

TILE = 2**16
"""The rows in one step of progress, or one task on a cluster."""


def predict(
    run: Run | Path | str,
    *,
    at: Path | str | None = None,
    grid: Sequence[int] | None = None,
    out: Path | str | None = None,
    times: Sequence[str] = (),
    replicates: Sequence[str] = (),
    cross_covariance: bool = False,
    cluster: Cluster | None = None,
    quantiles: Sequence[float] = (),
    exceed: Sequence[float] = (),
    covariates: Mapping[str, object] | None = None,
) -> pd.DataFrame | None:
    """Predict `at` the rows of a file, or on a `grid` of so many points along each coordinate.

    out: a .parquet, .csv or .nc file. Without it, the table is returned.
    times, replicates: values for rows that have none. Left out, every fitted replicate.
    cross_covariance: add the covariance of each two responses' errors.
    cluster: where to spread the tiles. Left out, this process does all.
    quantiles: levels, for each of which to add the quantile of a new observation.
    exceed: values, for each of which to add the probability that a new observation is above it.
    covariates: a value, or several, for each covariate that the rows lack.
    """
    if at is None and grid is None:
        raise InputError("say where to predict, with --at FILE or --grid NX,NY")
    if not all(0 < level < 1 for level in quantiles):
        raise InputError("--quantiles should lie between 0 and 1, as in --quantiles 0.05,0.5")
    if not np.isfinite(exceed).all():
        raise InputError("--exceed should be finite numbers, as in --exceed 50,100")
    wanted = Wanted(cross_covariance, tuple(map(float, quantiles)), tuple(map(float, exceed)))
    check_out(out, at)
    run = as_run(run)
    check_out(out, run.spec.data.path)
    with run.restored() as fitted:
        targets = Targets(at, grid, times, replicates, covariates)
        table = rows_for(run, fitted, targets, fitted.target_encoding(conditional=False))
        assert table
        if fitted.predicts:
            warn_of_new_replicates(table, run.encoding)
        rows = table.data
        tiles = [rows.take(slice(start, start + TILE)) for start in range(0, len(rows), TILE)]
        parts = []
        for part in _predicted(run, fitted, tiles, wanted, cluster):
            parts.append(part)
            progress.report("predict", len(parts), len(tiles), "tiles")
    columns = {name: np.concatenate([part.pop(name) for part in parts]) for name in [*parts[0]]}
    if far := int(columns["extrapolated"][:, 0].sum()):
        log.warning(f"{far:,} rows lie far outside the training domain; see `extrapolated`")
    if table.dropped and table.grid is None:
        reasons = ", ".join(f"{count:,} ({why})" for why, count in table.dropped.items())
        log.warning("rows with empty results: %s", reasons)
    if not fitted.predicts and "shape" not in columns:
        log.info(
            "these are warped coordinates; spatial margins give return levels too, "
            "and `deepspat summarize` maps the dependence"
        )
    block = ("response", run.encoding.responses) if fitted.predicts else None
    return deliver(table, columns, block, out)


def _predicted(
    run: Run, fitted: Fitted, tiles: list[Dataset], wanted: Wanted, cluster: Cluster | None
) -> Iterator[Columns]:
    if cluster is None or cluster.serial:
        yield from (fitted.predict_wanted(tile, wanted) for tile in tiles)
        return
    identity = (run.path.absolute(), run.record["files"]["model.nc"])
    with cluster.client(len(tiles)) as client:
        futures = [
            client.submit(_predict_tile, *identity, tile, wanted, pure=False) for tile in tiles
        ]
        yield from (future.result() for future in futures)


def _predict_tile(path: Path, digest: str, tile: Dataset, wanted: Wanted) -> Columns:
    with _opened(path, digest).restored() as fitted:
        return fitted.predict_wanted(tile, wanted)


@functools.lru_cache(maxsize=1)
def _opened(path: Path, digest: str) -> Run:
    """A worker factorises once for all its tiles. The digest tells a refitted run apart."""
    return Run(path)

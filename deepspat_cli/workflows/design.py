"""`deepspat design`: where to sample next."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from deepspat_cli.data.cells import by_reason, counted
from deepspat_cli.data.dataset import Array, Dataset, distinct
from deepspat_cli.errors import InputError, log
from deepspat_cli.geometry.neighbors import Index
from deepspat_cli.io.tables import AREA_ENDINGS, check_output
from deepspat_cli.jobs.run_targets import rows_for
from deepspat_cli.jobs.targets import At, Targets, check_out, deliver
from deepspat_cli.models.base import Fitted
from deepspat_cli.predictive.sampling_plan import Choice, choices
from deepspat_cli.readers import Table
from deepspat_cli.runs.run import Run, as_run
from deepspat_cli.runtime import progress

MOST_TARGETS = 2500
"""Times the responses. More are sampled, as the covariance of every pair is needed."""
MOST_SITES = 1000
"""To choose, and as many that are planned."""
NO_COVARIATES: dict[str, list] = {"covariates": [], "variance_covariates": []}


def design(
    run: Run | Path | str,
    n: int = 10,
    *,
    at: At = None,
    grid: Sequence[int] | None = None,
    out: Path | str | None = None,
    mask: Path | str | None = None,
    given: Path | str | None = None,
    times: Sequence[str] = (),
    levels: Sequence[float | str] = (),
    replicates: Sequence[str] = (),
    covariates: Mapping[str, object] | None = None,
) -> pd.DataFrame | None:
    """Choose `n` of the targets in turn, each so as to lower the mean predictive sd over all most.

    at, grid, mask, times, levels, replicates, covariates: the targets, as for `predict`.
    out: a .parquet, .csv or .gpkg file. Without it, the table is returned.
    given: a file of sites that are planned already. They need no values.
    """
    if at is None and grid is None:
        raise InputError("say which places to choose among, with --at FILE or --grid NX,NY")
    if not 1 <= n <= MOST_SITES:
        raise InputError(f"--n is {n:,}; ask for 1 to {MOST_SITES:,} sites")
    polygons = None if mask is None else Path(mask)
    targets, run = Targets(at, grid, times, replicates, covariates, polygons, levels), as_run(run)
    if out is not None:
        check_output(out, AREA_ENDINGS)
    check_out(out, *targets.files, mask, given, *run.inputs())
    with run.restored() as fitted:
        if not fitted.predicts:
            raise InputError("design is for Gaussian models, which have a predictive sd to lower")
        targets = targets.with_ranges_spelt_out(run.spec.data, fitted.encoding.time, fitted.times)
        table = rows_for(run, fitted, targets, fitted.encoding)
        assert table
        planned = table.data.take(slice(0))
        if given is not None:
            planned = _planned(run, Path(given), targets, table.data)
            if far := fitted.predict(planned)["extrapolated"][:, 0].sum():
                log.warning(
                    f"{given} has {counted(far, 'site')} far from the data; check their CRS"
                )
        sample = _sample(table.data, 2 * n, run.spec.seed)
        plan = _plan(fitted, table.data.take(sample), planned, n)
    chosen = sample[[choice.target for choice in plan]]
    columns = {"order": np.arange(1, n + 1)}
    names = run.encoding.responses
    for name, sds in zip(names, np.transpose([choice.mean_sd for choice in plan]), strict=True):
        columns["mean_sd" if len(names) == 1 else f"mean_sd_{name}"] = sds
    frame = table.frame.iloc[np.flatnonzero(table.kept)[chosen]].reset_index(drop=True)
    return deliver(Table(frame, table.data.take(chosen), np.ones(n, bool), {}), columns, None, out)


def _planned(run: Run, path: Path, asked: Targets, targets: Dataset) -> Dataset:
    """Each has the covariates of the nearest of the `targets`, so its file needs none."""
    encoding = targets.encoding
    bare = encoding.model_copy(update=NO_COVARIATES)
    of_file = _with_occasions(Targets(path, levels=asked.levels), asked, run)
    table = of_file.read(run.spec.data, bare, targets.coords)
    assert table
    if len(table.data) > MOST_SITES:
        raise InputError(f"{path} has {len(table.data):,} sites; give at most {MOST_SITES:,}")
    if table.dropped:
        reasons = by_reason(table.dropped)
        log.warning("planned sites in %s that are left out: %s", path, reasons)
    nearest = targets.take(Index(targets.coords).nearest(table.data.coords, 1)[:, 0])
    return replace(
        table.data,
        encoding=table.data.encoding.model_copy(
            update=encoding.model_dump(include=set(NO_COVARIATES))
        ),
        covariates=nearest.covariates,
        variance_covariates=nearest.variance_covariates,
        effort=nearest.effort,
    )


def _with_occasions(of_file: Targets, asked: Targets, run: Run) -> Targets:
    """With the --time and --replicate of the targets, where the file has none of its own."""
    encoding = run.encoding
    places = of_file.read(run.spec.data, encoding, np.empty(0), coords_only=True)
    assert places
    if encoding.time and encoding.time.column not in places.frame:
        if not asked.times:
            raise InputError(
                f"{of_file.at} does not say when its sites are to be sampled; add a column "
                f"'{encoding.time.column}'"
            )
        of_file = of_file._replace(times=asked.times)
    return (
        of_file
        if encoding.replicate in places.frame
        else of_file._replace(replicates=asked.replicates)
    )


def _sample(targets: Dataset, count: int, seed: int) -> Array:
    most = max(MOST_TARGETS // len(targets.encoding.responses), count)
    if len(targets) <= most:
        return np.arange(len(targets))
    log.info(f"choosing among a sample of {most:,} of the {len(targets):,} targets")
    return np.sort(np.random.default_rng(seed).choice(len(targets), most, replace=False))


def _plan(fitted: Fitted, targets: Dataset, planned: Dataset, count: int) -> list[Choice]:
    rows = targets.followed_by(planned)
    if rows.replicate is not None and np.ptp(rows.replicate):
        raise InputError(
            f"the sites are of more than one {rows.encoding.replicate}, and those say nothing of "
            "each other; name one with --replicate"
        )
    _, place = distinct(np.column_stack([rows.coords, rows.times]))
    is_open = ~np.isin(place[: len(targets)], place[len(targets) :])
    if count > is_open.sum():
        besides = "" if is_open.all() else " not yet planned"
        raise InputError(
            f"--n asks for {counted(count, 'site')}, but there is a choice of only "
            f"{counted(is_open.sum(), 'target')}{besides}; ask for fewer, or give more targets"
        )
    errors, plan = fitted.errors(rows), []
    now = np.sqrt(errors.variance[:, : len(targets)]).mean(axis=1)
    log.info(
        "with no more sites the mean predictive sd is %s", ", ".join(f"{sd:.4g}" for sd in now)
    )
    for choice in islice(choices(errors, is_open), count):
        plan.append(choice)
        progress.report("design", len(plan), count, "sites")
    return plan

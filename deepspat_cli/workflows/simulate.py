"""`deepspat simulate`: draws from a spec's known model, or from a fitted run."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from deepspat_cli.backend import computing
from deepspat_cli.errors import InputError, log
from deepspat_cli.jobs.invented_rows import invented_rows
from deepspat_cli.jobs.job import as_spec
from deepspat_cli.jobs.run_targets import rows_for
from deepspat_cli.jobs.targets import (
    At,
    Targets,
    check_deliverable,
    check_out,
    deliver,
    table_of,
    warn_if_among_data,
    warn_of_new_replicates,
)
from deepspat_cli.models.base import Columns, Fitted, Truth
from deepspat_cli.models.warps import warped_columns
from deepspat_cli.readers import Table
from deepspat_cli.runs.run import Run, as_run
from deepspat_cli.runtime import resources
from deepspat_cli.spec import Spec
from deepspat_cli.spec.sections import Simulation

MAX_VALUES = 200_000_000
BYTES_PER_VALUE = 120
"""For the scores, the draws with and without noise, and their row in the table."""

Out = Path | str | None


def simulate(
    source: Spec | Run | Path | str,
    out: Path | str | None = None,
    *,
    at: At = None,
    grid: Sequence[int] | None = None,
    n: int | None = None,
    seed: int | None = None,
    conditional: bool = False,
    times: Sequence[str] = (),
    replicates: Sequence[str] = (),
    overrides: Sequence[str] = (),
    covariates: Mapping[str, object] | None = None,
    mask: Path | str | None = None,
    flat: bool = False,
    levels: Sequence[float | str] = (),
) -> pd.DataFrame | None:
    """Make `n` draws from a spec or a run folder.

    out: a .parquet, .csv, .nc, .tif or .gpkg file. Without it, the table is returned.
    at, grid, times, replicates, covariates, mask, flat, levels: as for `predict`. Left out, a
        spec's `simulate` section says where, and a run uses its training rows.
    seed: left out, the spec's.
    conditional: on the run's data. For extremes, on those of each replicate that is asked for.
    """
    if (n is not None and n < 1) or (seed is not None and seed < 0):
        raise InputError("--n should be at least 1, and --seed at least 0")
    polygons = None if mask is None else Path(mask)
    targets = Targets(at, grid, times, replicates, covariates, polygons, levels)
    check_out(out, *targets.files, mask)
    if isinstance(source, Run) or (not isinstance(source, Spec) and Path(source).is_dir()):
        if overrides:
            raise InputError("--set changes a spec, not a run; leave it out")
        run = as_run(source)
        check_out(out, *run.inputs(), *run.spec.data.rasters)
        warn_if_among_data(out, run.spec.data)
        table, columns, label = _from_run(run, targets, n or 1, seed, conditional, out)
    elif conditional:
        raise InputError("--conditional needs data; fit the spec, and give its run folder")
    else:
        spec = as_spec(source, overrides)
        check_out(out, *spec.data.rasters)
        if spec.simulate is None:  # a spec that describes a simulation may draw its data again
            check_out(out, *spec.data.files())
        table, columns, label = _from_spec(spec, targets, n, seed, out)
    draws = len(next(iter(columns.values())))
    by_row = {name: np.broadcast_to(c, (draws, len(table.data))).T for name, c in columns.items()}
    return deliver(table, by_row, (label, range(1, draws + 1)), out, flat)


def _from_run(
    run: Run, targets: Targets, draws: int, seed: int | None, conditional: bool, out: Out
) -> tuple[Table, Columns, str]:
    rng = np.random.default_rng(run.spec.seed if seed is None else seed)
    with run.restored() as fitted:
        targets = targets.with_ranges_spelt_out(run.spec.data, fitted.encoding.time, fitted.times)
        encoding = fitted.target_encoding(conditional)
        if encoding and not (conditional or targets.replicates):  # the draws are the replicates
            one = {"replicates": encoding.replicates[:1]} if targets.at else {"replicate": None}
            encoding = encoding.model_copy(update=one)
        if conditional and not fitted.predicts:  # each time of a series is a replicate
            targets = targets._replace(times=(), replicates=[*targets.replicates, *targets.times])
        table = rows_for(run, fitted, targets, encoding) or table_of(fitted.own_rows(conditional))
        check_deliverable(table, out)
        if conditional and fitted.predicts:
            warn_of_new_replicates(table, run.encoding)
        for doubt in fitted.covariate_ranges.doubts(table.data):
            log.warning("%s", doubt)
        return table, _drawn(fitted, table, draws, rng, conditional), "draw"


def _from_spec(
    spec: Spec, targets: Targets, draws: int | None, seed: int | None, out: Out
) -> tuple[Table, Columns, str]:
    """The true warp goes with the draws, which are labelled as the spec's replicates."""
    rng = np.random.default_rng(spec.seed if seed is None else seed)
    options = spec.simulate or Simulation()
    table = invented_rows(spec, options, targets, rng)
    check_deliverable(table, out)
    with computing(spec.compute):
        truth = Truth(options.parameters, options.spread)
        known = spec.model.assume(table.data, spec.warp, truth, rng)
        columns = _drawn(known, table, draws or options.replicates, rng, conditional=False)
        columns |= warped_columns(known, table.data.coords)
        if table.data.time is not None:
            columns["warped_time"] = known.warp_time(table.data.time)
    return table, columns, spec.data.replicate or "draw"


def _drawn(
    fitted: Fitted, table: Table, draws: int, rng: np.random.Generator, conditional: bool
) -> Columns:
    most = min(MAX_VALUES, resources.memory() // BYTES_PER_VALUE)
    if (count := math.prod(table.data.values.shape) * draws) > most:
        raise InputError(
            f"that is {count:,} values, and {most:,} is the most that the memory here can hold; "
            "lower --n, and run again with another --seed for more"
        )
    return fitted.simulate(table.data, draws, rng, conditional)

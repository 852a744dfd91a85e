"""`deepspat predict`: a run's predictions at a file's rows, on a grid, or over polygons."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from deepspat_cli.data.cells import by_reason, counted
from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.errors import InputError, log
from deepspat_cli.io.atomic import write_bytes
from deepspat_cli.io.tables import (
    AREA_ENDINGS,
    TABLE_ENDINGS,
    check_output,
    write_areas,
    write_frame,
)
from deepspat_cli.jobs.areas import Areas
from deepspat_cli.jobs.period_rows import PeriodRows
from deepspat_cli.jobs.periods import Periods, check_memory, check_over, check_run
from deepspat_cli.jobs.run_targets import Given, note_unused_responses, rows_for
from deepspat_cli.jobs.strips import Strips
from deepspat_cli.jobs.summed_rows import SummedRows
from deepspat_cli.jobs.targets import (
    At,
    Targets,
    check_deliverable,
    check_out,
    deliver,
    is_among,
    warn_if_among_data,
    warn_of_new_replicates,
)
from deepspat_cli.jobs.totals import totals
from deepspat_cli.models.base import Columns, Fitted
from deepspat_cli.models.questions import OverTime, Wanted
from deepspat_cli.readers import Rasters, Table, read_polygons
from deepspat_cli.runs.run import Run, as_run
from deepspat_cli.runtime import progress
from deepspat_cli.runtime.cluster import Cluster

TILE = 2**16
"""The rows in one step of progress, or one task on a cluster."""


def predict(
    run: Run | Path | str,
    *,
    at: At = None,
    grid: Sequence[int] | None = None,
    out: Path | str | None = None,
    times: Sequence[str] = (),
    replicates: Sequence[str] = (),
    cross_covariance: bool = False,
    cluster: Cluster | None = None,
    quantiles: Sequence[float] = (),
    exceed: Sequence[float] = (),
    covariates: Mapping[str, object] | None = None,
    mask: Path | str | None = None,
    areas: Path | str | None = None,
    given: Path | str | None = None,
    given_responses: Sequence[str] = (),
    flat: bool = False,
    levels: Sequence[float | str] = (),
    over: str | None = None,
    total: bool = False,
    weight: str | float | None = None,
) -> pd.DataFrame | None:
    """Predict `at` the rows of a file, or on a `grid` of so many points along each coordinate.

    at: may be a list. The first file has the targets, and the others are rasters of covariates.
    out: a .parquet, .csv, .nc, .tif or .gpkg file. Without it, the table is returned.
    times, replicates: values for rows that have none. Left out, every fitted replicate. A time may
        be a range "A..B", which holds every time from A to B at the data's own step.
    cross_covariance: add the covariance of each two responses' errors.
    cluster: where to spread the tiles. Left out, this process does all.
    quantiles: levels, for each of which to add the quantile of a new observation.
    exceed: values, for each of which to add the probability that a new observation is above it.
    covariates: a value, or several, for each covariate that the rows lack.
    mask: polygons, outside which the results are left empty.
    areas: polygons, for each of which to give the mean and the total instead.
    given: a file of further observations, used with no new fit.
    given_responses: those of its responses to use. Left out, all that it has.
    flat: in NetCDF, a variable for each response instead of a dimension.
    levels: values of the third coordinate, for rows that have none or a `grid` of the first two.
    over: year, season, month or all, for means over each such period instead of a row for each
        time. `quantiles` are then of the mean, and `exceed` counts the times above each value.
    total: give the sum over the targets for each time instead, by default for each fitted one.
        Beside any `out` goes a plot of the totals, with the ending .png.
    weight: for `total`, the column that has each target's weight, or one number for all.
    """
    if total:
        _check_total(at is not None or grid is not None, areas, over, cluster, out)
    elif weight is not None:
        raise InputError("--weight goes with --total; add that, or leave it out")
    if at is None and grid is None and areas is None:
        raise InputError("say where to predict, with --at FILE, --grid NX,NY or --areas POLYGONS")
    wanted = _wanted(cross_covariance, quantiles, exceed)
    if total and any(wanted):
        raise InputError(
            "--total gives sums with their 95% limits; leave out --quantiles, --exceed and "
            "--cross-covariance, which are for points"
        )
    if over is not None:
        _check_over(over, wanted, cluster)
    if areas is not None:
        _check_areas(wanted, mask, out, over)
    polygons = None if mask is None else Path(mask)
    targets = Targets(at, grid, times, replicates, covariates, polygons, levels)
    check_out(out, *targets.files, mask, areas, given)
    run, further = as_run(run), Given.of(given, given_responses)
    check_out(out, *run.inputs(), *run.spec.data.rasters)
    if total and out is not None:
        _check_plot(Path(out), *targets.files, mask, given, *run.inputs(), *run.spec.data.rasters)
    warn_if_among_data(out, run.spec.data)
    with run.restored() as fitted:
        if over is not None:
            check_run(over, fitted)
        targets = targets.with_ranges_spelt_out(run.spec.data, fitted.encoding.time, fitted.times)
        fitted = further.added_to(run, fitted) if further else fitted
        if total:
            return _totals(run, fitted, targets, weight, out)
        if areas is not None:
            return _over_areas(run, fitted, targets, Path(areas), out, over, wanted)
        block = ("response", run.encoding.responses) if fitted.predicts else None
        encoding = fitted.target_encoding(conditional=False)
        strips = Strips.of(targets, encoding or run.encoding, out)
        with contextlib.ExitStack() as stack:
            tiles = _Tiles(
                run, fitted, further, wanted, cluster, stack, strips.size if strips else 0
            )

            def results_at(targets: Targets) -> tuple[Table, Columns]:
                table = rows_for(run, fitted, targets, encoding)
                assert table
                if over is None:
                    check_deliverable(table, out)
                if fitted.predicts:
                    warn_of_new_replicates(table, fitted.encoding)
                    if not further:
                        note_unused_responses(table, targets)
                if over is not None:
                    return _over_time(fitted, table, targets, over, wanted, out)
                columns = _joined(tiles.predicted(table.data))
                _remark(table, columns, fitted)
                return table, columns

            if strips:
                strips.write(results_at, block)
                return None
            table, columns = results_at(targets)
    return deliver(table, columns, block, out, flat)


def _wanted(cross_covariance: bool, quantiles: Sequence[float], exceed: Sequence[float]) -> Wanted:
    if not all(0 < level < 1 for level in quantiles):
        raise InputError("--quantiles should lie between 0 and 1, as in --quantiles 0.05,0.5")
    if not np.isfinite(exceed).all():
        raise InputError("--exceed should be finite numbers, as in --exceed 50,100")
    return Wanted(cross_covariance, tuple(map(float, quantiles)), tuple(map(float, exceed)))


def _check_over(over: str, wanted: Wanted, cluster: Cluster | None) -> None:
    check_over(over)
    if wanted.cross_covariance:
        raise InputError(
            "--cross-covariance is for single times; leave it out, or leave out --over"
        )
    if cluster is not None and not cluster.serial:
        log.warning("--over does all of its work in this process, so the cluster is not used")


def _check_areas(
    wanted: Wanted, mask: Path | str | None, out: Path | str | None, over: str | None
) -> None:
    if over is not None and mask is not None:
        raise InputError("--areas gives means over its own polygons; leave out --mask")
    if over is None and (any(wanted) or mask is not None):
        raise InputError(
            "--areas gives means and totals; leave out --mask, --quantiles, --exceed and "
            "--cross-covariance, which are for points"
        )
    if out is not None:
        check_output(out, AREA_ENDINGS)


def _check_total(
    has_targets: bool,
    areas: Path | str | None,
    over: str | None,
    cluster: Cluster | None,
    out: Path | str | None,
) -> None:
    if areas is not None:
        raise InputError(
            "--areas gives a total for each polygon already; leave out --total or, for one sum "
            "over the targets inside the polygons, give them to --mask"
        )
    if not has_targets:
        raise InputError("--total sums over targets; give them with --at FILE or --grid NX,NY")
    if over is not None:
        raise InputError(
            "--total gives a sum for each time; leave out --over or, for totals that are averaged "
            "over periods, use --areas in place of --total"
        )
    if out is not None:
        check_output(out, TABLE_ENDINGS)
    if cluster is not None and not cluster.serial:
        log.warning("--total does all of its work in this process, so the cluster is not used")


def _check_plot(out: Path, *inputs: Path | str | None) -> None:
    plot = out.with_suffix(".png")
    if plot.is_dir() or is_among(plot, inputs):
        fault = "is a folder" if plot.is_dir() else "holds input data"
        raise InputError(f"the plot would go to {plot}, which {fault}; choose another --out")


def _totals(
    run: Run, fitted: Fitted, targets: Targets, weight: str | float | None, out: Path | str | None
) -> pd.DataFrame | None:
    if not fitted.predicts:
        raise InputError("--total is for Gaussian models; for extremes, sum `simulate`'s draws")
    summed = SummedRows.read(run, fitted, targets, weight)
    frame = totals(fitted, summed)
    if out is None:
        return frame
    from deepspat_cli.report.index import index_plot  # matplotlib is slow to load

    write_frame(frame, out)
    plot = Path(out).with_suffix(".png")
    write_bytes(plot, index_plot(frame, fitted.encoding))
    log.info(f"drew the totals in {plot}")
    return None


def _over_time(
    fitted: Fitted,
    table: Table,
    targets: Targets,
    over: str,
    wanted: Wanted,
    out: Path | str | None,
) -> tuple[Table, Columns]:
    rows = table.data
    check_memory(rows)
    by_period = PeriodRows.of(table, Periods.of(over, rows, fitted), targets.supplied())
    check_deliverable(by_period.table, out)
    asked = OverTime(wanted.quantiles, wanted.exceed)
    columns = fitted.means_over_time(rows, by_period.groups, np.ones(len(rows)), asked)
    columns["times"] = np.broadcast_to(by_period.times[:, None], columns["mean"].shape)
    columns["extrapolated"] = columns.pop("share_extrapolated") > 0
    _remark(table, columns, fitted, by_period.groups)
    return by_period.table, columns


def _over_areas(
    run: Run,
    fitted: Fitted,
    targets: Targets,
    path: Path,
    out: Path | str | None,
    over: str | None,
    wanted: Wanted,
) -> pd.DataFrame | None:
    if not fitted.predicts:
        raise InputError("--areas is for Gaussian models; for extremes, average `simulate`'s draws")
    polygons = read_polygons(path, fitted.encoding)
    if targets.at is None and targets.grid is None:
        supplied, rasters = targets.supplied(), Rasters(run.spec.data)
        areas = Areas.of_lattices(polygons, fitted.encoding, supplied, rasters, over is not None)
    else:
        table = rows_for(run, fitted, targets, fitted.encoding)
        assert table
        areas = Areas.of_rows(polygons, table, targets.supplied())
    warn_of_new_replicates(areas.table, fitted.encoding)
    if over is None:
        frame = areas.predicted(fitted, targets.supplied())
    else:
        check_memory(areas.table.data)
        periods = Periods.of(over, areas.table.data, fitted)
        asked = OverTime(wanted.quantiles, wanted.exceed)
        frame = areas.over_time(fitted, targets.supplied(), periods, asked)
    if out is None:
        return frame
    write_areas(out, frame, polygons.shapes, fitted.encoding)
    return None


@dataclass
class _Tiles:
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

    def predicted(self, rows: Dataset) -> Iterator[Columns]:
        tiles = [rows.take(slice(start, start + TILE)) for start in range(0, len(rows), TILE)]
        for done, columns in enumerate(self._each(tiles), 1):
            yield columns
            progress.report("predict", done, len(tiles), "tiles")

    def _each(self, tiles: list[Dataset]) -> Iterator[Columns]:
        run, wanted = self.run, self.wanted
        if self.cluster is None or self.cluster.serial:
            return (self.fitted.predict_wanted(tile, wanted) for tile in tiles)
        if self._client is None:
            tasks = max(len(tiles), self.most_rows // TILE)
            workers = self.cluster.client(tasks, use_gpus=run.spec.compute.device != "cpu")
            self._client = self.stack.enter_context(workers)
        identity = (run.path.absolute(), run.record["files"]["model.nc"], self.given)
        submit = functools.partial(self._client.submit, _predict_tile, *identity, pure=False)
        return (future.result() for future in [submit(tile, wanted) for tile in tiles])


def _joined(each: Iterator[Columns]) -> Columns:
    """Each part gives up a column as it is joined, so the results are never held twice."""
    parts = list(each)
    return {name: np.concatenate([part.pop(name) for part in parts]) for name in [*parts[0]]}


def _remark(table: Table, columns: Columns, fitted: Fitted, groups: Array | None = None) -> None:
    """groups: if the `columns` are means over time, the one to which each row belongs."""
    is_far, ranges = columns["extrapolated"][:, 0], fitted.covariate_ranges
    marked = table.data.take(is_far if groups is None else is_far[groups])
    if far := int(is_far.sum()):
        where = ", in space or in time" * (table.data.time is not None)
        where += ", or beyond its covariates" * bool(ranges.outside(marked).any())
        subject = f"{counted(far, 'row')} {'lies' if far == 1 else 'lie'}"
        log.warning(f"{subject} far outside the training domain{where}; see `extrapolated`")
    for doubt in (*ranges.doubts(marked, len(table.data)), *fitted.doubts_about(columns)):
        log.warning("%s", doubt)
    if table.dropped and table.grid is None:
        reasons = by_reason(table.dropped)
        dropped = "rows with empty results" if groups is None else "rows left out of the means"
        log.warning("%s: %s", dropped, reasons)
    if fitted.predicts:
        return
    if "scale" not in columns:
        log.info(
            "these are warped coordinates; spatial margins give return levels too, "
            "and `deepspat summarize` maps the dependence"
        )
    elif unknown := int(np.isnan(columns["scale"]).sum()):
        log.warning(
            f"at {counted(unknown, 'row')} the linear model.scale is not positive, so the results "
            "are empty; set it to auto"
        )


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

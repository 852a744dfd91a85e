"""`deepspat predict`: a run's predictions at a file's rows, on a grid, or over polygons."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from deepspat_cli.data.cells import by_reason, counted
from deepspat_cli.data.dataset import Array
from deepspat_cli.errors import InputError, log
from deepspat_cli.io.atomic import write_bytes
from deepspat_cli.io.tables import (
    write_areas,
    write_frame,
)
from deepspat_cli.jobs import requests, risks
from deepspat_cli.jobs.areas import FOR_ANY_PLACE, Areas
from deepspat_cli.jobs.period_rows import PeriodRows
from deepspat_cli.jobs.periods import Periods, check_memory, check_run
from deepspat_cli.jobs.run_targets import Given, note_unused_responses, rows_for
from deepspat_cli.jobs.strips import Strips
from deepspat_cli.jobs.summed_rows import SummedRows
from deepspat_cli.jobs.targets import (
    At,
    Targets,
    check_deliverable,
    check_out,
    deliver,
    warn_if_among_data,
    warn_of_new_replicates,
)
from deepspat_cli.jobs.tiles import Tiles
from deepspat_cli.jobs.totals import totals
from deepspat_cli.models.base import Columns, Fitted
from deepspat_cli.models.questions import OverTime, Wanted
from deepspat_cli.readers import Rasters, Table, read_polygons
from deepspat_cli.runs.run import Run, as_run
from deepspat_cli.runtime.cluster import Cluster

NOWHERE = "say where to predict, with --at FILE, --grid NX,NY or --areas POLYGONS"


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
    contrast: Mapping[str, Sequence[object]] | None = None,
    joint: Sequence[float] | float = (),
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

    For extremes, `exceed` gives each value's return period too, and `areas` the return levels of
    each polygon's mean. With these or the following, the targets are by default the run's sites.

    contrast: a covariate with two values, for the change in each level and chance.
    joint: return periods. Give instead how often k targets pass their level at once, for each k.
    """
    periods, has_targets = np.atleast_1d(joint).tolist(), at is not None or grid is not None
    if total:
        requests.check_total(has_targets, areas, over, cluster, out)
    elif weight is not None:
        raise InputError("--weight goes with --total; add that, or leave it out")
    if not (has_targets or areas is not None or len(exceed) or contrast or periods):
        raise InputError(NOWHERE)
    wanted = requests.wanted_from(cross_covariance, quantiles, exceed, contrast)
    if periods:
        others = any((*wanted, covariates, total, areas, over))
        requests.check_joint(periods, others, out)
    if total and any(wanted):
        raise InputError(
            "--total gives sums with their 95% limits; leave out --quantiles, --exceed, "
            "--contrast and --cross-covariance, which are for points"
        )
    if over is not None:
        requests.check_over(over, wanted, cluster)
    if areas is not None:
        requests.check_areas(mask, out)
    polygons = None if mask is None else Path(mask)
    targets = Targets(at, grid, times, replicates, covariates, polygons, levels)
    check_out(out, *targets.files, mask, areas, given)
    run, further = as_run(run), Given.of(given, given_responses)
    check_out(out, *run.inputs(), *run.spec.data.rasters)
    if total and out is not None:
        requests.check_plot(
            Path(out), *targets.files, mask, given, *run.inputs(), *run.spec.data.rasters
        )
    warn_if_among_data(out, run.spec.data)
    with run.restored() as fitted:
        if over is not None:
            check_run(over, fitted)
        targets = targets.with_ranges_spelt_out(run.spec.data, fitted.encoding.time, fitted.times)
        fitted = further.added_to(run, fitted) if further else fitted
        if total:
            return _totals(run, fitted, targets, weight, out)
        if periods:
            return _table(risks.joint(run, fitted, targets, periods), out)
        if wanted.contrast or not fitted.predicts:
            risks.check(fitted, wanted, of_areas=areas is not None)
            targets = risks.with_contrast(targets, wanted, has_targets or areas is not None)
        elif not has_targets and areas is None:
            raise InputError(NOWHERE)
        if areas is not None:
            return _over_areas(run, fitted, targets, Path(areas), out, over, wanted)
        block = ("response", run.encoding.responses) if fitted.predicts else None
        encoding = fitted.target_encoding(conditional=False)
        strips = Strips.of(targets, encoding or run.encoding, out)
        with contextlib.ExitStack() as stack:
            tiles = Tiles(
                run, fitted, further, wanted, cluster, stack, strips.size if strips else 0
            )

            def results_at(targets: Targets) -> tuple[Table, Columns]:
                table = risks.rows_or_sites(run, fitted, targets, encoding)
                table = risks.at_second_value(table, wanted)
                if over is None:
                    check_deliverable(table, out)
                if fitted.predicts:
                    warn_of_new_replicates(table, fitted.encoding)
                    if not further:
                        note_unused_responses(table, targets)
                if over is not None:
                    return _over_time(fitted, table, targets, over, wanted, out)
                columns = tiles.predicted(table.data)
                _remark(table, columns, fitted)
                return table, columns

            if strips:
                strips.write(results_at, block)
                return None
            table, columns = results_at(targets)
    return deliver(table, columns, block, out, flat)


def _table(frame: pd.DataFrame, out: Path | str | None) -> pd.DataFrame | None:
    if out is None:
        return frame
    write_frame(frame, out)
    return None


def _totals(
    run: Run, fitted: Fitted, targets: Targets, weight: str | float | None, out: Path | str | None
) -> pd.DataFrame | None:
    if not fitted.predicts:
        raise InputError(
            "--total is for Gaussian models; for extremes, --areas gives an area's levels"
        )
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
    if fitted.predicts and over is None and any(wanted):
        raise InputError(
            "--areas gives means and totals; leave out --quantiles, --exceed and "
            "--cross-covariance, which are for points"
        )
    areas, supplied = _areas(run, fitted, targets, path, over), targets.supplied()
    if not fitted.predicts:
        frame = risks.of_areas(fitted, areas, supplied, wanted)
    elif over is None:
        frame = areas.predicted(fitted, supplied)
    else:
        check_memory(areas.table.data)
        periods = Periods.of(over, areas.table.data, fitted)
        frame = areas.over_time(
            fitted, supplied, periods, OverTime(wanted.quantiles, wanted.exceed)
        )
    if out is None:
        return frame
    write_areas(out, frame, areas.polygons.shapes, fitted.encoding)
    return None


def _areas(run: Run, fitted: Fitted, targets: Targets, path: Path, over: str | None) -> Areas:
    """With the targets, or else points of their own; or the sites, if only those can be had."""
    polygons, supplied = read_polygons(path, fitted.encoding), targets.supplied()
    encoding = fitted.target_encoding(conditional=False)
    if targets.at is not None or targets.grid is not None:
        table = rows_for(run, fitted, targets, encoding)
        assert table
        areas = Areas.of_rows(polygons, table, supplied)
    elif fitted.predicts or fitted.risks().is_known_everywhere:
        encoding = encoding or fitted.encoding.model_copy(update={"replicate": None})
        rasters = Rasters(run.spec.data)
        areas = Areas.of_lattices(polygons, encoding, supplied, rasters, over is not None)
    else:
        sites = risks.rows_or_sites(run, fitted, targets, encoding)
        areas = Areas.of_rows(polygons, sites, supplied, are_sites=True)
    if fitted.predicts:
        warn_of_new_replicates(areas.table, fitted.encoding)
    return areas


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
        fault, cure = "the linear model.scale is not positive", "set it to auto"
        if not fitted.risks().is_known_everywhere:
            fault, cure = "there is no site with margins of its own", FOR_ANY_PLACE
        log.warning(f"at {counted(unknown, 'row')} {fault}, so the results are empty; {cure}")

"""Rows to predict or simulate at: those of a file, or the cells of a regular grid."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli.data import calendars
from deepspat_cli.data.cells import counted
from deepspat_cli.data.dataset import Array, Encoding, TimeAxis
from deepspat_cli.data.grid import Axis, Grid
from deepspat_cli.errors import InputError, log
from deepspat_cli.geometry.projection import to_user_coords
from deepspat_cli.io.contents import check_size
from deepspat_cli.options import suggest
from deepspat_cli.readers.classes import with_fitted_labels
from deepspat_cli.readers.covariates import read_covariates
from deepspat_cli.readers.dates import read_dates
from deepspat_cli.readers.files import read_source, request_for
from deepspat_cli.readers.geography import longitude_span
from deepspat_cli.readers.labels import label, listed, not_fitted
from deepspat_cli.readers.missing_codes import warn_of_codes
from deepspat_cli.readers.numbers import read_numbers
from deepspat_cli.readers.options import Data
from deepspat_cli.readers.rasters import NO_RASTERS, Rasters
from deepspat_cli.readers.reprojection import in_crs_of
from deepspat_cli.readers.rows import RowReader, Table
from deepspat_cli.readers.source import Source

BYTES_PER_TIMED_ROW = 200
"""For a target at one of the times that are supplied, with its results."""
YEAR = re.compile(r"\d{4}")


class Supplied(NamedTuple):
    """Values for rows that have none. The rows are repeated for each."""

    times: Sequence[str] = ()
    replicates: Sequence[str] = ()
    covariates: Mapping[str, Sequence[str]] = {}
    levels: Sequence[str] = ()
    """Of the third coordinate."""
    defaults: Mapping[str, Sequence[str]] = {}
    """For the time or a factor, where neither the rows nor the options above give any values."""


NOTHING = Supplied()


def read_targets(
    path: Path | str,
    options: Data,
    encoding: Encoding,
    *,
    coords_only: bool = False,
    supplied: Supplied = NOTHING,
    stacked: Sequence[Path] = (),
    strip: range | None = None,
    numbers: Sequence[str] = (),
) -> Table:
    """Every row of a file, once for each of the `supplied` values.

    Covariates that it lacks come from the `stacked` rasters, or else from `options.rasters`. Of a
    raster, any `strip` has the only rows that are read.
    Those of the columns `numbers` that the file has are numbers in the table's frame.
    Of `options.select`, only the NetCDF dimensions that have no role in the model are picked.
    """
    sites = [encoding.coords] if coords_only else options.site_columns
    required = [name for names in sites for name in names]
    roles = [name for name in (options.time, encoding.replicate) if name]
    select = {key: v for key, v in options.select.items() if key not in (*required, *roles)}
    rasters = Rasters(options, stacked)
    optional, obtainable = [], []
    if not coords_only:
        optional = [*roles, *encoding.error_sd, *supplied.covariates, *_effort(encoding)]
        optional += supplied.defaults
        covariates = [name for name in encoding.all_covariates if name not in optional]
        obtainable = covariates if rasters.are_given else []
        required += [name for name in covariates if name not in obtainable]
        optional += [name for name in encoding.groups if name not in (*required, *optional)]
    if supplied.levels and (vertical := _vertical(encoding)):
        required, optional = [name for name in required if name != vertical], [*optional, vertical]
    request = request_for(
        Path(path),
        options,
        required,
        [*optional, *numbers],
        select=select,
        fitted=encoding,
        obtainable=obtainable,
    )
    source = with_fitted_labels(read_source(replace(request, strip=strip), options), encoding)
    encoding, source = in_crs_of(encoding, source, request.path)
    if read := {name: read_numbers(source, name) for name in numbers if name in source.frame}:
        source = replace(source, frame=source.frame.assign(**read))
    table = _table(source, sites, encoding, coords_only, supplied, rasters)
    if set(table.rasters) - set(stacked):
        _warn_of_unused_bands(source, [name for name in obtainable if name not in required])
    return table


def _warn_of_unused_bands(source: Source, covariates: list[str]) -> None:
    """A raster such as elev_2050.tif may have been meant to replace one of `data.rasters`."""
    is_raster = source.reference and source.reference.transform
    if is_raster and not any(name in source.frame for name in covariates):
        log.warning(
            f"{source.name} gives only its grid, as it has none of {', '.join(covariates)}; if its "
            "values should be used, give the file or its band the covariate's name"
        )


def grid_targets(
    shape: Sequence[int],
    sites: Array,
    encoding: Encoding,
    *,
    coords_only: bool = False,
    supplied: Supplied = NOTHING,
    corners: Array | None = None,
    rasters: Rasters = NO_RASTERS,
) -> Table:
    """A grid of `shape` (NX[, NY[, NZ]]) over the box of `sites` [S, D], in the user's units.

    Any `corners` [2, D], in those units, are the box instead.
    """
    names = encoding.coords[:2] if supplied.levels else encoding.coords
    if len(shape) != len(names) or min(shape) < 1:
        raise InputError(
            f"--grid needs a positive number of points for each of {', '.join(names)}"
            + ", or for the first two beside --level" * (len(names) == 3 and not coords_only)
        )
    check_size(math.prod(map(int, shape)), "the grid", "ask for fewer points")
    if not (coords_only or rasters.are_given):
        _require_covariates(encoding, supplied, "a grid has")
    spans = (_corners(sites, encoding, shape) if corners is None else corners).T
    axes = {
        name: Axis((name,), np.linspace(low, high, count), {"axis": letter})
        for name, (low, high), count, letter in zip(names, spans, shape, "XYZ", strict=False)
    }
    grid = Grid({name: len(axes[name].values) for name in reversed(names)}, axes)
    columns = {name: grid.spread(axis.dims, axis.values) for name, axis in axes.items()}
    source = _source_of("the grid", columns, encoding, grid)
    return _table(source, [encoding.coords], encoding, coords_only, supplied, rasters)


def _corners(sites: Array, encoding: Encoding, shape: Sequence[int]) -> Array:
    points = to_user_coords(sites, encoding)
    corners = np.array([points.min(axis=0), points.max(axis=0)])
    if encoding.projection:
        corners[:, 0] = longitude_span(points[:, 0], encoding.sphere)
    if encoding.sphere:
        west, east = corners[:, 0]
        least = encoding.least_longitude
        if least <= west and east <= least + 360:
            corners[:, 0] = _within(west, east, shape[0], (least, least + 360))
        corners[:, 1] = _within(corners[0, 1], corners[1, 1], shape[1], (-90, 90))
    return corners


def _within(low: float, high: float, count: int, limits: tuple[float, float]) -> Array:
    """The first and last of `count` points from `low` to `high`, drawn in if their cells would
    pass the `limits`: such cells would overlap at the date line, or reach over a pole."""
    half_a_cell = (high - low) / max(count - 1, 1) / 2
    edges = np.clip([low - half_a_cell, high + half_a_cell], *limits)
    return edges + np.array([1, -1]) * np.ptp(edges) / count / 2


def point_targets(
    points: Array, encoding: Encoding, supplied: Supplied, rasters: Rasters = NO_RASTERS
) -> Table:
    """At `points` [N, 2] in the user's units, once for each of the `supplied` values."""
    if not rasters.are_given:
        _require_covariates(encoding, supplied, "polygons have")
    source = _source_of("--areas", dict(zip(encoding.coords, points.T, strict=False)), encoding)
    return _table(source, [encoding.coords], encoding, False, supplied, rasters)


def with_sampled_covariates(table: Table, encoding: Encoding, rasters: Rasters) -> Table:
    """The rows of a `table` that has only places and times, with the covariates of `encoding`."""
    source = _source_of("the simulation", dict(table.frame), encoding, table.grid)
    sampled = _table(source, [encoding.coords], encoding, False, NOTHING, rasters)
    return sampled.keeping(table.kept[sampled.kept], "outside the mask")


def with_supplied_covariates(table: Table, supplied: Supplied) -> Table:
    """The rows of `table`, once for each of the `supplied` values in place of their own."""
    encoding = table.data.encoding
    replaced = [name for name in supplied.covariates if name not in encoding.coords]
    columns = dict(table.frame.drop(columns=replaced, errors="ignore"))
    source = _source_of("the table of sites", columns, encoding)
    return _table(source, [encoding.coords], encoding, False, supplied, NO_RASTERS)


def _source_of(
    name: str, columns: dict[str, Array], encoding: Encoding, grid: Grid | None = None
) -> Source:
    options = Data.model_construct(path=Path(), coords=encoding.coords, response=encoding.responses)
    return Source(name, pd.DataFrame(columns, copy=False), grid=grid, options=options)


def _require_covariates(encoding: Encoding, supplied: Supplied, subject: str) -> None:
    time = encoding.time and encoding.time.column
    known = (*encoding.coords, time, encoding.replicate, *supplied.covariates, *supplied.defaults)
    if unknown := [name for name in encoding.all_covariates if name not in known]:
        raise InputError(
            f"{subject} no values of {', '.join(unknown)}, which the model needs; "
            "give a table or rasters that have them, with --at, "
            f"or one value for all, with --covariate {unknown[0]}=VALUE"
        )


def _effort(encoding: Encoding) -> list[str]:
    """Rows that lack the column have one trial, or one unit of exposure."""
    return [encoding.effort.column] if encoding.effort else []


def _table(
    source: Source,
    sites: list[list[str]],
    encoding: Encoding,
    coords_only: bool,
    supplied: Supplied,
    rasters: Rasters,
) -> Table:
    source = _with_levels(source, encoding, supplied.levels)
    supplied, defaulted = _with_defaults(supplied, source, encoding)
    if not coords_only:
        for name, values in supplied.covariates.items():
            source = _with_covariate(source, encoding, name, values)
        source = _with_times(source, encoding, supplied.times)
        source = _with_replicates(source, encoding, supplied.replicates)
    rows = RowReader(source)
    for names in sites:
        rows.read_sites(names, encoding.projection is not None)
    if not coords_only:
        if encoding.time:
            rows.read_time(encoding.time.column, encoding)
        if encoding.replicate:
            rows.read_replicate(encoding.replicate)
        read_covariates(rows, encoding.all_covariates, rasters, encoding)
        numbers = {name: c for name, c in rows.covariates.items() if isinstance(c, np.ndarray)}
        warn_of_codes(source, numbers)
        if encoding.error_sd and all(name in source.frame for name in encoding.error_sd):
            rows.read_errors(encoding.error_sd)
        if encoding.effort and encoding.effort.column in source.frame:
            rows.read_effort(encoding.effort)
        rows.read_groups(encoding.groups, are_needed=False)
    rows.finish()
    _warn_of_new_levels(rows, encoding)
    return replace(rows.table(encoding), defaulted=defaulted)


def _with_defaults(
    supplied: Supplied, source: Source, encoding: Encoding
) -> tuple[Supplied, list[str]]:
    """With those of its `defaults` that are needed among its values, and their names."""
    time = encoding.time.column if encoding.time else ""
    known = [*source.frame, *supplied.covariates, *([time] if supplied.times else [])]
    needed = {name: values for name, values in supplied.defaults.items() if name not in known}
    factors = {name: values for name, values in needed.items() if name != time}
    times = needed.get(time, supplied.times)
    return supplied._replace(times=times, covariates={**supplied.covariates, **factors}), [*needed]


def _warn_of_new_levels(rows: RowReader, encoding: Encoding) -> None:
    """A new label may be a slip. A simulation from a spec has no fitted ones."""
    for name, column in rows.groups.items():
        fitted = set(encoding.groups[name])
        if fitted and (new := [level for level in column.used() if level not in fitted]):
            log.warning(
                f"{rows.source.name}: '{name}' has {counted(len(new), 'new level')} "
                f"({', '.join(new[:10])}{', ...' * (len(new) > 10)}). Such rows get the mean and "
                "the variance of the whole population of levels."
            )


def _vertical(encoding: Encoding) -> str | None:
    return encoding.coords[2] if len(encoding.coords) == 3 else None


def _with_levels(source: Source, encoding: Encoding, levels: Sequence[str]) -> Source:
    if not levels:
        return source
    if (name := _vertical(encoding)) is None:
        raise InputError("the model has no third coordinate; leave out --level")
    _lacks(source, name, "--level", levels)
    numbers = _numbers(_option_source("--level", name, levels, source.options), name)
    return _crossed(source, name, numbers, numbers, {"axis": "Z"})


def _with_covariate(source: Source, encoding: Encoding, name: str, values: Sequence[str]) -> Source:
    if name not in (known := [*encoding.all_covariates, *_effort(encoding), *encoding.groups]):
        cure = suggest(name, known) if known else "leave it out"
        raise InputError(f"--covariate: the model has no covariate '{name}'; {cure}")
    if not _lacks(source, name, f"--covariate {name}", values):
        return source
    given = _option_source("--covariate", name, values, source.options)
    if levels := encoding.levels.get(name):
        cells = np.array([label(value) for value in values], dtype=object)
        given.refuse(name, ~np.isin(cells, levels), f"{not_fitted(levels)}; give one of those")
    elif name in encoding.groups and name not in encoding.all_covariates:
        cells = np.array([label(value) for value in values], dtype=object)
    else:
        cells = _numbers(given, name)
    return _crossed(source, name, cells, cells, {})


def _with_times(source: Source, encoding: Encoding, times: Sequence[str]) -> Source:
    axis = encoding.time
    if not _lacks(source, axis.column if axis else None, "--time", times) or axis is None:
        return source
    if not times:
        raise InputError(
            f"{source.name} has no column '{axis.column}', and the model depends on time; "
            "give the times with --time"
        )
    check_size(
        len(source.frame) * len(times),
        f"{source.name}, at each of the {len(times):,} times of --time,",
        "that is too large for memory, so ask for fewer times or fewer targets",
        BYTES_PER_TIMED_ROW,
    )
    if axis.origin is None:
        numbers = read_times(times, axis, source.options)
        return _crossed(source, axis.column, numbers, numbers, {})
    dates = _dates(times, axis, source.options)
    days, attrs = calendars.to_days(dates, axis), calendars.time_attributes(axis)
    return _crossed(source, axis.column, calendars.to_iso(dates), days, attrs)


def read_times(times: Sequence[str], axis: TimeAxis, options: Data) -> Array:
    """Values of --time, as `Dataset.time` has them."""
    if axis.origin is None:
        return _numbers(_option_source("--time", axis.column, times, options), axis.column)
    return calendars.to_days(_dates(times, axis, options), axis)


def _dates(times: Sequence[str], axis: TimeAxis, options: Data) -> Array:
    for year in (text for text in times if YEAR.fullmatch(text) and not options.date_format):
        raise InputError(
            f"--time {year} is a year, and the data's times are dates; write --time {year}..{year} "
            f"for all of that year's times, or one date, such as {year}-01-31"
        )
    given = _option_source("--time", axis.column, times, options)
    column = read_dates(given, axis.column, axis.calendar)
    given.refuse(axis.column, column.codes < 0, "is not a date")
    return column.dates[column.codes]


def _with_replicates(source: Source, encoding: Encoding, replicates: Sequence[str]) -> Source:
    name = encoding.replicate
    if not _lacks(source, name, "--replicate", replicates) or name is None:
        return source
    texts = listed(replicates, encoding.replicates) or encoding.replicates
    whole = all(text.isdecimal() and len(text) < 18 and str(int(text)) == text for text in texts)
    labels = np.array([int(text) for text in texts]) if whole else np.array(texts, dtype=object)
    return _crossed(source, name, labels, labels, {})


def _lacks(source: Source, column: str | None, option: str, values: Sequence[str]) -> bool:
    """Whether the model has a `column` that the rows lack. If not, `option` must have no values."""
    if column is not None and column not in source.frame:
        if len(set(values)) < len(values):
            raise InputError(f"{option} gives a value twice; give each once")
        return True
    if len(values):
        reason = f"{source.name} has its own column '{column}'"
        reason = reason if column else f"the model has no data.{option.lstrip('-')}"
        raise InputError(f"{reason}; leave out {option}")
    return False


def _option_source(option: str, column: str, values: Sequence[str], options: Data) -> Source:
    frame = pd.DataFrame({column: [str(value) for value in values]})
    return Source(option, frame, lambda row: f"value {row + 1}", decimal=".", options=options)


def _numbers(given: Source, column: str) -> Array:
    """Whole ones, if they all are."""
    numbers = read_numbers(given, column)
    given.refuse(column, np.isnan(numbers), "is not a number")
    return numbers.astype(int) if ((numbers % 1 == 0) & (abs(numbers) < 2**53)).all() else numbers


def _crossed(
    source: Source, name: str, cells: Array, stored: Array, attrs: dict[str, Any]
) -> Source:
    """One block of the rows for each of `cells`, which a NetCDF axis holds as `stored`."""
    rows = len(source.frame)
    check_size(rows * len(cells), f"{source.name}, for every {name},", "ask for fewer")
    crossed = source.repeated(len(cells))
    crossed.frame[name] = pd.Series(cells).repeat(rows).reset_index(drop=True)
    return replace(crossed, grid=source.grid and source.grid.stacked(name, stored, attrs))

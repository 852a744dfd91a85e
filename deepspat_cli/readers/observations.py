"""Rows with responses: the training data, which set the encoding, and held-out data."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from deepspat_cli.data.dataset import Array, Encoding, TimeAxis
from deepspat_cli.errors import InputError, log
from deepspat_cli.options import suggest
from deepspat_cli.readers import geography
from deepspat_cli.readers.classes import with_fitted_labels
from deepspat_cli.readers.covariates import read_covariates
from deepspat_cli.readers.dates import Dates
from deepspat_cli.readers.files import read_files, read_source, request_for, training_files
from deepspat_cli.readers.labels import LabelColumn, look_alike
from deepspat_cli.readers.missing_codes import warn_of_codes, warn_of_unused_keys
from deepspat_cli.readers.numbers import extent, read_numbers
from deepspat_cli.readers.options import Data
from deepspat_cli.readers.rasters import Rasters
from deepspat_cli.readers.reprojection import in_crs_of, training_crs
from deepspat_cli.readers.responses import Response, melt, read_response
from deepspat_cli.readers.rows import RowReader, Table
from deepspat_cli.readers.selection import selected
from deepspat_cli.readers.source import Source
from deepspat_cli.readers.years import add_years, years_among

MAX_LEVELS = 200
"""Each level is a column of the trend. A factor with more is most likely an identifier."""
FIRST_ROWS = 1000
"""Nearly every column varies within these, which spares a pass over the rest."""


def read_training(
    options: Data,
    variance_covariates: Sequence[str] = (),
    also: Sequence[str] = (),
    space: geography.SpaceChoice = geography.OPEN,
) -> Table:
    """The columns in `also` are required too, and are left as they are in the frame."""
    covariates = list(dict.fromkeys([*options.covariates, *variance_covariates]))
    for name in options.factors:
        if name not in covariates:
            raise InputError(
                f"data.factors: '{name}' is not a covariate; add it to data.covariates"
            )
    rows, names = _read(training_files(options), options, covariates, None, also)
    encoding = names.model_copy(update={"variance_covariates": list(variance_covariates)})
    return rows.table(_learn(rows, encoding, space))


def read_test(
    path: Path | str, options: Data, encoding: Encoding, *, also: Sequence[str] = ()
) -> Table:
    """Held-out rows, encoded as the training rows were.

    The columns in `also` are required too, and the frame has them as numbers.
    """
    rows, _ = _read([Path(path)], options, encoding.all_covariates, encoding, also)
    table = rows.table(encoding)
    for name in also:
        numbers = np.full(len(table.frame), np.nan)
        numbers[table.kept] = read_numbers(rows.source, name)[rows.kept]
        table.frame[name] = numbers
    return table


def read_given(path: Path, options: Data, encoding: Encoding, wanted: Sequence[str]) -> Table:
    """Further observations: of the `wanted` responses or, with none named, of any that it has."""
    names = encoding.responses
    for name in wanted:
        if name not in names:
            raise InputError(f"--given-response: the run has no '{name}'; {suggest(name, names)}")
    roles = (*options.coords, options.time, options.replicate)  # new rows may be anywhere in these
    select = {name: choice for name, choice in options.select.items() if name not in roles}
    options = options.model_copy(update={"select": select})
    if len(names) == 1:
        return read_test(path, options, encoding)
    wanted = wanted or responses_in(path, options, encoding)
    if not (present := [p for p, name in enumerate(names) if name in wanted]):
        raise InputError(f"{path} has none of {', '.join(names)}; --given needs observations")

    def some(columns: list[str]) -> list[str]:
        return [columns[p] for p in present] if columns else []

    def of_all(columns: Array, blank: float) -> Array:
        filled = np.full((len(columns), len(names)), blank, columns.dtype)
        filled[:, present] = columns
        return filled

    keys = {"response": some(names), "error_sd": some(options.error_columns) or None}
    table = read_test(path, options.model_copy(update=keys), encoding)
    data = table.data
    data = replace(
        data,
        values=of_all(data.values, np.nan),
        censoring=None if data.censoring is None else of_all(data.censoring, 0),
        error_sd=None if data.error_sd is None else of_all(data.error_sd, 0),
    )
    return replace(table, data=data)


def responses_in(path: Path, options: Data, encoding: Encoding) -> list[str]:
    """Those of the run's responses for which the file has a column."""
    request = request_for(path, options, options.coords, encoding.responses, fitted=encoding)
    columns = read_source(request, options).frame
    return [name for name in encoding.responses if name in columns]


def _read(
    files: list[Path],
    options: Data,
    covariates: list[str],
    fitted: Encoding | None,
    also: Sequence[str],
) -> tuple[RowReader, Encoding]:
    """The files' rows, and the names of the columns in each role."""
    wide = options.layout == "wide"
    required = [name for names in options.site_columns for name in names]
    required += [] if wide else [*options.responses, *filter(None, [options.replicate])]
    years = years_among(covariates, options)
    obtainable = covariates if options.rasters else years
    required += [name for name in covariates if name not in obtainable]
    required += [*options.error_columns, *filter(None, [options.time]), *also]
    required += [options.effort.column] if options.effort else []
    groups = options.group_columns
    required += [] if fitted else [name for name in groups if name not in required]
    optional = [name for name in groups if name not in required]
    pattern = options.responses[0] if wide else None
    request = request_for(
        files[0],
        options,
        required,
        optional,
        pattern,
        options.select,
        fitted,
        len(files) > 1,
        obtainable,
    )
    source = read_files(files, request, options)
    if fitted:
        _, source = in_crs_of(fitted, with_fitted_labels(source, fitted), request.path)
    else:
        warn_of_unused_keys(source)
    responses, replicate = options.responses, options.replicate
    if wide:
        source, response, replicate, (values, censoring) = melt(source, request)
        responses = [response]
    chosen = _selection(source)
    rows = RowReader(source, chosen)
    if wide:
        rows.take_responses([Response(values[chosen], censoring[chosen])])
    else:
        rows.take_responses([read_response(rows.source, name) for name in responses])
    for names in options.site_columns:
        rows.read_sites(names, options.geographic)
    if options.time:
        rows.read_time(options.time, fitted)
    if replicate:
        rows.read_replicate(replicate)
    add_years(rows, years, Rasters(options))
    read_covariates(rows, covariates, Rasters(options), fitted)
    rows.read_groups(groups, are_needed=fitted is None)
    if options.error_columns:
        rows.read_errors(options.error_columns)
    if options.effort:
        rows.read_effort(options.effort)
    rows.finish()
    numbers = _numeric_columns(rows, responses)
    rows.codes = warn_of_codes(source, _measurements(rows, responses, numbers))
    if fitted is None:
        _check_variation(rows, responses, numbers)
    units, used = rows.source.units, (*required, *obtainable, *responses)
    return rows, Encoding(
        coords=options.coords,
        responses=responses,
        covariates=options.covariates,
        replicate=replicate,
        error_sd=options.error_columns,
        effort=options.effort,
        groups={name: [] for name in groups},
        units={name: units[name] for name in used if name in units},
    )


def _selection(source: Source) -> Array:
    chosen = np.ones(len(source.frame), dtype=bool)
    for name, wanted in source.options.select.items():
        if name in source.frame:
            chosen &= selected(source, name, wanted)
    return chosen


def _numeric_columns(rows: RowReader, responses: list[str]) -> dict[str, Array]:
    """The kept values of the responses, coordinates and numeric covariates."""
    columns = {name: c for name, c in rows.covariates.items() if not isinstance(c, LabelColumn)}
    for names, points in zip(rows.source.options.site_columns, rows.sites, strict=True):
        columns.update(zip(names, points.T, strict=True))
    if rows.values is not None:
        columns.update(zip(responses, rows.values.T, strict=True))
    return columns


def _measurements(
    rows: RowReader, responses: list[str], numbers: dict[str, Array]
) -> dict[str, Array]:
    """The columns in which a code for missing could hide, by their names in the spec."""
    options = rows.source.options
    columns = {name: values for name, values in numbers.items() if name not in responses}
    for index, (name, in_spec) in enumerate(zip(responses, options.responses, strict=True)):
        # A limit such as >9999 is no code.
        measured = slice(None) if rows.censoring is None else rows.censoring[:, index] == 0
        columns[in_spec] = numbers[name][measured]
    if rows.error_sd is not None:
        columns.update(zip(options.error_columns, rows.error_sd.T, strict=True))
    if options.effort and rows.effort is not None:
        columns[options.effort.column] = rows.effort
    if options.time and isinstance(rows.time, np.ndarray):
        columns[options.time] = rows.time
    return columns


def _varies(values: Array) -> bool:
    low, high = extent(values)
    return low < high


def _check_variation(rows: RowReader, responses: list[str], columns: dict[str, Array]) -> None:
    def require_variation(name: str, values: Array, cure: str) -> None:
        if not (_varies(values[:FIRST_ROWS]) or _varies(values)):
            fault = "has no value in any" if np.isnan(values).all() else "is constant in every"
            raise InputError(f"{rows.source.name}: column '{name}' {fault} usable row; {cure}")

    if rows.kept.sum() == 1:
        raise InputError(f"{rows.source.name} has only one usable row, which is too few to fit")
    for name in responses:
        if not columns[name].any():
            raise InputError(
                f"{rows.source.name}: column '{name}' is constant in every usable row, where it "
                "is zero, so there is nothing to map; check data.response and data.select"
            )
        require_variation(name, columns[name], "a response must vary, so check data.response")
    ends = rows.source.options.site_columns
    for name, *names in zip(rows.source.options.coords, *ends, strict=True):
        values = np.concatenate([columns[end] for end in names]) if names[1:] else columns[name]
        require_variation(name, values, "remove it from data.coords, or give data of several sites")
    if rows.time is not None:
        times = rows.time.codes.astype(float) if isinstance(rows.time, Dates) else rows.time
        require_variation(str(rows.source.options.time), times, "remove data.time")


def _learn(rows: RowReader, encoding: Encoding, space: geography.SpaceChoice) -> Encoding:
    source, options = rows.source, rows.source.options
    levels = {n: c.used() for n, c in rows.covariates.items() if isinstance(c, LabelColumn)}
    for name, used in levels.items():
        if not 1 < len(used) <= MAX_LEVELS:
            raise InputError(
                f"{source.name}: column '{name}' is a factor, which needs 2 to {MAX_LEVELS} levels "
                f"and has {len(used):,}; remove it from the covariates"
            )
    for name, used in (levels | {n: c.used() for n, c in rows.groups.items()}).items():
        if alike := look_alike(used):
            log.warning(
                f"{source.name}: column '{name}' has both {alike[0]!r} and {alike[1]!r}, which "
                "are fitted as two levels; if they are one, spell them alike"
            )
    time = TimeAxis(column=options.time) if options.time else None
    if time and isinstance(rows.time, Dates):
        time = rows.time.axis(time.column)
    encoding = encoding.model_copy(
        update={"levels": levels, "time": time, "crs": training_crs(source)}
    )
    if options.layout == "wide" and rows.replicate:
        present = set(rows.replicate.used())
        in_file_order = [name for name in rows.replicate.names if name in present]
        encoding = encoding.model_copy(update={"replicates": in_file_order})
    points = rows.sites[0] if len(rows.sites) == 1 else np.concatenate(rows.sites)
    return geography.placed(encoding, points, space, options.geographic, source.name)

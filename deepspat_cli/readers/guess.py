"""A `data` section for a file that has no spec yet."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from deepspat_cli.data.crs import is_longitude_latitude
from deepspat_cli.data.dataset import Array
from deepspat_cli.errors import InputError
from deepspat_cli.io.formats import is_netcdf
from deepspat_cli.io.numerals import cleaned
from deepspat_cli.io.request import Request
from deepspat_cli.readers import names, roles
from deepspat_cli.readers.angles import NO_AXIS, parse_angles
from deepspat_cli.readers.dates import (
    CELLS_TRIED,
    holds_dates,
    resembles_dates,
    resembles_serial_dates,
)
from deepspat_cli.readers.files import read_files, request_for, training_files
from deepspat_cli.readers.guess_netcdf import guess_netcdf
from deepspat_cli.readers.labels import is_factor
from deepspat_cli.readers.missing_codes import likely_codes, with_codes
from deepspat_cli.readers.numbers import extent, has_angles
from deepspat_cli.readers.options import Codes, Data
from deepspat_cli.readers.responses import has_limits, holds_truths, read_response
from deepspat_cli.readers.roles import Guess
from deepspat_cli.readers.source import Source

SAMPLE_ROWS = 10_000
"""Enough to tell what a column holds, without parsing every cell of a large file."""
COUNTER_FROM = 20
"""Rows. Fewer measurements than this may rise in steps of one by chance."""

LEVELS = 1.5
"""The fewest depths at a place, on average. A station that was once moved is no profile."""
HOLDOUTS = ("rows", "sites", "replicates", "places")
"""The values of `validation.by` that name no column."""


def guess_data(path: Path | list[Path]) -> Guess:
    """`path` is as `data.path` has it."""
    no_roles = Data.model_construct(path=path, coords=[], response=[])
    files = training_files(no_roles)
    if is_netcdf(files[0]):
        guess = guess_netcdf(files[0], is_part=len(files) > 1)
        return guess._replace(options=guess.options.model_copy(update={"path": path}))
    return _from_table(read_files(files, request_for(files[0], no_roles), no_roles), files[0])


def _from_table(source: Source, first_file: Path) -> Guess:
    frame = source.frame
    sample = source.only(np.arange(len(frame)) % (len(frame) // SAMPLE_ROWS + 1) == 0)
    varying = [name for name in frame if _varies(frame[name])]
    kinds = {name: _kind(sample, name) for name in varying}
    angles = _angles(sample, varying)
    kinds |= dict.fromkeys(angles, "numbers")
    serial = [name for name in varying if _holds_serial_dates(sample, name)]
    kinds |= dict.fromkeys(serial, "dates")
    numbers = _with_presence(source, kinds)
    numbers = [name for name in numbers if not _holds_row_names(frame[name], numbers)]
    if len(numbers) < 2:
        raise InputError(
            f"{source.name} needs at least two columns of numbers that vary, a coordinate and a "
            f"response; it has {', '.join(numbers) or 'none'}"
        )

    censored = [name for name in numbers if has_limits(source, name)]
    reference = source.reference
    pairs = [] if reference else roles.paired(numbers)
    counters = [name for name in numbers if _counts_rows(frame[name])]
    if reference:
        coords = list(reference.columns)
    else:
        coords = pairs or angles or _coordinates(numbers, censored, counters)
    placing = [f"{name}_{end}" for end in (1, 2) for name in pairs] or coords
    section: dict[str, Any] = {"coords": coords, "layout": "pairs" if pairs else "long"}
    crs = reference.crs if reference else None
    in_degrees = coords == angles or _are_degrees(source, placing[:2])
    section["geographic"] = is_longitude_latitude(crs) if crs else in_degrees
    doubts = {} if reference or pairs or angles else _coordinate_doubt(coords, numbers)
    if len(source.tables) > 1:
        section["sheet"] = source.tables[0]
        doubts["sheet"] = f"the file also has {', '.join(map(repr, source.tables[1:]))}"
    if not pairs:
        section |= _telling_rows_apart(frame, coords, {n: kinds[n] for n in varying})
    if section.get("time") in serial:
        section["date_format"] = "excel"
        doubts["date_format"] = f"the numbers in {section['time']!r} look like Excel's dates"
    taken = (*placing, *section["coords"], section.get("time"), section.get("replicate"))
    free = [name for name in numbers if name not in taken]
    candidates = roles.measured(free, counters)
    if not candidates:
        raise InputError(
            f"{source.name} has no column of numbers left to be the response: "
            f"{', '.join(numbers)} place or label its rows; add a column of measurements"
        )

    if not pairs and (pattern := roles.wide_pattern(candidates, list(frame))):
        section |= {"response": pattern, "layout": "wide", "replicate": None}
        responses = Request(first_file, placing, pattern=pattern).matching(list(frame))
    else:
        responses = [roles.response(candidates, censored)]
        section["response"] = responses[0]
        doubts |= roles.response_doubt(responses[0], candidates)
    section["missing"] = _missing(source, section["response"], responses, placing)
    kinds |= dict.fromkeys(censored, "numbers, some censored")
    others = [name for name in frame if name not in (*taken, *responses)]
    options = Data(path=source.options.path, **section)
    return Guess(
        options,
        {name: kinds.get(name, "no values that vary") for name in others},
        doubts,
        _held_out_by(frame, options, [name for name in others if name in varying]),
        lacks_crs=crs is None and not options.geographic,
    )


def _with_presence(source: Source, kinds: dict[str, str]) -> list[str]:
    """The columns of numbers, and one of true and false if that is likely to be the response."""
    numbers = [name for name, kind in kinds.items() if kind == "numbers"]
    flags = [name for name, kind in kinds.items() if kind == "text" and holds_truths(source, name)]
    if named := names.PRESENCE.shortest(flags):
        return [*numbers[:2], named, *numbers[2:]]
    return numbers + flags[:1] if set(numbers) == set(roles.plane(numbers)) else numbers


def _kind(source: Source, name: str) -> str:
    if holds_dates(source, name) and resembles_dates(source, name):
        return "dates"
    return "text" if is_factor(source, name) else "numbers"


def _holds_serial_dates(source: Source, name: str) -> bool:
    if name in names.DATE and source.frame[name].dtype.kind in "iuf":
        with contextlib.suppress(InputError):
            return resembles_serial_dates(source, name)
    return False


def _varies(column: pd.Series) -> bool:
    try:
        return column[:SAMPLE_ROWS].nunique() > 1 or column.nunique() > 1
    except TypeError:  # lists or records, as Parquet can hold
        return False


def _counts_rows(column: pd.Series) -> bool:
    """Whether it only numbers the rows, whatever it is called."""
    if column.dtype.kind not in "iu" or len(column) < COUNTER_FROM or column.name in names.RESPONSE:
        return False
    return bool((np.diff(column.to_numpy(float, na_value=np.nan)) == 1).all())


def _holds_row_names(column: pd.Series, numbers: list[str]) -> bool:
    """Whether it is R's, in rising whole numbers, and no other of the `numbers` is its partner."""
    name = str(column.name)
    if name not in names.UNNAMED or column.dtype.kind not in "iu":
        return False
    others = [other for other in numbers if other != name]
    is_spare = roles.placing(numbers) - {name} <= roles.placing(others)
    rises = column.is_monotonic_increasing and column.is_unique
    return bool(roles.plane(others)) and is_spare and rises


def _angles(source: Source, columns: list[str]) -> list[str]:
    """A longitude and a latitude that are written as angles, known by hemispheres or by names."""
    axes = {}
    for name in columns:
        if source.frame[name].dtype.kind == "O":
            text = cleaned(source.frame[name]).drop_null()[:CELLS_TRIED]
            degrees, marks = parse_angles(text, packed=name in roles.placing(columns))
            if np.isfinite(degrees).sum() > len(text) / 2 and has_angles(source, name):
                # Labels such as S1 and S2 read as whole degrees.
                axes[name] = marks[degrees % 1 > 0].max(initial=NO_AXIS)
    numbers = [name for name in columns if source.frame[name].dtype.kind in "iuf"]
    if any(name in names.LONGITUDE for name in roles.plane(numbers)):
        return []
    marked = [next((name for name in axes if axes[name] == axis), "") for axis in (0, 1)]
    return marked if all(marked) else roles.plane(list(axes))


def _coordinates(numbers: list[str], censored: list[str], counters: list[str]) -> list[str]:
    """Those with the names of coordinates, or else the first, leaving one to be the response."""
    plain = [name for name in numbers if not roles.is_ancillary(name)]
    plain = plain if len(plain) > 1 else numbers
    coords = roles.plane(numbers)
    others = {*numbers} - {*coords, *names.IDENTIFIER.among(numbers)}
    if coords and (others or coords[0] in names.LONGITUDE):  # else y is a function of x
        return coords
    if len(measured := [name for name in plain if name not in counters]) > 2:
        plain = measured
    uncensored = [name for name in plain if name not in censored] or plain
    return uncensored[: min(2, len(plain) - 1)]


def _coordinate_doubt(coords: list[str], numbers: list[str]) -> dict[str, str]:
    if coords != roles.plane(numbers):
        return {"coords": "they are the first columns of numbers, and no name says more"}
    if minutes := names.MINUTES.among(names.LATITUDE.among(numbers)):
        return {"coords": f"{minutes[0]!r} may hold minutes, which must be added to the degrees"}
    return {}


def _missing(source: Source, response: str, columns: list[str], coords: list[str]) -> Codes:
    """The codes in the `columns` of the response, which in the wide layout are several."""
    values = {name: _measured(source, name) for name in coords}
    values[response] = np.concatenate([_measured(source, name) for name in columns])
    codes = {name: likely_codes(column) for name, column in values.items()}
    return with_codes(source.options, codes, values)


def _measured(source: Source, name: str) -> Array:
    """A column's numbers but for limits, or none if it has a fault, which a fit will report."""
    with contextlib.suppress(InputError):
        return read_response(source, name).measured()
    return np.empty(0)


def _are_degrees(source: Source, plane: list[str]) -> bool:
    if len(plane) < 2 or not (plane[0] in names.LONGITUDE and plane[1] in names.LATITUDE):
        return False
    longitude, latitude = (extent(np.abs(_measured(source, name)))[1] for name in plane)
    return not (longitude > 360 or latitude > 90)


def _telling_rows_apart(
    frame: pd.DataFrame, coords: list[str], kinds: dict[str, str]
) -> dict[str, Any]:
    """The keys `coords`, `time` and `replicate`, given what each column that varies holds."""
    if not frame.duplicated(coords).any():
        return {}
    free = [name for name in kinds if name not in coords]
    dates = [name for name in free if kinds[name] == "dates"]
    dated = next(iter(names.OBSERVED_ON.among(dates) or dates), None)
    time = dated or names.TIME.shortest(free)
    replicate = names.REPLICATE.shortest(name for name in free if name != dated)
    numbers = [name for name in free if kinds[name] == "numbers" and name not in (time, replicate)]
    if len(coords) == 2:
        keys = [*coords, *filter(None, [time, replicate])]
        coords = [*coords, *filter(None, [_vertical(frame, keys, numbers)])]
    if not frame.duplicated(coords).any():
        return {"coords": coords}
    return {"coords": coords, "time": time, "replicate": replicate}


def _held_out_by(frame: pd.DataFrame, options: Data, others: list[str]) -> str | None:
    """What to hold out so that no row is predicted from the rest of its own site or profile."""
    if len(options.coords) == 3:
        return _profile(frame, options.coords[:2], others) or "places"
    return "sites" if options.time or options.replicate or options.layout == "wide" else None


def _vertical(frame: pd.DataFrame, keys: list[str], numbers: list[str]) -> str | None:
    """The one of `numbers` that sounds like a depth, and varies where `keys` do not.

    `z` is one if its values recur, as levels do and measurements do not.
    """
    if len(numbers) < 2:  # the one column is the response
        return None
    depths = sorted(names.VERTICAL.among(numbers), key=len)
    depths += [n for n in numbers if n.lower() == "z" and frame[n].nunique() <= len(frame) / 4]
    groups = _count(frame, keys)
    return next((name for name in depths if _count(frame, [*keys, name]) >= LEVELS * groups), None)


def _profile(frame: pd.DataFrame, plane: list[str], columns: list[str]) -> str | None:
    """A column with one label for each place, and for the most part another at the next."""
    places = _count(frame, plane)
    for name in names.PROFILE.among(columns):
        if name not in HOLDOUTS and frame[name].notna().all():
            is_constant = _count(frame, [*plane, name]) == places
            if is_constant and frame[name].nunique() > places / 2:
                return name
    return None


def _count(frame: pd.DataFrame, names: list[str]) -> int:
    """Of the distinct rows of these columns."""
    return int((~frame.duplicated(names)).sum())

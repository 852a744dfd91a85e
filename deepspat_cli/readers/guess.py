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
from deepspat_cli.io.request import Request
from deepspat_cli.readers import roles
from deepspat_cli.readers.dates import holds_dates, resembles_dates
from deepspat_cli.readers.files import read_source, request_for
from deepspat_cli.readers.guess_netcdf import guess_netcdf
from deepspat_cli.readers.guess_repeats import held_out_by, telling_rows_apart
from deepspat_cli.readers.labels import is_factor
from deepspat_cli.readers.numbers import extent, likely_codes
from deepspat_cli.readers.options import LATITUDE, LONGITUDE, Data
from deepspat_cli.readers.responses import has_limits, holds_truths, read_response
from deepspat_cli.readers.roles import Guess
from deepspat_cli.readers.source import Source

SAMPLE_ROWS = 10_000
"""Enough to tell what a column holds, without parsing every cell of a large file."""


def guess_data(path: Path) -> Guess:
    if is_netcdf(path):
        return guess_netcdf(path)
    no_roles = Data.model_construct(path=path, coords=[], response=[])
    return _from_table(read_source(request_for(path, no_roles), no_roles), path)


def _from_table(source: Source, path: Path) -> Guess:
    frame = source.frame
    sample = source.only(np.arange(len(frame)) % (len(frame) // SAMPLE_ROWS + 1) == 0)
    varying = [name for name in frame if _varies(frame[name])]
    kinds = {name: _kind(sample, name) for name in varying}
    numbers = _with_presence(source, kinds)
    if len(numbers) < 2:
        raise InputError(
            f"{source.name} needs at least two columns of numbers that vary, a coordinate and a "
            f"response; it has {', '.join(numbers) or 'none'}"
        )

    censored = [name for name in numbers if has_limits(source, name)]
    reference = source.reference
    pairs = [] if reference else roles.paired(numbers)
    coords = list(reference.columns) if reference else pairs or _coordinates(numbers, censored)
    placing = [f"{name}_{end}" for end in (1, 2) for name in pairs] or coords
    section: dict[str, Any] = {"coords": coords, "layout": "pairs" if pairs else "long"}
    crs = reference.crs if reference else None
    section["geographic"] = is_longitude_latitude(crs) if crs else _are_degrees(source, placing[:2])
    doubts = {}
    if not (reference or pairs or coords == roles.plane(numbers)):
        doubts["coords"] = "they are the first columns of numbers, and no name says more"
    if len(source.tables) > 1:
        section["sheet"] = source.tables[0]
        doubts["sheet"] = f"the file also has {', '.join(map(repr, source.tables[1:]))}"
    if not pairs:
        section |= telling_rows_apart(frame, coords, {n: kinds[n] for n in varying})
    taken = (*placing, *section["coords"], section.get("time"), section.get("replicate"))
    candidates = [name for name in numbers if name not in taken]
    if not candidates:
        raise InputError(f"{source.name} has no column of numbers left to be the response")

    if not pairs and (pattern := roles.wide_pattern(candidates, list(frame))):
        section |= {"response": pattern, "layout": "wide", "replicate": None}
        responses = Request(path, placing, pattern=pattern).matching(list(frame))
    else:
        responses = [roles.response(candidates, censored)]
        section["response"] = responses[0]
        doubts |= roles.response_doubt(responses[0], candidates)
    codes = {code for name in responses for code in likely_codes(_measured(source, name))}
    section["missing"] = sorted(map(roles.tidy, codes))
    kinds |= dict.fromkeys(censored, "numbers, some censored")
    others = [name for name in frame if name not in (*taken, *responses)]
    options = Data(path=path, **section)
    return Guess(
        options,
        {name: kinds.get(name, "no values that vary") for name in others},
        doubts,
        held_out_by(frame, options, [name for name in others if name in varying]),
    )


def _with_presence(source: Source, kinds: dict[str, str]) -> list[str]:
    """The columns of numbers, and one of true and false if that is likely to be the response."""
    numbers = [name for name, kind in kinds.items() if kind == "numbers"]
    flags = [name for name, kind in kinds.items() if kind == "text" and holds_truths(source, name)]
    named = roles.named(roles.PRESENCE, flags)
    if named:
        return [*numbers[:2], named, *numbers[2:]]
    return numbers + flags[:1] if set(numbers) == set(roles.plane(numbers)) else numbers


def _kind(source: Source, name: str) -> str:
    if holds_dates(source, name) and resembles_dates(source, name):
        return "dates"
    return "text" if is_factor(source, name) else "numbers"


def _varies(column: pd.Series) -> bool:
    try:
        return column[:SAMPLE_ROWS].nunique() > 1 or column.nunique() > 1
    except TypeError:  # lists or records, as Parquet can hold
        return False


def _coordinates(numbers: list[str], censored: list[str]) -> list[str]:
    """Those with the names of coordinates, or else the first, leaving one to be the response."""
    plain = [name for name in numbers if not roles.ANCILLARY.fullmatch(name)]
    plain = plain if len(plain) > 1 else numbers
    coords = roles.plane(numbers)
    if coords and (len(plain) > 2 or LONGITUDE.fullmatch(coords[0]) or set(coords) != set(plain)):
        return coords
    uncensored = [name for name in plain if name not in censored] or plain
    return uncensored[: min(2, len(plain) - 1)]


def _measured(source: Source, name: str) -> Array:
    """A column's numbers but for limits, or none if it has a fault, which a fit will report."""
    with contextlib.suppress(InputError):
        return read_response(source, name).measured()
    return np.empty(0)


def _are_degrees(source: Source, names: list[str]) -> bool:
    if len(names) < 2 or not (LONGITUDE.fullmatch(names[0]) and LATITUDE.fullmatch(names[1])):
        return False
    longitude, latitude = (extent(np.abs(_measured(source, name)))[1] for name in names)
    return not (longitude > 360 or latitude > 90)

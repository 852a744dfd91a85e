"""The rows of several files as one table."""

import re
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd

from deepspat_cli.data import calendars
from deepspat_cli.data import crs as systems
from deepspat_cli.data.columns import as_text
from deepspat_cli.data.grid import Georeference
from deepspat_cli.errors import InputError, log
from deepspat_cli.io import numerals
from deepspat_cli.io.request import Request
from deepspat_cli.readers.labels import is_factor
from deepspat_cli.readers.numbers import refuse_unread
from deepspat_cli.readers.source import Source

OTHER_MARK = str.maketrans(".,", ",.")


def joined(parts: dict[str, Source], request: Request, name: str) -> Source:
    """The `parts`, by their files' names, end to end. A column that one lacks is empty there."""
    sources = list(parts.values())
    columns = list(dict.fromkeys(column for source in sources for column in source.frame))
    used = [*request.wanted, *request.matching(columns)]
    units = _agreed({s.name: s.units for s in sources}, used, "unit")
    stated_calendars = _agreed({s.name: s.calendars for s in sources}, used, "calendar")
    shown = next((source.decimal for source in sources if source.decimal), None)
    mark = request.decimal or shown or "."
    marks = {column: mark for column in used if column not in request.labels}
    frame = pd.DataFrame(
        {column: _column(sources, column, marks.get(column)) for column in columns}, copy=False
    )
    sizes = {file: len(source.frame) for file, source in parts.items()}
    starts = [0, *accumulate(sizes.values())]

    def place(row: int) -> str:
        part = bisect_right(starts, row) - 1
        source = sources[part]
        return f"{source.place(source.frame.index[row - starts[part]])} of {list(parts)[part]}"

    whole = Source(
        name,
        frame,
        place,
        decimal=shown and mark,
        units=units,
        calendars=stated_calendars,
        reference=_reference(sources),
        tables=sources[0].tables,
        options=sources[0].options,
        parts=sizes,
    )
    _warn_of_overlap(whole, starts)
    return whole


def _agreed(stated: dict[str, dict[str, str]], used: Sequence[str], kind: str) -> dict[str, str]:
    """What the files have `stated` of each column. Of the `used` ones, they must say the same."""
    agreed: dict[str, str] = {}
    first_in: dict[str, str] = {}
    for file, columns in stated.items():
        for column, value in columns.items():
            first_in.setdefault(column, file)
            if agreed.setdefault(column, value) != value and column in used:
                raise InputError(
                    f"column '{column}' has the {kind} '{agreed[column]}' in {first_in[column]}, "
                    f"but '{value}' in {file}; give the files of data.path one {kind}"
                )
    return agreed


def _reference(sources: list[Source]) -> Georeference | None:
    """That of the files which state a CRS. They must state the same."""
    stated = {s.name: s.reference for s in sources if s.reference and s.reference.crs}
    if not stated:
        return sources[0].reference
    first, reference = next(iter(stated.items()))
    for file, other in stated.items():
        ours, theirs = str(reference.crs), str(other.crs)
        if not systems.same(ours, theirs):
            raise InputError(
                f"{first} is in {systems.title(ours)}, but {file} is in {systems.title(theirs)}; "
                "reproject the files of data.path to one CRS"
            )
    return Georeference(reference.crs, reference.columns)


def _column(sources: list[Source], name: str, mark: str | None) -> pd.Series:
    """As text with any decimal `mark`, unless the files hold it as one kind of value."""
    starts = accumulate((len(source.frame) for source in sources), initial=0)
    rows = sum(len(source.frame) for source in sources)
    having = {start: s for start, s in zip(starts, sources, strict=False) if name in s.frame}
    filled = {start: s for start, s in having.items() if s.frame[name].notna().any()} or having
    types = {source.frame[name].dtype for source in filled.values()}
    are_alike = all(map(_is_number, types)) or all(map(pd.api.types.is_datetime64_dtype, types))
    pieces = []
    for start, source in filled.items():
        cells = source.frame[name]
        if not are_alike and (len(types) > 1 or isinstance(cells.dtype, pd.StringDtype)):
            cells = _written(source, name, mark)
        pieces.append(cells.set_axis(pd.RangeIndex(start, start + len(cells))))
    column = pd.concat(pieces).reindex(pd.RangeIndex(rows))
    return column.astype("category") if all(dtype == "category" for dtype in types) else column


def _is_number(dtype: Any) -> bool:
    return dtype.kind in "iuf"


def _written(source: Source, name: str, mark: str | None) -> pd.Series:
    """A column as text: dates in ISO's form, and numbers with any decimal `mark` that is given."""
    column = source.frame[name]
    if column.dtype.kind == "M":
        return as_text(pd.Series(calendars.to_iso(column.to_numpy("datetime64[us]"))))
    text = as_text(column)
    file_mark = mark and _decimal_mark(source, name)
    if file_mark is None or file_mark == mark:
        return text
    bare = text.str.strip().str.replace(re.compile(numerals.LIMIT_SIGN), "", regex=True)
    are_numbers = bare.str.match(numerals.SPELLINGS[file_mark], na=False)
    return text.mask(are_numbers, text.str.translate(OTHER_MARK))


def _decimal_mark(source: Source, name: str) -> str | None:
    """That of a column of numbers. Each file must settle its own, as it would if read alone."""
    if _is_number(source.frame[name].dtype):
        return "."
    if is_factor(source, name):
        return None
    text = numerals.without_limit_signs(numerals.cleaned(source.frame[name]))
    _, doubtful = numerals.parse(text, source.options.decimal, source.decimal)
    refuse_unread(source, name, doubtful, unread=np.zeros_like(doubtful))
    return numerals.decimal_mark(text) or source.options.decimal or source.decimal


def _warn_of_overlap(whole: Source, starts: list[int]) -> None:
    """Files that have their period only in their names would be laid on top of each other."""
    options = whole.options
    if not options.coords or options.layout != "long" or len(whole.parts) < 2:
        return
    steps = [name for name in (options.time, options.replicate) if name]
    keys = whole.frame[[*options.coords, *steps]]
    first = keys.iloc[: starts[1]].drop_duplicates()
    second = keys.iloc[starts[1] : starts[2]].drop_duplicates()
    if pd.concat([first, second]).duplicated().sum() > len(second) / 2:
        one, other = list(whole.parts)[:2]
        log.warning(
            f"{whole.name}: {one} and {other} have the same values of {', '.join(keys)}, so their "
            "rows are taken for repeated measurements; if they are of different times, name a "
            "column that tells them apart in data.time or data.replicate"
        )

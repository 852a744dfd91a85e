"""What a column is likely to be for, judged by its name."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from glob import escape
from itertools import filterfalse, product
from typing import NamedTuple

from deepspat_cli.readers import names
from deepspat_cli.readers.names import Names
from deepspat_cli.readers.options import Data


class Guess(NamedTuple):
    options: Data
    others: dict[str, str]
    """What each column holds, of those that were given no role."""
    doubts: dict[str, str]
    """For each key that the file gave no firm sign of, what its value rests on."""
    held_out_by: str | None = None
    """The `validation.by` that keeps a site's other rows from giving the answer away."""
    lacks_crs: bool = False
    """Whether it is a table that states no CRS, and is not in degrees."""


WIDE_FROM = 5
"""Fewer numbered columns than this are more likely several responses than replicates."""


def tidy(number: float) -> int | float:
    """A stored number as a person would write it in a spec."""
    short = float(str(number))
    return int(short) if short.is_integer() and abs(short) < 2**53 else short


def _pairs(columns: Sequence[str], planes: Iterable[tuple[Names, Names]]) -> Iterator[list[str]]:
    """Each two `columns` that sound like coordinates, the likeliest first.

    Of several, those are first that say the same besides, and then those that say nothing.
    """
    for east, north in planes:
        ranked = []
        for first, second in product(east.among(columns), north.among(columns)):
            rests = east.rest(first), north.rest(second)
            if first != second:
                rank = rests[0] != rests[1], is_ancillary(first), any(rests)
                ranked.append((rank, [first, second]))
        yield from (pair for _, pair in sorted(ranked, key=lambda item: item[0]))


def plane(columns: Sequence[str]) -> list[str]:
    """Two of `columns` that sound like coordinates, or none."""
    return next(_pairs(columns, (*names.PLANES, *names.POSSIBLE_PLANES)), [])


def placing(columns: Sequence[str]) -> set[str]:
    """All that are surely coordinates. A table may give its places in several ways."""
    return {name for pair in _pairs(columns, names.PLANES) for name in pair}


def measured(columns: Sequence[str], counters: Collection[str]) -> list[str]:
    """Those that may be the response: no coordinate, and an identifier only as a last resort.

    Any that could be a further pair of coordinates come last.
    """
    lone = [*names.LONGITUDE.among(columns), *names.LATITUDE.among(columns)]
    lone = [name for name in lone if not (names.LONGITUDE.rest(name) and names.LATITUDE.rest(name))]
    unfit = {*placing(columns), *lone, *names.IDENTIFIER.among(columns)}
    pairs = _pairs(columns, (*names.POSSIBLE_PLANES, *names.TERSE_PLANES))
    could_place = {name for pair in pairs for name in pair}
    candidates = [name for name in columns if name not in unfit]
    candidates.sort(key=lambda name: name in could_place)
    ambiguous = [name for name in names.AMBIGUOUS.among(columns) if name not in counters]
    return [name for name in candidates if name not in counters] or candidates or ambiguous


def is_ancillary(name: str) -> bool:
    return name not in names.RESPONSE and (name in names.ANCILLARY or name in names.IDENTIFIER)


def paired(columns: Sequence[str]) -> list[str]:
    """The coordinates of a table of pairs, which has each as `<coord>_1` and `<coord>_2`."""
    firsts = [name for name in columns if name.endswith("_1")]
    return plane([name[:-2] for name in firsts if f"{name[:-1]}2" in columns])


def response(columns: Sequence[str], censored: Collection[str] = ()) -> str:
    """The first of `columns` that sounds like a measurement, or else the last.

    A `censored` column comes before the others, since it can have no other role. Next is a count
    beside its trials or exposure, or a catch that follows its exposure.
    """
    measured = list(filterfalse(is_ancillary, columns))
    with_limits = [name for name in measured if name in censored]
    has_effort = names.TRIALS.among(measured) or names.EXPOSURE.among(columns)
    counts = names.COUNT.among(measured) if has_effort else []
    if not counts and measured and measured[0] in names.EXPOSURE:
        counts = [name for name in names.CATCH.among(measured) if name not in names.EXPOSURE]
    return (
        names.RESPONSE.shortest(columns) or (with_limits or counts or measured or columns[-1:])[0]
    )


def response_doubt(chosen: str, columns: Sequence[str]) -> dict[str, str]:
    """The doubt about `response(columns)`, if another of `columns` would do as well."""
    rivals = [name for name in columns if name != chosen and not is_ancillary(name)]
    if chosen in names.RESPONSE or not (rivals or is_ancillary(chosen)):
        return {}
    return {"response": "no name marks one column as the response"}


def wide_pattern(numbers: Sequence[str], columns: Sequence[str]) -> str | None:
    """A pattern for a run of `numbers` such as z1, z2, ..., which matches no other of `columns`."""
    runs = defaultdict(list)
    for name in numbers:
        if match := re.fullmatch(r"(\D*)\d[\d_./-]*", name):
            runs[match[1]].append(name)
    stem, run = max(runs.items(), key=lambda item: len(item[1]), default=("", []))
    if len(run) < WIDE_FROM:
        return None
    alone = stem and not any(fnmatchcase(name, f"{escape(stem)}*") for name in {*columns} - {*run})
    return escape(stem) + ("*" if alone else "[0-9]*")

"""What a column is likely to be for, judged by its name."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from fnmatch import fnmatchcase
from glob import escape
from typing import NamedTuple

from deepspat_cli.readers.options import LATITUDE, LONGITUDE, Data


class Guess(NamedTuple):
    options: Data
    others: dict[str, str]
    """What each column holds, of those that were given no role."""
    doubts: dict[str, str]
    """For each key that the file gave no firm sign of, what its value rests on."""
    held_out_by: str | None = None
    """The `validation.by` that keeps a site's other rows from giving the answer away."""


def _word(alternatives: str) -> re.Pattern[str]:
    return re.compile(rf"(?i)(.*[^a-z])?({alternatives})([^a-z].*)?")


PLANES = (
    (LONGITUDE, LATITUDE),
    (re.compile("(?i)x"), re.compile("(?i)y")),
    (_word("easting|east"), _word("northing|north")),
    (re.compile(r"(?i)(coords?\W?)?[sx]_?1"), re.compile(r"(?i)(coords?\W?)?[sx]_?2")),
    (_word("x|xc|xcoord|rlon"), _word("y|yc|ycoord|rlat")),
)
"""The names of two coordinates, the likeliest first."""
TIME = re.compile(r"(?i)t|time|year|yr|day|month|week")
REPLICATE = _word("rep|replicate|member|ensemble|realization|realisation|draw")
VERTICAL = _word("depth|top|altitude|alt|height|level|pressure|pres")
PROFILE = _word("profile|pedon|core|borehole|hole|well|cast|sounding|pit|station|site|[a-z]*id")
RESPONSE = re.compile(r"(?i)z1?|value|response|observed")
PRESENCE = _word("presence|present|occurrence|occupied|detected|infected")
COUNT = _word("counts?|cases|deaths|events|abundance|n?pos|positives?|successes|infected")
TRIALS = _word("trials|tested|examined|sampled|n?tot|total|n")
EXPOSURE = _word("exposure|effort|seconds|minutes|hours|duration|area|population|pop|expected")
ANCILLARY = _word(
    "id|index|row_name|station|site|code|flag|qc|mask|attributes|sd|se|err|error|cov|"
    "elev|elevation|alt|altitude|height|depth|time|year|month|day|hour"
)
WIDE_FROM = 5
"""Fewer numbered columns than this are more likely several responses than replicates."""


def tidy(number: float) -> int | float:
    """A stored number as a person would write it in a spec."""
    short = float(str(number))
    return int(short) if short.is_integer() and abs(short) < 2**53 else short


def named(pattern: re.Pattern[str], names: Iterable[str]) -> str | None:
    """The shortest of the names that match."""
    return min(filter(pattern.fullmatch, names), key=len, default=None)


def plane(names: Sequence[str]) -> list[str]:
    """Two of `names` that sound like coordinates, or none."""
    for patterns in PLANES:
        first, second = (named(pattern, names) for pattern in patterns)
        if first and second and first != second:
            return [first, second]
    return []


def paired(names: Sequence[str]) -> list[str]:
    """The coordinates of a table of pairs, which has each as `<coord>_1` and `<coord>_2`."""
    return plane([name[:-2] for name in names if name.endswith("_1") and f"{name[:-1]}2" in names])


def response(names: Sequence[str], censored: Collection[str] = ()) -> str:
    """The first of `names` that sounds like a measurement, or else the last.

    A `censored` column comes before the others, since it can have no other role. Next is a count
    beside its trials or exposure.
    """
    measured = [name for name in names if not ANCILLARY.fullmatch(name)]
    with_limits = [name for name in measured if name in censored]
    has_effort = named(TRIALS, measured) or named(EXPOSURE, measured)
    counts = [name for name in measured if has_effort and COUNT.fullmatch(name)]
    return named(RESPONSE, names) or (with_limits or counts or measured or names[-1:])[0]


def response_doubt(chosen: str, names: Sequence[str]) -> dict[str, str]:
    """The doubt about `response(names)`, if another of `names` would do as well."""
    rivals = [name for name in names if name != chosen and not ANCILLARY.fullmatch(name)]
    if RESPONSE.fullmatch(chosen) or not (rivals or ANCILLARY.fullmatch(chosen)):
        return {}
    return {"response": "no name marks one column as the response"}


def wide_pattern(numbers: Sequence[str], names: Sequence[str]) -> str | None:
    """A pattern for a run of `numbers` such as z1, z2, ..., which matches no other of `names`."""
    runs = defaultdict(list)
    for name in numbers:
        if match := re.fullmatch(r"(\D*)\d[\d_./-]*", name):
            runs[match[1]].append(name)
    stem, run = max(runs.items(), key=lambda item: len(item[1]), default=("", []))
    if len(run) < WIDE_FROM:
        return None
    alone = stem and not any(fnmatchcase(name, f"{escape(stem)}*") for name in {*names} - {*run})
    return escape(stem) + ("*" if alone else "[0-9]*")

"""Why a table has several rows at one place: depths, times or replicates."""

from typing import Any

import pandas as pd

from deepspat_cli.readers import names
from deepspat_cli.readers.options import Data

LEVELS = 1.5
"""The fewest depths at a place, on average. A station that was once moved is no profile."""
HOLDOUTS = ("rows", "sites", "replicates", "places")
"""The values of `validation.by` that name no column."""


def telling_rows_apart(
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


def held_out_by(frame: pd.DataFrame, options: Data, others: list[str]) -> str | None:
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

"""Dates in the calendars of the CF conventions: as ISO text, and as days since an origin.

An array of dates holds `datetime64` in the standard calendar, and cftime's objects in any other.
"""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from deepspat_cli.data.dataset import Array, Encoding, TimeAxis

STANDARD = "standard"
ISO = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?)?")
DAY = np.timedelta64(1, "D")
MILLISECONDS_IN_A_DAY = 86_400_000
EPOCH_YEAR = 1970
"""From which `datetime64` counts."""
INSTANT = 1e-6
"""In days: about a tenth of a second, by which a span ends before the next begins."""


def from_iso(texts: Iterable[str], calendar: str) -> Array:
    """Raises ValueError for a date that the calendar does not have."""
    if calendar == STANDARD:
        return np.array(list(texts), dtype="datetime64[us]")
    return np.array([_model_date(text, calendar) for text in texts], dtype=object)


def to_iso(dates: Array) -> Array:
    """Each date as text, with no time of day at midnight."""
    if dates.dtype.kind == "M":
        texts = np.datetime_as_string(dates, unit="us").tolist()
    else:
        texts = [date.isoformat() for date in dates]
    short = [text.removesuffix(".000000").removesuffix("T00:00:00") for text in texts]
    return np.array(short, dtype=object)


def to_days(dates: Array, axis: TimeAxis) -> Array:
    elapsed = dates - from_iso([str(axis.origin)], axis.calendar)
    return elapsed.astype("timedelta64[us]") / DAY


def from_days(days: Array, axis: TimeAxis) -> Array:
    """The dates `days` after the origin, to the millisecond."""
    elapsed = np.round(np.asarray(days) * MILLISECONDS_IN_A_DAY).astype("timedelta64[ms]")
    origin = from_iso([str(axis.origin)], axis.calendar)
    return origin + (elapsed if axis.calendar == STANDARD else elapsed.astype(object))


def months(dates: Array) -> Array:
    """12 * year + month - 1."""
    if dates.dtype.kind == "M":
        return dates.astype("datetime64[M]").astype(int) + 12 * EPOCH_YEAR
    return np.array([12 * date.year + date.month - 1 for date in dates], dtype=int)


def month_starts(numbers: Array, axis: TimeAxis) -> Array:
    """The days from the origin to the start of the months with these numbers, as of `months`."""
    texts = [f"{number // 12:04}-{number % 12 + 1:02}-01" for number in numbers]
    return to_days(from_iso(texts, axis.calendar), axis)


def start_of_first_day(axis: TimeAxis) -> float:
    """The days from the origin back to its midnight, so zero or less."""
    day = str(axis.origin).partition("T")[0]
    return float(to_days(from_iso([day], axis.calendar), axis)[0])


def time_attributes(axis: TimeAxis) -> dict[str, Any]:
    """The CF attributes of a variable that holds the numbers of this axis."""
    if axis.origin is None:
        return {}
    units = f"{axis.unit} since {axis.origin.replace('T', ' ')}"
    # CF's "standard" is Julian before October 1582, which `datetime64` is not.
    calendar = "proleptic_gregorian" if axis.calendar == STANDARD else axis.calendar
    return {"standard_name": "time", "axis": "T", "units": units, "calendar": calendar}


def _model_date(text: str, calendar: str) -> Any:
    import cftime

    whole, _, fraction = text.partition(".")
    fields = [int(field) for field in re.findall(r"\d+", whole)]
    year, month, day, hour, minute, second = fields + [1, 1, 1, 0, 0, 0][len(fields) :]
    microsecond = int(fraction.ljust(6, "0"))
    return cftime.datetime(year, month, day, hour, minute, second, microsecond, calendar=calendar)


def time_labels(times: Array, encoding: Encoding) -> Array:
    """`Dataset.time` as the user has it: numbers, or dates as ISO text."""
    if encoding.time is None or encoding.time.origin is None:
        return np.asarray(times)
    distinct, codes = np.unique(times, return_inverse=True)
    return to_iso(from_days(distinct, encoding.time))[codes]

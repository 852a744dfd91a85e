"""Time columns: plain numbers, or dates in their common spellings.

pandas' parser would not do: it guesses the century of 31/01/20, makes dates of "today" and "10:30",
and has no 30 February for the 360-day calendar.
"""

import contextlib
import re
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli.data import calendars
from deepspat_cli.data.dataset import Array, TimeAxis
from deepspat_cli.errors import log
from deepspat_cli.io.numerals import NOT_NUMBERS, SPELLINGS, cleaned, matches, parse
from deepspat_cli.readers import names
from deepspat_cli.readers.labels import read_labels
from deepspat_cli.readers.numbers import extent, read_numbers
from deepspat_cli.readers.source import Source

MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
CLOCK = re.compile(
    r"(?i)(?:T|_|,? +)(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)? *([ap]m)? *"
    r"(?:Z|UTC|GMT)? *(?:([+-]\d\d):?(\d\d)?)?$"
)
WEEKDAY = re.compile(r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
YEAR_FIRST = re.compile(r"(\d{4})[-/. ](\d\d?)(?:[-/. ](\d\d?))?|(\d{4})(\d\d)(\d\d)")
YEAR_LAST = re.compile(r"(?:(\d\d?)[-/. ] ?)?(\d\d?)[-/. ] ?(\d{4})")
COMPACT = re.compile(r"(1[6-9]|2[0-4])\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
"""A date such as 20200131, in the years 1600 to 2499."""
SERIAL = re.compile(r"[1-7]\d{4}([.,]\d+)?")
"""Such as 43831, which is Excel's number for 1 January 2020."""
YEAR_AND_MONTH = (1800_01, 2200_12)
"""The range in which a number such as 202001 may well be a month."""
ROWS_JUDGED = 1000
CELLS_TRIED = 50
"""Enough to tell dates from numbers, and from other text. Each cell is parsed in Python."""
CURE = 'write dates as 2020-01-31, or set data.date_format, such as "%d/%m/%Y"'
UNFORMATTED = (
    "is not a date; write one, such as 2020-01-31. Excel's serial numbers are read only in a file, "
    "and with data.date_format: excel"
)

# Excel's serial dates, which a sheet saved as text has where a column was not formatted.
ORIGINS = {"excel": datetime(1899, 12, 30), "excel_1904": datetime(1904, 1, 1)}
"""Day 0, by the value of `data.date_format`."""
FALSE_LEAP_DAY = 60
"""Excel counts a 29 February 1900, so the days before it have another origin."""
SECONDS_IN_A_DAY = 86_400
USUAL_SPAN, USUAL_END = (10_959, 54_789), 25_569
"""1930 to 2050, and 1970. A column within that span, which ends later than that, may be dates."""
WIDEST_SPAN = (3_654, 73_051)
"""1910 to 2100, for a column that is called a date."""


class Dates(NamedTuple):
    codes: Array
    """[rows]: indexes into `dates`; -1 where the date is missing."""
    dates: Array
    calendar: str
    respelt: bool = False
    """Whether the file has them in some form other than ISO's."""

    def axis(self, column: str) -> TimeAxis:
        """Days since the first date. None may be missing."""
        first = self.dates[pd.unique(self.codes)].min(keepdims=True)
        origin = calendars.to_iso(first)[0]
        return TimeAxis(column=column, unit="days", origin=origin, calendar=self.calendar)

    def iso(self) -> pd.Series:
        return pd.Series(np.append(calendars.to_iso(self.dates), [None])[self.codes])


def holds_dates(source: Source, name: str) -> bool:
    column = source.frame[name]
    if column.dtype.kind == "M" or name in source.calendars:
        return True
    if source.options.date_format and name == source.options.time:
        return True
    cells = read_labels(source.only(np.arange(len(column)) < ROWS_JUDGED), name).names
    if column.dtype.kind in "biuf" and not all(map(COMPACT.fullmatch, cells)):
        return False
    cells = [cell for cell in cells or read_labels(source, name).names if not _is_blank(cell)]
    if cells and all(map(COMPACT.fullmatch, cells)):
        return True
    numbers = sum(any(re.match(form, cell) for form in SPELLINGS.values()) for cell in cells)
    return column.dtype.kind not in "biuf" and numbers < len(cells) / 2


def resembles_dates(source: Source, name: str) -> bool:
    """Whether most of a column's first cells are dates, with either the day or the month first."""
    cells = read_labels(source, name).names[:CELLS_TRIED]
    readings = [[_date(cell, order, "all_leap") for order in (True, False)] for cell in cells]
    return sum(map(any, readings)) > len(cells) / 2


def read_plain_times(source: Source, name: str) -> Array:
    if source.frame[name].dtype.kind == "O":
        text = cleaned(source.frame[name])
        if matches(text, r"^\d{4}-\d\d-\d\d").any():
            source.refuse(name, matches(text, f"^{SERIAL.pattern}$"), UNFORMATTED)
    times = read_numbers(source, name)
    low, high = extent(times)
    earliest, latest = YEAR_AND_MONTH
    if earliest <= low <= high <= latest and np.isin(times[times > 0] % 100, range(1, 13)).all():
        log.warning(
            f"{source.name}: column '{name}' is read as plain numbers; if {low:.0f} is a year and "
            'a month, set data.date_format: "%Y%m"'
        )
    elif resembles_serial_dates(source, name):
        log.warning(
            f"{source.name}: column '{name}' is read as plain numbers; if {low:.10g} is Excel's "
            f"serial number for {_serial_date(low):%Y-%m-%d}, set data.date_format: excel"
        )
    return times


def read_dates(source: Source, name: str, calendar: str | None = None) -> Dates:
    """A column's dates in `calendar`, or else in its own. Those with a time zone become UTC."""
    calendar = calendar or source.calendars.get(name) or source.options.calendar or "standard"
    column = source.frame[name]
    if column.dtype.kind == "M" and calendar == calendars.STANDARD:
        codes, stamps = pd.factorize(column)
        return Dates(codes, stamps.to_numpy("datetime64[us]"), calendar, stamps.tz is not None)

    codes, cells = read_labels(source, name)
    present = np.array([not _is_blank(cell) for cell in cells], dtype=bool)
    codes = np.append(np.where(present, np.cumsum(present) - 1, -1), -1)[codes]
    cells = [cell for cell in cells if not _is_blank(cell)]
    pattern = source.options.date_format if name == source.options.time else None
    if pattern is None and all(map(calendars.ISO.fullmatch, cells)):
        with contextlib.suppress(ValueError):
            untidy = set(map(str, column.dropna().unique())) != set(cells)
            return Dates(codes, calendars.from_iso(cells, calendar), calendar, respelt=untidy)

    def refuse(faulty: list[bool], problem: str) -> None:
        source.refuse(name, np.append(faulty, False).astype(bool)[codes], problem)

    if pattern and pattern.lower() in ORIGINS:
        dates = _by_serial_numbers(source, cells, pattern.lower(), calendar)
        problem = "is not a serial number of Excel's; correct it, or write it as 2020-01-31"
        refuse([date is None for date in dates], problem)
    elif pattern:
        dates = [_by_pattern(cell, pattern, calendar) for cell in cells]
        cure = "" if "%" in pattern else '; write it as "%d/%m/%Y", or use excel or excel_1904'
        refuse([date is None for date in dates], f"is not a date of the form {pattern}{cure}")
    else:
        readings = [[_date(cell, order, calendar) for cell in cells] for order in (True, False)]
        dates, others = sorted(readings, key=lambda reading: reading.count(None))
        pairs = zip(cells, dates, strict=True)
        refuse([date is None and bool(SERIAL.fullmatch(cell)) for cell, date in pairs], UNFORMATTED)
        refuse(
            [date is None for date in dates],
            f"is not a date in the {calendar} calendar; {CURE}, or data.calendar",
        )
        if None not in others:
            refuse(
                [one != other for one, other in zip(dates, others, strict=True)],
                f"could have its day or its month first; {CURE}",
            )
    return Dates(codes, np.array(dates), calendar, respelt=True)


def _is_blank(cell: str) -> bool:
    return cell.lower() in NOT_NUMBERS


def _by_pattern(cell: str, pattern: str, calendar: str) -> object:
    """The date in `cell` by the stated pattern or, failing that, in ISO's form."""
    try:
        moment = datetime.strptime(cell, pattern)
        if moment.tzinfo:
            moment = moment.astimezone(UTC).replace(tzinfo=None)
        return calendars.from_iso([moment.isoformat()], calendar)[0]
    except (ValueError, re.error):
        return _date(cell, True, calendar) if calendars.ISO.fullmatch(cell) else None


def _by_serial_numbers(
    source: Source, cells: list[str], system: str, calendar: str
) -> list[object]:
    """The date in each of the `cells`, or None. One that begins with its year is read as usual."""
    serials, doubtful = parse(cleaned(pd.Series(cells)), source.options.decimal, source.decimal)
    dates = []
    for cell, serial, is_doubtful in zip(cells, serials, doubtful, strict=True):
        if not is_doubtful and (moment := _serial_date(serial, system)):
            dates.append(_date(moment.isoformat(), True, calendar))
        elif calendars.ISO.fullmatch(cell) or COMPACT.fullmatch(cell):
            dates.append(_date(cell, True, calendar))
        else:
            dates.append(None)
    return dates


def _date(cell: str, day_first: bool, calendar: str) -> object:
    """The date in `cell`, or None."""
    clock = CLOCK.search(cell)
    text = WEEKDAY.sub("", cell[: clock.start()] if clock else cell)
    try:
        year, month, day = _fields(text, day_first)
        date = calendars.from_iso([f"{year:04}-{month:02}-{day:02}"], calendar)
        elapsed = _since_midnight(clock) if clock else np.timedelta64(0, "us")
    except ValueError:
        return None
    return date[0] + (elapsed if calendar == calendars.STANDARD else elapsed.item())


def _fields(text: str, day_first: bool) -> tuple[int, int, int]:
    """Year, month and day. A year of two digits is refused, since its century is unknown."""
    if match := YEAR_FIRST.fullmatch(text):
        year, month, *rest = (field for field in match.groups() if field)
        day = rest[0] if rest else "1"
    elif match := YEAR_LAST.fullmatch(text):
        first, second, year = match.groups()
        if not first:
            day, month = "1", second
        else:
            day, month = (first, second) if day_first else (second, first)
    else:
        words = re.findall(r"[^\W\d]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text.lower()))
        (name,) = (word for word in words if word.isalpha())
        (month,) = (str(index + 1) for index, full in enumerate(MONTHS) if full.startswith(name))
        (year,) = (word for word in words if word.isdigit() and len(word) == 4)
        (day,) = [word for word in words if word.isdigit() and word != year] or ["1"]
    return int(year), int(month), int(day)


def _since_midnight(clock: re.Match[str]) -> np.timedelta64:
    hours, minutes, seconds, fraction, half, zone_hours, zone_minutes = clock.groups("")
    hour = int(hours) % 12 + 12 * (half.lower() == "pm") if half else int(hours)
    if int(hours) > (12 if half else 24) or int(minutes) > 59 or int(seconds or 0) > 60:
        raise ValueError("no such time of day")
    zone = 60 * int(zone_hours) + int(zone_hours[0] + (zone_minutes or "0")) if zone_hours else 0
    whole = 60 * (60 * hour + int(minutes) - zone) + int(seconds or 0)
    return np.timedelta64(whole * 10**6 + int(fraction[:6].ljust(6, "0")), "us")


def _serial_date(serial: float, date_format: str = "excel") -> datetime | None:
    """To the nearest second, since the fraction of a day is written with few digits."""
    if date_format == "excel" and serial < FALSE_LEAP_DAY + 1:
        if not 1 <= serial < FALSE_LEAP_DAY:
            return None
        serial += 1
    try:
        elapsed = timedelta(seconds=round(serial * SECONDS_IN_A_DAY))
        return ORIGINS[date_format] + elapsed if serial >= 0 else None
    except (OverflowError, ValueError):
        return None


def resembles_serial_dates(source: Source, name: str) -> bool:
    """Of a column of numbers. One that states its unit is no date."""
    if name in source.units:
        return False
    low, high = extent(read_numbers(source, name))
    if name in names.DATE:
        return WIDEST_SPAN[0] <= low and high <= WIDEST_SPAN[1]
    return USUAL_SPAN[0] <= low and USUAL_END <= high <= USUAL_SPAN[1]

"""Excel's serial dates, which a sheet saved as text has where a column was not formatted."""

from datetime import datetime, timedelta

from deepspat_cli.readers import names
from deepspat_cli.readers.numbers import extent, read_numbers
from deepspat_cli.readers.source import Source

ORIGINS = {"excel": datetime(1899, 12, 30), "excel_1904": datetime(1904, 1, 1)}
"""Day 0, by the value of `data.date_format`."""
FALSE_LEAP_DAY = 60
"""Excel counts a 29 February 1900, so the days before it have another origin."""
SECONDS_IN_A_DAY = 86_400
USUAL_SPAN, USUAL_END = (10_959, 54_789), 25_569
"""1930 to 2050, and 1970. A column within that span, which ends later than that, may be dates."""
WIDEST_SPAN = (3_654, 73_051)
"""1910 to 2100, for a column that is called a date."""


def serial_date(serial: float, date_format: str = "excel") -> datetime | None:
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

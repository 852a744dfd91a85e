"""Ranges in --time, against the times that pandas and cftime list."""

import numpy as np
import pandas as pd
import pytest

from deepspat_cli import InputError
from deepspat_cli.data import calendars
from deepspat_cli.data.dataset import TimeAxis
from deepspat_cli.readers import Data
from deepspat_cli.readers.time_ranges import spelt_out

OPTIONS = Data(path="data.csv", coords=["x", "y"], response="z", time="t")


def iso(dates):
    return [date.isoformat().removesuffix("T00:00:00") for date in dates]


def dates(first, last, step, later="0h"):
    return iso(pd.date_range(first, last, freq=step) + pd.Timedelta(later))


def middles(first, last):
    starts = pd.date_range(first, last, freq="MS")
    return iso(starts + pd.to_timedelta(starts.days_in_month / 2, "D"))


def with_gaps(record):
    """Without a third of its times, and a long run of them."""
    is_kept = np.random.default_rng(0).random(len(record)) > 1 / 3
    is_kept[len(record) // 3 : len(record) // 2] = False
    return [time for time, kept in zip(record, is_kept, strict=True) if kept]


def of_dates(record, *times, calendar="standard", options=OPTIONS):
    axis = TimeAxis(column="t", unit="days", origin=record[0], calendar=calendar)
    days = calendars.to_days(calendars.from_iso(record, calendar), axis)
    return spelt_out(times, axis, days, options)


def of_numbers(record, *times):
    return [float(t) for t in spelt_out(times, TimeAxis(column="t"), np.array(record), OPTIONS)]


@pytest.mark.parametrize(
    ("step", "later"),
    [
        *[(step, "0h") for step in ("D", "6h", "W", "28D", "MS", "ME", "QS", "YS", "YE")],
        ("D", "9h"),
        ("MS", "14D"),
    ],
)
def test_a_range_goes_on_at_the_step_of_a_record_with_gaps(step, later):
    record = with_gaps(dates("1990-01-01", "2003-12-31", step, later))
    every = dates("1990-01-01", "2009-12-31 23:59", step, later)
    assert of_dates(record, "2002-01-01..2008-12-31") == [t for t in every if "2002" <= t < "2009"]


def test_hours_run_to_the_end_of_a_last_day_or_to_a_stated_hour():
    record = with_gaps(dates("2001-01-01", "2001-01-20", "h"))
    assert of_dates(record, "2011-03-01..2011-03-02") == dates(
        "2011-03-01", "2011-03-02 23:00", "h"
    )
    assert of_dates(record, "2001-01-02 22:00..2001-01-03 00:00") == [
        "2001-01-02T22:00:00",
        "2001-01-02T23:00:00",
        "2001-01-03",
    ]


def test_the_middles_of_months_stay_in_the_middle():
    record = with_gaps(middles("2000-01", "2002-12"))
    assert of_dates(record, "2004-01..2004-12") == middles("2004-01", "2004-12")


def test_a_year_or_a_month_stands_for_all_of_it():
    record = dates("2001-01-01", "2001-02-01", "D")
    assert of_dates(record, "2004..2004") == dates("2004-01-01", "2004-12-31", "D")
    assert of_dates(record, "2004-01..2004-02") == dates("2004-01-01", "2004-02-29", "D")


def test_stray_readings_and_a_wandering_clock_leave_the_step_daily():
    days = dates("2001-01-01", "2001-03-01", "D")
    strays = sorted([*days, "2001-01-10T12:00:00", "2001-02-03T07:30:00"])
    assert of_dates(strays, "2001-01-09..2001-01-12") == days[8:12]
    minutes = pd.to_timedelta(np.random.default_rng(0).integers(360, 900, len(days)), "min")
    later = of_dates(iso(pd.DatetimeIndex(days) + minutes), "2001-04-01..2001-04-30")
    assert [time[:10] for time in later] == dates("2001-04-01", "2001-04-30", "D")


def test_other_calendars_have_their_own_days_and_months():
    days = [f"2000-01-{day:02}" for day in range(1, 20)]
    assert of_dates(days, "2000-02-28..2000-03-01", calendar="360_day") == [
        "2000-02-28",
        "2000-02-29",
        "2000-02-30",
        "2000-03-01",
    ]
    assert len(of_dates(days, "2004..2004", calendar="noleap")) == 365
    ends = dates("2001-01-01", "2001-12-31", "ME")
    assert of_dates(ends, "2004-02..2004-03", calendar="noleap") == ["2004-02-28", "2004-03-31"]


def test_the_ends_may_be_in_the_format_of_the_data():
    options = OPTIONS.model_copy(update={"date_format": "%d.%m.%Y"})
    record = dates("2001-01-01", "2001-02-01", "D")
    assert of_dates(record, "02.01.2001..04.01.2001", options=options) == record[1:4]


def test_plain_numbers():
    assert of_numbers([1, 2, 3, 7, 8, 20], "-2..2") == [-2, -1, 0, 1, 2]
    assert of_numbers([1950, 1955, 1965], "1960..1975") == [1960, 1965, 1970, 1975]
    assert of_numbers([0.1, 0.2, 0.3, 0.7], "0.3..0.9") == pytest.approx(np.arange(3, 10) / 10)
    rounded = np.round(2000 + np.arange(60) / 12, 3).tolist()
    assert of_numbers(rounded, "2001..2002") == rounded[12:25]


def test_ranges_mix_with_single_times_and_each_time_comes_once():
    assert of_numbers([1, 2, 3], "9", "1..3", "2.5", "3..4", "2") == [9, 1, 2, 3, 2.5, 4]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2001-03-01..2001-01-01", "backwards; write --time 2001-01-01..2001-03-01"),
        ("2001-01-01..", "give a first and a last time"),
        ("2001..2002..2003", "give a first and a last time"),
        ("2001-01-01..soon", "'soon' is not a date"),
        ("1000..9000", "too many for memory; shorten the range"),
        ("2001-01-02 03:00..2001-01-02 05:00", "passes from 2001-01-02 to 2001-01-03"),
    ],
)
def test_a_faulty_range_is_refused_with_its_cure(text, message):
    with pytest.raises(InputError, match=f"--time.*{message}"):
        of_dates(dates("2001-01-01", "2001-02-01", "D"), text)


@pytest.mark.parametrize("record", [np.random.default_rng(0).random(50), [3.0]])
def test_times_with_no_step_are_refused(record):
    with pytest.raises(InputError, match=r"no regular step.*list the times"):
        of_numbers(record, "0..1")


@pytest.mark.parametrize("decimals", [2, 3, 6])
def test_months_in_rounded_decimal_years_keep_both_ends(decimals):
    months = (2000 + np.arange(160) / 12).round(decimals)
    assert of_numbers(months[:60], "2012..2013") == pytest.approx(months[144:157], abs=2e-6)


def test_a_year_alone_is_refused_with_the_range_that_holds_it():
    with pytest.raises(InputError, match=r"--time 2005\.\.2005"):
        of_dates(dates("2005-01-01", "2005-03-01", "D"), "2005")


def test_a_year_alone_is_a_date_if_the_format_says_so():
    options = OPTIONS.model_copy(update={"date_format": "%Y"})
    record = dates("2000-01-01", "2009-01-01", "YS")
    assert of_dates(record, "2005", options=options) == ["2005-01-01"]

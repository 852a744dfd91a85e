import pandas as pd
import pytest

from deepspat_cli.errors import InputError
from deepspat_cli.readers import time_labels


@pytest.fixture
def dated(read):
    def dated(cells, **keys):
        rows = "".join(f'{i},{i},{i},"{cell}"\n' for i, cell in enumerate(cells))
        return read("x,y,z,day\n" + rows, time="day", **keys)

    return dated


def labels(table):
    return time_labels(table.data.time, table.data.encoding).tolist()


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y"),
        *("%d%b%Y", "%B %d, %Y", "%a, %d %b %Y", "%Y-%m-%d 00:00:00", "%m/%d/%Y 12:00 AM"),
        *("%Y-%m-%dT00:00:00Z", "%Y-%m-%dT05:30:00+05:30"),
    ],
)
def test_common_spellings(dated, form):
    table = dated(pd.to_datetime(["2020-01-31", "2020-03-02"]).strftime(form))
    assert table.data.time.tolist() == [0, 31]
    assert table.data.months.tolist() == [12 * 2020, 12 * 2020 + 2]
    assert labels(table) == ["2020-01-31", "2020-03-02"]


def test_day_and_month_that_cannot_be_told_apart_need_a_format(dated):
    cells = ["01/02/2020", "03/02/2020"]
    with pytest.raises(InputError, match=r"line 2.*day or its month first.*date_format"):
        dated(cells)
    assert labels(dated(cells, date_format="%d/%m/%Y")) == ["2020-02-01", "2020-02-03"]


@pytest.mark.parametrize("cell", ["2021-02-29", "2020-13-01", "31/01/20", "soon", "1 Ma 2020"])
def test_what_is_not_a_date_is_refused(dated, cell):
    with pytest.raises(InputError, match=r"line 4, column 'day'.*not a date"):
        dated(["2020-01-01", "2020-01-02", cell])


@pytest.mark.parametrize(("calendar", "days"), [("standard", 2), ("noleap", 1), ("360_day", 3)])
def test_calendars(dated, calendar, days):
    table = dated(["2020-02-28", "2020-03-01"], calendar=calendar)
    assert table.data.time.tolist() == [0, days]
    assert labels(table) == ["2020-02-28", "2020-03-01"]


def test_time_starts_at_the_first_usable_row(read):
    table = read("x,y,z,day\n0,0,,1/13/2020\n1,1,1,1/15/2020\n2,2,2,\n3,3,3,1/14/2020", time="day")
    assert table.data.time.tolist() == [1, 0]
    assert table.frame["day"].dropna().tolist() == ["2020-01-13", "2020-01-15", "2020-01-14"]


def test_years_are_plain_numbers_and_a_likely_month_is_warned_of(dated, caplog):
    assert labels(dated([2004, 2005])) == [2004, 2005]
    assert not caplog.text
    assert labels(dated([200412, 200501])) == [200412, 200501]
    assert "%Y%m" in caplog.text
    assert dated([200412, 200501], date_format="%Y%m").data.time.tolist() == [0, 31]


def test_stored_times_with_a_zone_become_utc(read):
    day = pd.to_datetime(["2020-01-01 01:00", "2020-07-01 14:00"]).tz_localize("+01:00")
    table = read(pd.DataFrame({"x": [0, 1], "y": [0, 1], "z": [0, 1], "day": day}), time="day")
    assert labels(table) == ["2020-01-01", "2020-07-01T13:00:00"]

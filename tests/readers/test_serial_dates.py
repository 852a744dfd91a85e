import pytest

from deepspat_cli.errors import InputError
from deepspat_cli.readers import (
    Supplied,
    grid_targets,
    guess_data,
    read_given,
    read_targets,
    read_training,
    time_labels,
)


def with_times(*cells, name="t"):
    rows = [f"{n % 2};{n % 2};{n + 1};{cell}" for n, cell in enumerate(cells)]
    return "\n".join([f"x;y;z;{name}", *rows])


def dates(table):
    return time_labels(table.data.time, table.data.encoding).tolist()


@pytest.mark.parametrize(
    ("system", "cell", "date"),
    [
        ("excel", "43831", "2020-01-01"),
        ("excel", "43831.04167", "2020-01-01T01:00:00"),
        ("excel", "43831,75", "2020-01-01T18:00:00"),
        ("excel", "59", "1900-02-28"),
        ("excel", "61", "1900-03-01"),
        ("excel", "1899-06-01", "1899-06-01"),
        ("excel", "20200131", "2020-01-31"),
        ("excel_1904", "42369", "2020-01-01"),
    ],
)
def test_serial_numbers_are_dates(read, caplog, system, cell, date):
    table = read(with_times(cell, "NA", "50000", "50001"), time="t", date_format=system)
    assert dates(table)[0] == date
    assert table.dropped == {"no time": 1}
    assert not caplog.text


@pytest.mark.parametrize("cell", ["60", "-3", "1e12", "13/01/2020"])
def test_what_is_no_serial_number_is_refused(read, cell):
    with pytest.raises(InputError, match=r"line 3, column 't'.* is not a serial number"):
        read(with_times(43831, cell), time="t", date_format="excel")


def test_numbers_that_look_like_dates_draw_a_warning(read, caplog):
    assert dates(read(with_times(43831, 43900), time="t")) == [43831, 43900]
    assert "43831 is Excel's serial number for 2020-01-01" in caplog.text
    assert "data.date_format: excel" in caplog.text


@pytest.mark.parametrize("cells", [(1990, 2020), (0, 43200), (18262, 19000), (58849, 59000)])
def test_other_times_draw_none(read, caplog, cells):
    read(with_times(*cells), time="t")
    assert not caplog.text


def test_other_files_and_options_take_serial_numbers_and_dates(section, save):
    options = section(with_times(43831, 43900), time="t", date_format="excel")
    fitted = read_training(options).data
    encoding, supplied = fitted.encoding, Supplied(times=["2020-01-11"])
    later = save(with_times(43841, "2020-01-12"))
    assert read_targets(later, options, encoding).data.time.tolist() == [10, 11]
    assert read_given(later, options, encoding, []).data.time.tolist() == [10, 11]
    assert read_targets(save("x,y\n0,0"), options, encoding, supplied=supplied).data.time == [10]
    assert grid_targets([1, 1], fitted.coords, encoding, supplied=supplied).data.time == [10]


def test_serial_numbers_for_a_run_of_ordinary_dates_are_recognised(section, save):
    options = section(with_times("2020-01-01", "2020-02-01"), time="t")
    with pytest.raises(InputError, match="Excel's serial number"):
        read_targets(save(with_times(43831)), options, read_training(options).data.encoding)


def test_a_selection_is_by_date(read):
    text = with_times(43830, 43831, 43832)
    table = read(text, time="t", date_format="excel", select={"t": 2020})
    assert dates(table) == ["2020-01-01", "2020-01-02"]


def test_a_column_that_is_called_a_date_is_guessed_to_be_one(save):
    options = guess_data(save(with_times(43831, 43831, 43832, 43832, name="SampleDate"))).options
    assert dates(read_training(options))[::2] == ["2020-01-01", "2020-01-02"]


def test_the_name_of_the_system_may_be_in_capitals(read):
    table = read(with_times("43831", "43832"), time="t", date_format="Excel")
    assert dates(table)[0] == "2020-01-01"


def test_a_misspelt_system_is_told_the_right_ones(read):
    with pytest.raises(InputError, match="use excel or excel_1904"):
        read(with_times("43831", "43832"), time="t", date_format="excel1904")

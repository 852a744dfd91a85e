"""`data.path` as a pattern or a list."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

from deepspat_cli.errors import InputError
from deepspat_cli.readers import Data, guess_data, read_training, time_labels


def read_all(path, **keys):
    return read_training(Data(path=path, **{"coords": ["x", "y"], "response": "z"} | keys))


def values(table):
    return table.data.values[:, 0].tolist()


def year_of(year, days=2, units="mm"):
    times = pd.date_range(str(year), periods=days)
    cells = ("time", "y", "x"), np.full((days, 2, 2), year) + np.eye(2), {"units": units}
    return xr.Dataset({"z": cells}, {"time": times, "y": [0.0, 1], "x": [0.0, 1]})


@pytest.fixture
def years(save, tmp_path):
    """Each file counts its days from its own first."""
    for year in (2020, 2019, 2021):
        save(year_of(year), f"z_{year}.nc")
    return tmp_path / "z_*.nc"


def test_a_file_for_each_year(years, caplog):
    data = read_all(years, time="time").data
    assert np.unique(data.time).tolist() == [0, 1, 365, 366, 731, 732]
    assert data.values[::8, 0].tolist() == [2020, 2021, 2022]
    assert not caplog.text


@pytest.mark.parametrize(("choice", "rows"), [({"min": 2020}, 16), ([2019, 2021], 16), ("2020", 8)])
def test_a_selection_need_not_match_in_every_file(years, choice, rows):
    assert len(read_all(years, time="time", select={"time": choice}).data) == rows


@pytest.mark.parametrize("choice", [1999, [2019, 1999]])
def test_each_choice_must_match_in_some_file(years, choice):
    with pytest.raises(InputError, match="no 'time' matches 1999"):
        read_all(years, time="time", select={"time": choice})


def test_formats_decimal_marks_and_orders_of_columns_may_differ(save):
    days = pd.to_datetime(["2020-01-01", None])
    paths = [
        save(pd.DataFrame({"x": [0.5, 9], "y": [1, 9], "z": [1.234, 9], "t": days})),
        save("t;Z;y;x;note\n2020-01-02;<0,5;2;1,5;a\n2020-01-03;2,125;3;2,5;b\n"),
        save("x,y,z,t\n3.5,4,>7.5,2020-01-04\n"),
        save("x,y,z,t\n"),
    ]
    table = read_all(paths, time="t")
    assert values(table) == [1.234, 0.5, 2.125, 7.5]
    assert table.data.censoring[:, 0].tolist() == [0, -1, 0, 1]
    assert table.data.coords[:, 0].tolist() == [0.5, 1.5, 2.5, 3.5]
    assert table.data.time.tolist() == [0, 1, 2, 3]


def test_one_file_settles_the_order_of_day_and_month_for_all(save):
    paths = [save("x,y,z,t\n0,0,1,01/02/2020\n"), save("x,y,z,t\n1,1,2,13/02/2020\n")]
    data = read_all(paths, time="t").data
    assert time_labels(data.time, data.encoding).tolist() == ["2020-02-01", "2020-02-13"]


def test_levels_are_those_of_all_the_files(save):
    frames = [{"x": [n], "y": [n], "z": [n], "c": pd.Categorical([f"{n}"])} for n in (1, 2)]
    table = read_all([save(pd.DataFrame(frame)) for frame in frames], covariates="c")
    assert table.data.encoding.levels == {"c": ["1", "2"]}


def test_wide_files_with_replicates_of_their_own(save):
    paths = [save("x,y,z1\n0,0,1\n1,1,2\n"), save("x,y,z2\n0,0,3\n1,1,4\n")]
    table = read_all(paths, response="z*", layout="wide")
    assert (values(table), table.data.replicate.tolist()) == ([1, 2, 3, 4], [0, 0, 1, 1])


def test_faults_are_placed_in_their_own_file(save):
    paths = [save("x,y,z\n0,0,1\n", "a.csv"), save("x,y,z\n1,1,2\n2,2,3\n", "b.csv")]
    assert read_all(paths).row_numbers([0, 2]) == ["1 of a.csv", "2 of b.csv"]
    with pytest.raises(InputError, match=r"line 3 of c.csv, column 'z': 'oops'"):
        read_all([*paths, save("x,y,z\n1,1,2\n2,2,oops\n", "c.csv")])
    with pytest.raises(InputError, match=r"d.csv has no column 'z'"):
        read_all([*paths, save("x,y,w\n1,1,2\n", "d.csv")])


def test_units_must_agree(save):
    with pytest.raises(InputError, match=r"the unit 'mm' in .*0.nc, but 'm' in .*1.nc"):
        read_all([save(year_of(2019)), save(year_of(2020, units="m"))], time="time")


def test_files_that_each_count_their_times_from_zero_draw_a_warning(save, caplog):
    read_all([save(year_of(year).drop_vars("time")) for year in (2019, 2020)], time="time")
    assert "0.nc and 1.nc have the same values of x, y, time" in caplog.text


def test_names_that_only_look_like_patterns_and_files_that_are_named_twice(tmp_path):
    (folder := tmp_path / "[new]").mkdir()
    for number, name in enumerate(["a[1].csv", "a1.csv", "._a1.csv"]):
        (folder / name).write_text(f"x,y,z\n0,0,{number}\n1,1,5\n")
    assert values(read_all(folder / "a[1].csv")) == [0, 5]
    assert values(read_all([folder / "*.csv", folder / "a1.csv"])) == [1, 5, 0, 5]


@pytest.mark.parametrize(
    ("name", "message"),
    [("z_*.nc", "matches no file"), ("z.zarr", "Zarr store"), ("z", "a pattern such as z/")],
)
def test_paths_that_name_no_file(tmp_path, name, message):
    for folder in ("z", "z.zarr"):
        (tmp_path / folder).mkdir()
    with pytest.raises(InputError, match=message):
        read_all(tmp_path / name)


def test_the_time_is_guessed_of_files_that_have_one_each(save):
    paths = [save(year_of(year, days=1)) for year in (2019, 2020)]
    assert np.unique(read_training(guess_data(paths).options).data.time).tolist() == [0, 365]


def test_angles_in_one_file_and_decimal_degrees_in_another(save):
    paths = [save("x,y,z\n3°30'W,51°15'N,1\n"), save("x,y,z\n-3.25,51.5,2\n")]
    assert read_all(paths, geographic=True).frame["x"].tolist() == [-3.5, -3.25]


def test_serial_numbers_in_one_file_and_dates_in_another(save):
    paths = [save("x,y,z,t\n0,0,1,43831\n"), save("x,y,z,t\n1,1,2,2020-01-03\n")]
    with pytest.raises(InputError, match="date_format: excel"):
        read_all(paths, time="t")
    assert read_all(paths, time="t", date_format="excel").data.time.tolist() == [0, 2]


def test_the_crs_is_that_of_the_files_and_must_be_one(save):
    def tile(east, code):
        tile = year_of(2019).assign_coords(x=[east, east + 1.0])
        tile["crs"] = xr.DataArray(0, attrs={"crs_wkt": pyproj.CRS(code).to_wkt()})
        tile["z"].attrs["grid_mapping"] = "crs"
        return save(tile)

    table = read_all([tile(0, 32632), tile(2, 32632)], time="time")
    assert pyproj.CRS(table.data.encoding.crs).to_epsg() == 32632
    with pytest.raises(InputError, match="to one CRS"):
        read_all([tile(0, 32632), tile(2, 32633)], time="time")


def test_one_file_does_not_settle_the_decimal_mark_of_another(save):
    paths = [save("x;y;z\n0;0;1,234\n"), save("x,y,z\n1,1,2.5\n")]
    with pytest.raises(InputError, match=r"0.csv, line 2.*data\.decimal"):
        read_all(paths)
    assert values(read_all(paths, decimal=",")) == [1.234, 2.5]


def test_a_pattern_passes_over_folders_and_the_locks_of_excel(save, tmp_path):
    (tmp_path / "2020").mkdir()
    save("x,y,z\n0,0,1\n", "a.csv")
    save("x,y,z\n1,1,2\n", "2020/b.csv")
    save(b"\x05owner", "~$a.xlsx")
    assert values(read_all(tmp_path / "**")) == [2, 1]

import csv

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from deepspat_cli.data.columns import result_frame
from deepspat_cli.data.dataset import Encoding
from deepspat_cli.errors import InputError
from deepspat_cli.io.netcdf import open_netcdf, write_netcdf
from deepspat_cli.io.tables import check_output, write_frame, write_results
from deepspat_cli.readers import Data, grid_targets, read_training

FRAME = pd.DataFrame({"x": [1.0, np.nan, 3.0], "y": [4.0, 5.0, 7.0], "name": ["a", None, "c"]})
KEPT = np.array([True, False, True])
ENCODING = Encoding(coords=["x", "y"], responses=["z"], units={"z": "K"})
RESULTS = {"mean": np.array([[0.1], [1 / 3]]), "extrapolated": np.array([[False], [True]])}
BLOCK = ("response", ["z"])
READERS = {
    "parquet": pd.read_parquet,
    "csv": lambda path: pd.read_csv(path, engine="pyarrow"),
    "nc": lambda path: xr.load_dataset(path).to_dataframe(),
}


def test_results_come_in_blocks_with_gaps_in_place():
    mean = np.array([[1.0, 10], [3, 30]])
    frame = result_frame(FRAME, KEPT, {"mean": mean}, ("response", ["u", "v"]))
    assert list(frame) == ["x", "y", "name", "response", "mean"]
    assert frame["response"].tolist() == list("uuuvvv")
    np.testing.assert_equal(frame["mean"].to_numpy(), [1, np.nan, 3, 10, np.nan, 30])


@pytest.mark.parametrize("ending", READERS)
def test_every_format_keeps_digits_gaps_and_the_users_own_mean(tmp_path, caplog, ending):
    path = tmp_path / f"out.{ending}"
    write_results(path, FRAME.assign(mean=[7, 8, 9]), KEPT, None, RESULTS, BLOCK, ENCODING)
    frame = READERS[ending](path)
    np.testing.assert_equal(frame["mean"].to_numpy(), [0.1, np.nan, 1 / 3])
    assert frame["extrapolated"].isna().tolist() == [False, True, False]
    assert frame["extrapolated"].dropna().tolist() == [False, True]
    assert frame["mean_input"].tolist() == [7, 8, 9]
    assert "mean_input" in caplog.text


def test_a_spreadsheet_finds_no_formula_in_csv(tmp_path):
    texts = ["=1+1", "+a", "-a", "@a", "\ta", " =a"]
    write_frame(pd.DataFrame({"=name": [*texts, "-1.5", "a=b"], "z": -1.0}), tmp_path / "a.csv")
    header, *rows = csv.reader((tmp_path / "a.csv").read_text().splitlines())
    assert header == ["'=name", "z"]
    assert [name for name, _ in rows] == [*(f"'{text}" for text in texts), "-1.5", "a=b"]
    assert {float(z) for _, z in rows} == {-1}


@pytest.mark.parametrize("ending", READERS)
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_what_is_written_can_be_read_as_data(tmp_path, ending, calendar):
    (tmp_path / "a.csv").write_text("x,y/m,z,t,=k\n1,2,3,2020-02-28,=a\n2,3,4,2020-03-01,b\n")
    keys = {"coords": ["x", "y/m"], "time": "t", "covariates": "=k", "calendar": calendar}
    table = read_training(Data(path=tmp_path / "a.csv", response="z", **keys))
    out, data = tmp_path / f"out.{ending}", table.data
    write_results(out, table.frame, table.kept, None, {"mean": data.values}, BLOCK, data.encoding)
    again = read_training(Data(path=out, response="mean", **keys)).data
    np.testing.assert_equal(again.arrays(), data.arrays())
    assert again.encoding.levels == data.encoding.levels


def test_words_for_missing_do_not_reach_netcdf_coordinates(tmp_path):
    (path := tmp_path / "a.csv").write_text("x,z,t\n1,3,2020-01-01\nM,4,NA\n2,5, 2020-01-03\n")
    table = read_training(Data(path=path, coords="x", response="z", time="t", missing="M"))
    write_results(tmp_path / "a.nc", table.frame, KEPT, None, RESULTS, BLOCK, table.data.encoding)
    result = xr.load_dataset(tmp_path / "a.nc", decode_times=False)
    np.testing.assert_equal(
        [result["x"].values, result["t"].values], [[1, np.nan, 2], [0, np.nan, 2]]
    )


def test_a_geographic_grid_follows_the_cf_conventions(tmp_path):
    encoding = ENCODING.model_copy(update={"projection": (10.0, 50.0)})
    table = grid_targets([3, 2], np.array([[-50.0, -50], [50, 50]]), encoding)
    draws = {"mean": np.arange(12.0).reshape(6, 2)}
    rows = (table.frame, table.kept, table.grid)
    write_results(tmp_path / "a.nc", *rows, draws, ("draw", [1, 2]), encoding)
    result = xr.load_dataset(tmp_path / "a.nc")
    assert result["mean"].dims == ("draw", "y", "x")
    assert result["mean"].sel(draw=2).values.tolist() == [[1, 3, 5], [7, 9, 11]]
    assert [result[name].units for name in ("x", "y", "mean")] == [
        "degrees_east",
        "degrees_north",
        "K",
    ]
    assert result.attrs["Conventions"].startswith("CF-")
    assert "_FillValue" not in result["x"].encoding


@pytest.mark.parametrize("ending", READERS)
def test_odd_columns_of_the_users_are_written(tmp_path, ending):
    odd = FRAME.assign(
        tags=[np.array([1]), np.array([2, 3]), None],
        shape=[b"\x01\xff", b"", None],
        when=pd.to_datetime(["2020-01-01", None, "2020-01-03"], utc=True),
        kind=pd.Categorical(["a", None, "=b"]),
    )
    write_results(path := tmp_path / f"a.{ending}", odd, KEPT, None, RESULTS, BLOCK, ENCODING)
    assert set(odd) <= set(READERS[ending](path))


@pytest.mark.parametrize(
    ("name", "message"),
    [("a.txt", "end its name in"), ("folder.csv", "is a folder"), ("file/a.csv", "not a writable")],
)
def test_an_output_that_cannot_be_written_is_refused_beforehand(tmp_path, name, message):
    (tmp_path / "folder.csv").mkdir()
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=message):
        check_output(tmp_path / name)


def test_a_damaged_netcdf_file_is_bad_input(tmp_path):
    write_netcdf(xr.Dataset({"z": ("row", np.arange(50.0))}), path := tmp_path / "a.nc")
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match="truncated or damaged"):
        open_netcdf(path).__enter__()

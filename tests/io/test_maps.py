"""GeoTIFF and GeoPackage results, as rasterio and pyogrio see them."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from pyproj import CRS

from deepspat_cli import Run, fit, predict
from deepspat_cli.data.dataset import Encoding, TimeAxis
from deepspat_cli.errors import InputError
from deepspat_cli.io.tables import write_areas
from deepspat_cli.jobs.targets import check_deliverable, deliver
from deepspat_cli.readers import Supplied, grid_targets
from tests.cases import spec_for
from tests.gis import NORTH_UP, UTM, WGS84, load_features, load_raster, moved, save_raster

ENCODING = Encoding(coords=["x", "y"], responses=["a", "b"], crs=UTM, units={"a": "K"})
CORNERS = np.array([[10.0, 100], [30, 140]])
ELEV = np.array([[1.0, 2, 3], [4, -9, 6]])


def write_places(table, path):
    """Results that say where they are."""
    deliver(table, {"east": table.data.coords[:, 0], "north": table.data.coords[:, 1]}, None, path)
    return path


def test_a_grid_is_north_up_with_a_named_band_for_each_response_and_time(tmp_path):
    time = TimeAxis(column="day", unit="days", origin="2020-01-01")
    times = Supplied(times=["2020-01-02", "2020-01-03"])
    table = grid_targets(
        [3, 2], CORNERS, ENCODING.model_copy(update={"time": time}), supplied=times
    )
    mean = (table.data.coords.sum(axis=1) + 1000 * table.data.time)[:, None] * [1, -1]
    deliver(table, {"mean": mean}, ("response", ["a", "b"]), tmp_path / "a.tif")
    bands, profile = load_raster(tmp_path / "a.tif")
    assert list(bands) == [f"mean_{name}_day_2020-01-0{day}" for name in "ab" for day in (2, 3)]
    assert (profile["crs"], profile["transform"][:6]) == (UTM, (10, 0, 5, 0, -40, 160))
    assert bands["mean_a_day_2020-01-02"].tolist() == [[1150, 1160, 1170], [1110, 1120, 1130]]
    assert bands["mean_b_day_2020-01-03"][0, 0] == -2150
    with rasterio.open(tmp_path / "a.tif") as file:
        assert file.units == ("K", "K", None, None)


@pytest.mark.parametrize("transform", [NORTH_UP, NORTH_UP @ rasterio.Affine.rotation(20)])
def test_a_raster_in_another_crs_keeps_its_cells(targets, tmp_path, transform):
    at = save_raster(tmp_path / "at.tif", {"elev": ELEV}, transform=transform, nodata=-9)
    table = targets(at, crs="EPSG:3035", covariates=["elev"])
    bands, profile = load_raster(write_places(table, tmp_path / "a.tif"))
    assert (profile["crs"], profile["transform"]) == (UTM, transform)
    assert np.isnan(profile["nodata"])
    np.testing.assert_equal(np.isnan(bands["east"]), ELEV == -9)
    expected = moved([transform @ (2.5, 0.5)], UTM, "EPSG:3035")[0]
    np.testing.assert_allclose([bands["east"][0, 2], bands["north"][0, 2]], expected, rtol=1e-7)


def test_netcdf_has_a_rasters_own_axes_and_the_runs_degrees(targets, tmp_path):
    table = targets(save_raster(tmp_path / "at.tif", {"elev": ELEV}), projection=(9, 48))
    with rasterio.open(f"netcdf:{write_places(table, tmp_path / 'a.nc')}:east") as file:
        assert (file.crs, file.transform) == (UTM, NORTH_UP)
    result = xr.load_dataset(tmp_path / "a.nc")["east"]
    assert result.dims == ("y_grid", "x_grid")
    assert result["x"][0, 0] == pytest.approx(moved([NORTH_UP @ (0.5, 0.5)], UTM, WGS84)[0, 0])
    assert (result["x"].units, result["x_grid"].units) == ("degrees_east", "m")


@pytest.mark.parametrize("ending", ["nc", "csv"])
def test_cells_in_any_order_find_their_places(targets, tmp_path, ending):
    cells = xr.Dataset({"c": (("x", "y"), ELEV.T)}, {"x": [30.0, 20, 10], "y": [100.0, 140]})
    if ending == "nc":
        cells.to_netcdf(tmp_path / "at.nc")
    else:
        cells.to_dataframe()[1:].to_csv(tmp_path / "at.csv")
    table = targets(tmp_path / f"at.{ending}", crs=UTM)
    bands, profile = load_raster(write_places(table, tmp_path / "a.tif"))
    assert profile["transform"][:6] == (10, 0, 5, 0, -40, 160)
    corner = 30 if ending == "nc" else np.nan
    np.testing.assert_equal(bands["east"], [[10, 20, 30], [10, 20, corner]])
    assert bands["north"][:, 0].tolist() == [140, 100]


@pytest.mark.parametrize(
    ("rows", "why"),
    [
        ("0,0\n1,1\n2.5,2\n", "not evenly spaced in 'x'"),
        ("0,0\n1,1\n50,50\n", "scattered"),
        ("0,0\n1,1\n1,1\n", "share a cell"),
        ("0,0\n1,0\n", "'y' gives no size"),
    ],
)
def test_other_rows_are_refused_beforehand(targets, tmp_path, rows, why):
    (tmp_path / "at.csv").write_text(f"x,y\n{rows}")
    with pytest.raises(InputError, match=rf"regular grid, and .*{why}.*\.gpkg"):
        check_deliverable(targets(tmp_path / "at.csv"), tmp_path / "a.tif")


@pytest.mark.parametrize("ending", ["tif", "gpkg"])
def test_a_map_needs_two_coordinates_and_should_have_a_crs(tmp_path, caplog, ending):
    line = Encoding(coords=["x"], responses=["z"])
    with pytest.raises(InputError, match="has one"):
        check_deliverable(grid_targets([3], CORNERS[:, :1], line), f"a.{ending}")
    plane = ENCODING.model_copy(update={"crs": None})
    write_places(grid_targets([3, 2], CORNERS, plane), tmp_path / f"a.{ending}")
    assert "has no CRS, so a GIS cannot place it" in caplog.text
    assert [path.name for path in tmp_path.iterdir()] == [f"a.{ending}"]


FILLING_THE_DISK = """
import resource, sys
from pathlib import Path
import numpy as np
from deepspat_cli.data.dataset import Encoding
from deepspat_cli.errors import ComputationError
from deepspat_cli.jobs.targets import deliver
from deepspat_cli.readers import grid_targets

table = grid_targets([60, 60], np.eye(2), Encoding(coords=["x", "y"], responses=["z"]))
results = {"mean": np.random.default_rng(1).random(3600)}
for path in map(Path, sys.argv[1:]):
    deliver(table, results, None, path)
    size, limits = path.stat().st_size, resource.getrlimit(resource.RLIMIT_FSIZE)
    path.unlink()
    for room in (0.1, 0.7, 0.99):
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(room * size), limits[1]))
        try:
            deliver(table, results, None, path)
        except ComputationError as fault:
            print(fault)
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)
"""


def test_a_full_disk_leaves_no_map(tmp_path):
    command = [sys.executable, "-c", FILLING_THE_DISK, tmp_path / "a.tif", tmp_path / "a.gpkg"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert printed.count("check the free space") == 6
    assert not list(tmp_path.iterdir())


def test_points_keep_the_users_columns_whatever_their_names(targets, tmp_path):
    (tmp_path / "at.csv").write_text("x,y,fid,geom,Mean\n1,2,a,=1+1,7\n,4,a,b,8\n")
    table = targets(tmp_path / "at.csv", crs=UTM)
    deliver(table, {"mean": np.array([[0.5, 2]])}, ("draw", [1, 2]), tmp_path / "a.gpkg")
    frame, shapes, crs = load_features(tmp_path / "a.gpkg")
    assert crs == UTM
    assert shapes.tolist() == [shapely.Point(1, 2), None] * 2
    assert list(frame) == ["x", "y", "fid", "geom", "Mean_2", "draw", "mean"]
    assert frame["geom"][0] == "=1+1"
    np.testing.assert_equal(frame["mean"].to_numpy(), [0.5, np.nan, 2, np.nan])


def test_areas_have_their_shapes_in_a_geopackage(tmp_path):
    parts = shapely.box([0, 2, 5], 0, [1, 4, 6], 1)
    shapes = np.array([parts[0], parts[1] | parts[2]])
    results = pd.DataFrame({"name": list("abab"), "mean": [1.0, 2, 3, 4]})
    for ending in ("gpkg", "csv"):
        write_areas(tmp_path / f"a.{ending}", results, shapes, ENCODING)
    frame, found, crs = load_features(tmp_path / "a.gpkg")
    assert (crs, shapely.area(found).tolist()) == (UTM, [1, 3, 1, 3])
    assert frame.to_dict() == pd.read_csv(tmp_path / "a.csv").to_dict() == results.to_dict()
    with pytest.raises(InputError, match=r"\.csv or \.gpkg"):
        write_areas(tmp_path / "a.tif", results, shapes, ENCODING)


def test_a_run_stores_its_crs_and_writes_it_to_every_map(tmp_path):
    fit(spec_for("field", "warp.space=[]", "data.crs=32632"), tmp_path / "run")
    run = Run(tmp_path / "run")
    mean = predict(run, grid=[4, 3])["mean"].to_numpy()
    for ending in ("tif", "gpkg", "nc"):
        predict(run, grid=[4, 3], out=tmp_path / f"a.{ending}")
    bands, profile = load_raster(tmp_path / "a.tif")
    frame, _, crs = load_features(tmp_path / "a.gpkg")
    cube = xr.load_dataset(tmp_path / "a.nc")
    assert profile["crs"] == crs == CRS.from_cf(cube[cube["mean"].grid_mapping].attrs) == UTM
    assert list(bands) == ["mean", "sd", "sd_obs", "lower", "upper", "extrapolated"]
    for found in (bands["mean"][::-1], frame["mean"], cube["mean"]):
        np.testing.assert_allclose(np.ravel(found), mean, rtol=1e-6)

"""NetCDF results: the order of their dimensions, their CRS and their calendar."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from pyproj import CRS

from deepspat_cli import Run
from deepspat_cli.data.dataset import Encoding, TimeAxis
from deepspat_cli.jobs.targets import deliver
from deepspat_cli.readers import Data, Supplied, grid_targets, read_training
from deepspat_cli.report.dependence import Dependence
from tests.gis import UTM, WGS84, load_raster, moved
from tests.past_formats import FORMAT_1

AXES = {"x": [1.0, 2, 3], "y": [20.0, 10], "t": [0, 1, 2, 3]}
CORNERS = np.array([[0.0, 0, 0], [1, 1, 1]])
ROTATED = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}


@pytest.fixture
def written(tmp_path):
    """The dataset in which `east` is the first coordinate, times each draw's number."""

    def written(table, draws=1, **options):
        labels = range(1, draws + 1)
        columns = {"east": table.data.coords[:, :1] * labels}
        deliver(table, columns, ("draw", labels), tmp_path / "out.nc", **options)
        return xr.load_dataset(tmp_path / "out.nc")

    return written


@pytest.fixture
def mapped(tmp_path):
    """A file with a variable `z` on a grid with this mapping."""

    def mapped(mapping, **coords):
        z = (("y", "x"), np.arange(6.0).reshape(2, 3), {"grid_mapping": "map"})
        coords = {"x": AXES["x"], "y": AXES["y"]} | coords
        xr.Dataset({"z": z, "map": ((), 0, mapping)}, coords).to_netcdf(tmp_path / "at.nc")
        return tmp_path / "at.nc"

    return mapped


@pytest.mark.parametrize(("given", "expected"), [("tyx", "tyx"), ("txy", "txy"), ("yxt", "tyx")])
def test_axes_keep_the_inputs_order_after_time(targets, written, tmp_path, given, expected):
    values = np.zeros([len(AXES[dim]) for dim in given])
    xr.Dataset({"z": (list(given), values)}, AXES).to_netcdf(tmp_path / "at.nc")
    table = targets(tmp_path / "at.nc", time=TimeAxis(column="t"))
    assert written(table)["east"].dims == tuple(expected)
    result = written(table, draws=2)
    assert result["east"].dims == ("t", "draw", *expected[1:])
    assert (result["east"] == result["x"] * result["draw"]).all()


def test_a_rotated_pole_is_carried_over_and_stored(targets, written, mapped):
    path = mapped(ROTATED)
    assert ROTATED.items() <= written(targets(path))["map"].attrs.items()
    data = read_training(Data(path=path, coords=["x", "y"], response="z")).data
    result = written(grid_targets([2, 2], data.coords, data.encoding))
    assert ROTATED.items() <= result[result["east"].grid_mapping].attrs.items()
    assert result["x"].standard_name == "grid_longitude"


def test_a_run_of_an_earlier_release_keeps_its_rotated_degrees(targets, mapped):
    assert targets(mapped(ROTATED), projection=(2, 15)).frame["x"][:3].tolist() == AXES["x"]


def test_a_mapping_in_kilometres_is_reprojected(targets, mapped):
    x, y = ("x", [500.0, 501, 502], {"units": "km"}), ("y", [5401.0, 5400], {"units": "km"})
    path = mapped(CRS(UTM).to_cf(), x=x, y=y)
    np.testing.assert_allclose(targets(path, crs=UTM).data.coords[-1], [502_000, 5_400_000])
    encoding = read_training(Data(path=path, coords=["x", "y"], response="z")).data.encoding
    assert encoding.length_unit == "km"


def test_the_degrees_of_a_projected_grid_are_not_reprojected(targets, mapped, tmp_path):
    x, y = 500_000 + np.arange(3) * 30.0, 5_400_000 - np.arange(2) * 30.0
    lon, lat = moved(np.reshape(np.meshgrid(x, y), (2, -1)).T, UTM, WGS84).T.reshape(2, 2, 3)
    path = mapped(CRS(UTM).to_cf(), x=x, y=y, lon=(("y", "x"), lon), lat=(("y", "x"), lat))
    table = targets(path, coords=["lon", "lat"], projection=(9, 48), crs=WGS84)
    np.testing.assert_equal(table.frame["lon"].to_numpy(), lon.ravel())
    deliver(table, {"mean": np.arange(6.0)}, None, tmp_path / "a.tif")
    _, profile = load_raster(tmp_path / "a.tif")
    assert (profile["crs"], profile["transform"] @ (0.5, 0.5)) == (UTM, (x[0], y[0]))


@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
def test_dates_before_the_reform_do_not_shift(written, tmp_path):
    time = TimeAxis(column="t", unit="days", origin="1500-01-01")
    encoding = Encoding(coords=["x"], responses=["z"], time=time)
    times = Supplied(times=["1500-03-01", "1600-01-01"])
    written(grid_targets([2], CORNERS[:, :1], encoding, supplied=times))
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        dates = netCDF4.num2date(file["t"][:], file["t"].units, file["t"].calendar)
    assert [date.strftime("%Y-%m-%d") for date in dates] == times.times


def test_labels_and_four_dimensions_are_stored_as_cdo_reads_them(tmp_path):
    encoding = Encoding(coords=["x", "y", "h"], responses=["a", "é"], units={"a": "K", "é": "m"})
    table = grid_targets([3, 2, 2], CORNERS, encoding)
    results = {"mean": np.arange(24.0).reshape(12, 2)}, ("response", encoding.responses)
    deliver(table, *results, tmp_path / "a.nc")
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        assert file["mean"].dimensions == ("response", "h", "y", "x")
        assert file.dimensions["response"].isunlimited()
        assert (file["response"].dtype, file["response"][:].tolist()) == ("S1", ["a", "é"])

    deliver(table, *results, tmp_path / "flat.nc", flat=True)
    whole, flat = (xr.load_dataset(tmp_path / name) for name in ("a.nc", "flat.nc"))
    assert {name: part.units for name, part in flat.items()} == {"mean_a": "K", "mean_é": "m"}
    assert flat["mean_é"].equals(whole["mean"].sel(response="é", drop=True))


def test_flat_dependence_has_a_map_for_each_reference_and_pair():
    with Run(FORMAT_1 / "multivariate").restored() as fitted:
        encoding = fitted.encoding.model_copy(update={"crs": UTM})
        table = grid_targets([3, 2], fitted.sites, encoding, coords_only=True)
        dependence = Dependence.of(fitted, table, [])
    whole, flat = dependence.dataset(fitted.sites), dependence.dataset(fitted.sites, flat=True)
    first, second = encoding.responses[:2]
    part = flat[f"correlation_reference_1_{first}_{second}"]
    expected = whole["correlation"].isel(reference=1, reference_response=0, response=1)
    np.testing.assert_equal(part.values, expected.values)
    assert part.attrs["reference_x"] == expected["reference_x"]
    assert set(flat.dims) == {"x", "y"}
    assert CRS.from_cf(flat[part.grid_mapping].attrs) == UTM

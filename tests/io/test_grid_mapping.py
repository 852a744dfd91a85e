"""CF gives a false easting and northing in the unit of the coordinates."""

import numpy as np
import pytest
import xarray as xr
from pyproj import CRS

from deepspat_cli.data.grid import Axis
from deepspat_cli.io.grid_mapping import axis_attributes, crs_of, mapping_of
from deepspat_cli.readers import Data, read_training
from tests.gis import WGS84, moved

ORIGIN = [[10, 52]]
LAEA = {
    "grid_mapping_name": "lambert_azimuthal_equal_area",
    "longitude_of_projection_origin": 10.0,
    "latitude_of_projection_origin": 52.0,
}
METRES = {"m": 1, "km": 1000, "kilometres": 1000, "100 km": 1e5, "US_survey_foot": 1200 / 3937}


@pytest.mark.parametrize("units", METRES)
@pytest.mark.parametrize("more", [{}, {"towgs84": [0, 0, 0]}, CRS("EPSG:3035").to_cf()])
def test_the_offsets_are_read_in_the_unit_of_the_axes(tmp_path, units, more):
    east, north = np.array([4_321_000, 3_210_000]) / METRES[units]
    mapping = LAEA | more | {"false_easting": east, "false_northing": north}
    axes = {
        "x": ("x", [east, east + 1], {"units": units}),
        "y": ("y", [north, north + 1], {"units": units}),
    }
    z = (("y", "x"), np.eye(2), {"grid_mapping": "map"})
    xr.Dataset({"z": z, "map": ((), 0, mapping)}, axes).to_netcdf(tmp_path / "a.nc")
    data = read_training(Data(path=tmp_path / "a.nc", coords=["x", "y"], response="z")).data
    np.testing.assert_allclose(moved(data.coords[:1], data.encoding.crs, WGS84), ORIGIN, atol=1e-7)


@pytest.mark.parametrize(
    "crs", ["EPSG:3035", "EPSG:2263", "+proj=utm +zone=32 +south +datum=WGS84 +units=km"]
)
def test_they_are_written_in_it_too(crs):
    """So a program that ignores the WKT finds the same places."""
    attrs = {key: value for key, value in mapping_of(crs).attrs.items() if key != "crs_wkt"}
    again = crs_of(Axis((), np.array(0), attrs), axis_attributes(crs)[0]["units"])
    points = [[attrs["false_easting"], attrs["false_northing"]]]
    np.testing.assert_allclose(moved(points, again, WGS84), moved(points, crs, WGS84), atol=1e-7)

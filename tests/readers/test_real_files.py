"""Files as they were published, against clean tables that other libraries make of them."""

from pathlib import Path

import iris_sample_data
import numpy as np
import pandas as pd
import pytest
import rdata
import xarray as xr

IRIS = Path(iris_sample_data.path)
DEGREES = {"coords": ["longitude", "latitude"], "geographic": True}


@pytest.fixture
def check(read):
    def check(path, clean, select=None, **keys):
        found = read(path, select=select or {}, **keys).data
        expected = read(clean.to_csv(index=False), **keys).data
        assert len(found) == len(clean) > 100
        np.testing.assert_allclose(found.values[:, 0], clean[keys["response"]], rtol=1e-12)
        assert found.arrays().keys() == expected.arrays().keys()
        for name, array in expected.arrays().items():
            np.testing.assert_allclose(found.arrays()[name], array, rtol=1e-12, atol=1e-9)

    return check


def cells(field, *coords):
    frame = field.to_dataframe().reset_index()[[*coords, field.name]].dropna()
    return frame.astype(dict.fromkeys(frame.select_dtypes("float32"), float))


def test_noaa_csv(check, outside):
    path = outside / "raw/noaa_july_2018.csv"
    clean = pd.read_csv(path).rename(columns=str.lower)
    clean = clean[["longitude", "latitude", "elevation", "tmax"]].dropna()
    check(path, clean, response="tmax", covariates="elevation", **DEGREES)


def test_packed_ocean_temperatures(check, outside):
    path = outside / "raw/ocean_thetao.nc"
    clean = cells(xr.load_dataset(path)["thetao"].isel(depth=0), *DEGREES["coords"])
    check(path, clean, {"depth": 0.494}, response="thetao", **DEGREES)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_r_data(check, outside):
    path = outside / "raw/NepalExtended_mean.rda"
    clean = rdata.read_rda(path)["dataset"]
    keys = {"coords": ["s1", "s2"], "time": "year", "covariates": "elev", "geographic": True}
    check(path, clean, response="Y_mean", **keys)


def test_a_360_day_climate_run(check):
    path = IRIS / "A1B_north_america.nc"
    field = xr.load_dataset(path)["air_temperature"].sel(time=slice("2000", "2002"))
    clean = cells(field, "time", *DEGREES["coords"])
    clean["time"] = [date.strftime("%Y-%m-%d") for date in clean["time"]]
    keys = {"response": "air_temperature", "time": "time", "calendar": "360_day"}
    check(path, clean, {"time": {"min": 2000, "max": 2002}}, **keys, **DEGREES)


def test_masked_sea_temperatures_across_the_date_line(check):
    path = IRIS / "ostia_monthly.nc"
    field = xr.load_dataset(path)["surface_temperature"]
    clean = cells(field.sel(time="2008-01", longitude=slice(140, 200)), *DEGREES["coords"])
    select = {"time": "2008-01", "longitude": {"min": 140, "max": -160}}
    check(path, clean, select, response="surface_temperature", **DEGREES)


def test_a_curvilinear_ocean_grid(check):
    path = IRIS / "orca2_votemper.nc"
    clean = cells(xr.load_dataset(path)["votemper"], "nav_lon", "nav_lat")
    clean = clean[clean["nav_lon"].between(-60, -10) & clean["nav_lat"].between(20, 55)]
    select = {"nav_lon": {"min": -60, "max": -10}, "nav_lat": {"min": 20, "max": 55}}
    check(path, clean, select, coords=["nav_lon", "nav_lat"], response="votemper", geographic=True)

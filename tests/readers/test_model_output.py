"""The habits of ERA5 and WRF."""

import numpy as np
import pytest
import xarray as xr

from deepspat_cli.errors import InputError
from deepspat_cli.jobs.targets import deliver
from deepspat_cli.readers import guess_data, read_targets, read_training, time_labels

CUBE = np.arange(12.0).reshape(2, 2, 3)
AXES = {
    "time": ("time", [0, 6], {"units": "hours since 2024-01-01"}),
    "latitude": [52.0, 51],
    "longitude": [1.0, 2, 3],
}


def versions(final, provisional):
    values = np.stack([final, provisional], axis=1)
    dims = ("time", "expver", "latitude", "longitude")
    return xr.Dataset({"t2m": (dims, values)}, AXES | {"expver": [1, 5]})


def test_versions_are_merged_unless_one_is_selected(save, caplog):
    path = save(versions(np.where(CUBE < 6, CUBE, np.nan), np.where(CUBE < 6, np.nan, CUBE)))
    options = guess_data(path).options
    np.testing.assert_equal(read_training(options).data.values[:, 0], CUBE.ravel())
    one = options.model_copy(update={"select": {"expver": 5}, "time": None, "replicate": "time"})
    assert read_training(one).data.values[:, 0].tolist() == list(range(6, 12))
    assert "remove expver from data.select" in caplog.text


def test_versions_that_disagree_are_not_merged(save):
    with pytest.raises(InputError, match="also runs along 'expver'"):
        read_training(guess_data(save(versions(CUBE, CUBE + 1))).options)


def test_t_is_a_temperature(save):
    dataset = xr.Dataset({name: (list(AXES), CUBE, {"units": "K"}) for name in "tr"}, AXES)
    for fields in (dataset, dataset[["t"]], dataset.isel(time=0, drop=True)):
        options = guess_data(save(fields)).options
        assert (options.response, options.time) == ("t", "time" if "time" in fields else None)


@pytest.mark.parametrize("units", ["degree_east", "degrees_E", "degree_E", "degreesE", "degreeE"])
def test_wrf_is_placed_by_its_degrees_and_dated_by_its_text(save, tmp_path, units):
    dims, north = (
        ("Time", "south_north", "west_east"),
        units.replace("east", "north").replace("E", "N"),
    )
    variables = {
        "Times": ("Time", np.array([b"2020-06-01_00:00:00", b"2020-06-01_12:00:00"])),
        "XLAT": (dims, 40 + CUBE % 6 // 3, {"units": north}),
        "XLONG": (dims, -100 + CUBE % 3, {"units": units}),
        "T2": (dims, CUBE),
    }
    options = guess_data(path := save(xr.Dataset(variables), format="NETCDF3_CLASSIC")).options
    assert (options.coords, options.geographic, options.select) == (["XLONG", "XLAT"], True, {})
    data = read_training(options).data
    dates = ["2020-06-01", "2020-06-01T12:00:00"]
    assert time_labels(data.time[[0, -1]], data.encoding).tolist() == dates

    table = read_targets(path, options, data.encoding)
    deliver(table, {"mean": data.values[:, 0]}, None, tmp_path / "out.nc")
    mean = xr.load_dataset(tmp_path / "out.nc")["mean"]
    np.testing.assert_equal(mean.sel(Time=dates[1]).values, CUBE[1])

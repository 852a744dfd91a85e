import netCDF4
import numpy as np
import pytest
import xarray as xr

from deepspat_cli.errors import InputError
from deepspat_cli.io import contents
from deepspat_cli.readers import time_labels

FIELD = np.arange(6.0).reshape(2, 3)
AXES = {"x": [1.0, 2.0, 3.0], "y": [20.0, 10.0]}
SITES = [[x, y] for y in AXES["y"] for x in AXES["x"]]


def grid(values=FIELD, **attrs):
    return xr.Dataset({"z": (("y", "x"), values, attrs)}, AXES)


def cube(name, values, **attrs):
    fields = FIELD + 10 * np.arange(len(values))[:, None, None]
    return xr.Dataset({"z": ((name, "y", "x"), fields)}, AXES | {name: (name, values, attrs)})


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT"])
def test_a_grid_with_a_descending_axis_is_read_whole_or_refused_if_cut(read, save, form):
    path = save(grid(units="K"), format=form)
    table = read(path)
    assert table.data.coords.tolist() == SITES
    assert table.data.values[:, 0].tolist() == list(range(6))
    assert table.grid.sizes == {"y": 2, "x": 3}
    assert table.data.encoding.units == {"z": "K"}
    path.write_bytes(path.read_bytes()[:-16])
    with pytest.raises(InputError, match="truncated"):
        read(path)


@pytest.mark.parametrize(
    ("kind", "hole", "attrs"),
    [
        ("i2", -1, {"_FillValue": -1}),
        ("i2", netCDF4.default_fillvals["i2"], {}),
        ("f4", netCDF4.default_fillvals["f4"], {}),
        ("f4", 1e20, {"missing_value": 1e20}),
        ("f8", np.nan, {}),
        ("i2", 99, {"valid_range": np.int16([0, 5])}),
        ("f4", -5, {"valid_min": 0.0}),
    ],
)
@pytest.mark.parametrize("packing", [{}, {"scale_factor": 0.5, "add_offset": 270.0}])
def test_fill_values_and_packing(read, save, kind, hole, attrs, packing):
    with netCDF4.Dataset(path := save(xr.Dataset(coords=AXES)), "a") as file:
        z = file.createVariable("z", kind, ("y", "x"), fill_value=attrs.get("_FillValue"))
        z[:] = np.where(FIELD == 2, hole, FIELD)
        z.setncatts({name: v for name, v in (attrs | packing).items() if name != "_FillValue"})
    table = read(path)
    stored = np.array([0, 1, 3, 4, 5])
    np.testing.assert_equal(table.data.values[:, 0], stored * 0.5 + 270 if packing else stored)
    assert table.dropped == {"no response": 1}


def test_unsigned_bytes(read):
    stored = (FIELD * 50).astype(np.uint8).view(np.int8)
    assert read(grid(stored, _Unsigned="true")).data.values.max() == 250


def test_two_dimensional_coordinates_and_a_transposed_covariate(read):
    cells = {"z": FIELD, "x": FIELD * 2, "y": FIELD**2}
    dataset = xr.Dataset({name: (("j", "i"), values) for name, values in cells.items()})
    data = read(dataset.assign(c=(("i", "j"), -FIELD.T)), covariates="c").data
    z = data.values[:, 0]
    np.testing.assert_equal(data.coords.T, [z * 2, z**2])
    np.testing.assert_equal(data.covariates[:, 0], -z)


def test_an_extra_dimension_is_selected_or_given_a_role(read):
    dataset = cube("depth", np.float32([0.494025, 1.541375, 2.645669]))
    with pytest.raises(InputError, match=r"also runs along 'depth'.*data\.select"):
        read(dataset)
    with pytest.raises(InputError, match=r"no 'depth' matches 7.*0\.494025"):
        read(dataset, select={"depth": 7})
    assert read(dataset, select={"depth": 1.54}).data.values[:, 0].tolist() == list(range(10, 16))
    data = read(dataset, replicate="depth", select={"depth": [0.494, 2.646], "y": {"min": 5}}).data
    assert data.replicate.tolist() == [0] * 6 + [1] * 6
    assert data.values[6, 0] == 20


def test_only_the_selected_part_of_a_huge_variable_is_read(read, save):
    with netCDF4.Dataset(path := save(xr.Dataset(coords=AXES)), "a") as file:
        file.createDimension("member", 100_000)
        file.createDimension("level", 100_000)
        z = file.createVariable("z", "f8", ("member", "level", "y", "x"), chunksizes=(1, 1, 2, 3))
        z[7, 9] = FIELD
    assert read(path, select={"member": 7, "level": 9}).data.values[:, 0].tolist() == list(range(6))
    with pytest.raises(InputError, match="60,000,000,000 cells, and the limit"):
        read(path, time="level", replicate="member")


def test_the_limit_on_cells_follows_the_memory(read, monkeypatch):
    monkeypatch.setattr(contents.resources, "memory", lambda: 5 * contents.BYTES_PER_CELL)
    with pytest.raises(InputError, match="6 cells, and the limit here is 5"):
        read(grid())


@pytest.mark.parametrize(
    ("units", "calendar", "offset", "date", "days"),
    [
        ("days since 2000-01-01", "standard", 59, "2000-02-29", 59),
        ("days since 2000-01-01", "noleap", 59, "2000-03-01", 59),
        ("days since 2000-01-01", "365_day", 365, "2001-01-01", 365),
        ("days since 2000-01-01", "360_day", 59, "2000-02-30", 59),
        ("hours since 2000-1-1 00:00:0.0", "gregorian", 36, "2000-01-02T12:00:00", 1.5),
        ("months since 2000-01-01", "standard", 2, "2000-03-01", 60),
        ("months since 2000-01-01", "360_day", 1.5, "2000-02-16", 45),
        ("months since 2000-01-01", "360", 1.5, "2000-02-16", 45),
        ("years since 2000-01-01", "standard", 1, "2001-01-01", 366),
    ],
)
def test_calendars(read, units, calendar, offset, date, days):
    dataset = cube("time", [0, offset], units=units, calendar=calendar)
    data = read(dataset, time="time").data
    assert data.time[[0, -1]].tolist() == [0, days]
    assert time_labels(data.time[-1:], data.encoding).tolist() == [date]
    assert read(dataset, select={"time": date}).data.values[0, 0] == 10


STATIONS = {"x": ("station", [1.0, 2.0]), "y": ("station", [5.0, 6.0])}
SERIES = {"z": ("obs", [1.0, 2, 3, 4]), "t": ("obs", [0, 1, 0, 1])}


@pytest.mark.parametrize(
    "variables",
    [
        {"z": (("station", "t"), [[1.0, 2], [3, 4]]), "t": [0, 1]},
        SERIES | {"count": ("station", [2, 2], {"sample_dimension": "obs"})},
        SERIES | {"which": ("obs", [0, 0, 1, 1], {"instance_dimension": "station"})},
    ],
    ids=["orthogonal", "contiguous", "indexed"],
)
def test_station_series(read, variables):
    data = read(
        xr.Dataset(STATIONS | variables, attrs={"featureType": "timeSeries"}), time="t"
    ).data
    rows = np.column_stack([data.coords, data.time, data.values]).tolist()
    assert rows == [[1, 5, 0, 1], [1, 5, 1, 2], [2, 6, 0, 3], [2, 6, 1, 4]]


def test_a_fault_has_its_cell(read):
    with pytest.raises(InputError, match=r"at y\[1\], x\[2\], column 'z'"):
        read(grid(np.where(FIELD == 5, np.inf, FIELD)))

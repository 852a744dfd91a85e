import netCDF4
import numpy as np
import pytest
import xarray as xr

from deepspat_cli.errors import InputError
from deepspat_cli.io.tables import write_results
from deepspat_cli.readers import Supplied, grid_targets, read_targets, read_training

TRAINING = """\
x,y,z,elev,soil,day,year
0,0,1,5,clay,2020-01-01,2001
4,2,2,6,sand,2020-01-03,2002
"""


@pytest.fixture
def targets(section, save):
    """Rows to predict at, for a fit with these keys in its `data` section."""

    def targets(at, keys, coords_only=False, **supplied):
        fitted = section(TRAINING, **keys)
        data = read_training(fitted).data
        options = {"coords_only": coords_only, "supplied": Supplied(**supplied)}
        if isinstance(at, list):
            return grid_targets(at, data.coords, data.encoding, **options)
        return read_targets(
            at if hasattr(at, "suffix") else save(at), fitted, data.encoding, **options
        )

    return targets


def test_rows_that_lack_something_keep_their_place(targets):
    table = targets("name,x,y,soil\na,1,1,\nb,,1,clay\nc,2,2,sand\n", {"covariates": "soil"})
    assert table.frame["name"].tolist() == ["a", "b", "c"]
    assert table.kept.tolist() == [False, False, True]
    assert table.dropped == {"no coordinate": 1, "no covariate": 1}
    assert table.data.covariates.tolist() == [[1]]


def test_a_grid_spans_the_sites_with_x_running_fastest(targets):
    table = targets([3, 2], {})
    assert table.data.coords.tolist() == [[x, y] for y in (0, 2) for x in (0, 2, 4)]
    assert table.grid.sizes == {"y": 2, "x": 3}


def test_rows_are_repeated_for_each_time_and_replicate(targets):
    keys = {"time": "day", "replicate": "year"}
    table = targets("x,y\n1,1\n", keys, times=["2020-01-02", "2020-02-01"])
    assert table.data.time.tolist() == [1, 31, 1, 31]
    assert table.frame["year"].tolist() == [2001, 2001, 2002, 2002]
    assert table.data.replicate.tolist() == [0, 0, 1, 1]


def test_coordinates_alone_can_be_asked_for(targets):
    table = targets("x,y\n1,2\n", {"covariates": "elev", "time": "day"}, coords_only=True)
    assert table.data.coords.tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("at", "keys", "options", "message"),
    [
        ("x,y\n1,1\n", {"covariates": "elev"}, {}, "no column 'elev'"),
        ("x,y,soil\n,1,a\n1,1,peat\n", {"covariates": "soil"}, {}, "line 3.*'peat'.*clay, sand"),
        ("x,y\n1,1\n", {"time": "day"}, {}, "give the times with --time"),
        ("x,y\n1,1\n", {"time": "day"}, {"times": ["noon"]}, "'noon' is not a date"),
        ("x,y\n1,1\n", {}, {"times": ["1"]}, "leave out --time"),
        ([2, 2], {"covariates": "elev"}, {}, "no values of elev"),
        ([2], {}, {}, "for each of x, y"),
        ([10**6, 10**6], {}, {}, "the limit here"),
    ],
)
def test_impossible_targets_are_refused(targets, at, keys, options, message):
    with pytest.raises(InputError, match=message):
        targets(at, keys, **options)


def test_output_keeps_a_covariate_grid_its_mask_and_units_but_not_its_packing(targets, save):
    elev = np.array([[100.0, np.nan, 300], [400, 500, 600]])
    axes = {"x": ("x", [1.0, 2, 3], {"units": "km"}), "y": [2.0, 1.0]}
    dataset = xr.Dataset({"elev": (("y", "x"), elev, {"units": "m"})}, axes)
    packing = {"dtype": "int16", "scale_factor": 100.0, "_FillValue": -1}
    path = save(dataset, encoding={"elev": packing})
    table = targets(path, {"covariates": "elev"})
    out, mean = path.with_name("out.nc"), table.data.covariates / 7
    rows = (table.frame, table.kept, table.grid)
    write_results(out, *rows, {"mean": mean}, ("response", ["z"]), table.data.encoding)

    result = xr.load_dataset(out)
    np.testing.assert_equal(result["mean"].values, elev / 7)
    assert result["y"].values.tolist() == [2, 1]
    assert (result["x"].units, result["elev"].units) == ("km", "m")
    with netCDF4.Dataset(out) as file:
        assert not any("scale_factor" in v.ncattrs() for v in file.variables.values())


def test_a_grid_is_repeated_for_each_value_of_a_covariate(targets):
    values = {"elev": ["1.5", "7"], "soil": ["sand"]}
    table = targets([2, 2], {"covariates": ["elev", "soil"]}, covariates=values)
    assert table.grid.sizes == {"soil": 1, "elev": 2, "y": 2, "x": 2}
    assert table.data.covariates.tolist() == [[1.5, 1]] * 4 + [[7, 1]] * 4


@pytest.mark.parametrize(
    ("at", "values", "message"),
    [
        ([2, 2], {}, "--covariate elev=VALUE"),
        ([2, 2], {"elev": ["high"]}, "--covariate.*high"),
        ([2, 2], {"elev": ["1"], "elv": ["1"]}, "did you mean 'elev'"),
        ("x,y,elev\n1,1,3\n", {"elev": ["1"]}, "has its own column 'elev'"),
    ],
)
def test_a_covariate_that_cannot_be_used_is_refused(targets, at, values, message):
    with pytest.raises(InputError, match=message):
        targets(at, {"covariates": "elev"}, covariates=values)

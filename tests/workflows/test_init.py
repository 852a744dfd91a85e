import re
from pathlib import Path

import iris_sample_data
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

from deepspat_cli import check
from deepspat_cli.errors import InputError
from deepspat_cli.readers import read_training
from deepspat_cli.spec import load_spec
from deepspat_cli.workflows.init import init
from tests.cases import ROOT
from tests.gis import NORTH_UP, UTM, WGS84, centres, save_features, save_raster

DEGREES = {"coords": ["lon", "lat"], "geographic": True}
YEARS = [2001] * 4 + [2002] * 4


@pytest.fixture
def table(tmp_path):
    """A file of 8 rows at 4 sites. The columns in `names` are random, the first two by site."""

    def table(names, **columns):
        values = np.random.default_rng(1).uniform(1, 9, (8, len(names)))
        values[4:, :2] = values[:4, :2]
        path = tmp_path / "table.csv"
        pd.DataFrame(values, columns=list(names)).assign(**columns).to_csv(path, index=False)
        return path

    return table


@pytest.fixture
def guess(tmp_path):
    """The keys that `init` sets for a file, once its spec has loaded and read some rows."""

    def guess(path):
        init(path, tmp_path / "specs/spec.yaml")
        options = load_spec(tmp_path / "specs/spec.yaml").data
        assert options.path.samefile(path)
        assert len(read_training(options).data) > 1
        return options.model_dump(exclude_defaults=True, exclude={"path"})

    return guess


@pytest.mark.parametrize(
    ("names", "columns", "expected"),
    [
        ("abc", {}, {"coords": ["a", "b"], "response": "c"}),
        ("xy", {}, {"coords": ["x"], "response": "y"}),
        (["y", "x", "cov_x", "z"], {}, {"coords": ["x", "y"], "response": "z"}),
        (["lat", "lon", "elev", "rain"], {"id": range(8)}, DEGREES | {"response": "rain"}),
        (["lon", "lat", "z"], {"lat": np.arange(8) * 1e5}, {"coords": ["lon", "lat"]}),
        (["lon", "lat", "z"], {"year": YEARS}, DEGREES | {"time": "year"}),
        ("xyz", {"on": [f"13 May {year}" for year in YEARS]}, {"time": "on"}),
        ("xyz", {"x": range(8), "year": YEARS}, {}),
        ("xyz", {"member": list("aaaabbbb")}, {"replicate": "member"}),
        ("xyz", {"z": [*range(7), -9999]}, {"missing": [-9999]}),
        (["x", "y", *(f"z{n}" for n in range(5))], {}, {"response": "z*", "layout": "wide"}),
        (["x", "y", *map(str, range(1990, 1996))], {}, {"response": "[0-9]*", "layout": "wide"}),
        (["x_1", "y_1", "x_2", "y_2", "z"], {}, {"layout": "pairs"}),
    ],
)
def test_roles_in_a_table(guess, table, names, columns, expected):
    assert guess(table(names, **columns)) == {"coords": ["x", "y"], "response": "z"} | expected


def test_names_stay_text_in_the_spec_and_its_comments(guess, table):
    path = table(["no", "1e3", "a: [b] #c", "d\nseed: oops", "e\u2028seed: oops"])
    assert guess(path) == {"coords": ["no", "1e3"], "response": "a: [b] #c"}
    assert '#   "d\\nseed: oops"' in init(path)


def test_extra_dimensions_are_selected_and_a_short_time_is_kept(guess, tmp_path):
    dims = ("time", "depth", "run", "lat", "lon")
    axes = {"time": pd.date_range("2020", periods=2), "depth": np.float32([0.494025, 5])}
    axes |= {"lat": [1.0, 2], "lon": [3.0, 4]}
    values = np.arange(32.0).reshape([2] * 5)
    xr.Dataset({"sst": (dims, values)}, axes).to_netcdf(path := tmp_path / "a.nc")
    select = {"depth": 0.494025, "run": 0}
    assert guess(path) == DEGREES | {"response": "sst", "time": "time", "select": select}


def test_the_first_of_many_hours_is_selected(guess, tmp_path):
    axes = {"time": pd.date_range("2020", periods=11, freq="h")}
    values = np.arange(110_000.0).reshape(11, 100, 100)
    xr.Dataset({"z": (("time", "y", "x"), values)}, axes).to_netcdf(path := tmp_path / "a.nc")
    select = {"time": "2020-01-01T00:00"}
    assert guess(path) == {"coords": ["x", "y"], "response": "z", "select": select}


def test_station_series_stored_end_to_end(guess, tmp_path):
    variables = {"lon": ("s", [1.0, 2]), "lat": ("s", [3.0, 4]), "time": ("obs", [0, 1, 0, 1])}
    variables["owner"] = ("obs", [0, 0, 1, 1], {"instance_dimension": "s"})
    xr.Dataset(variables | {"rain": ("obs", np.arange(4.0))}).to_netcdf(path := tmp_path / "a.nc")
    assert guess(path) == DEGREES | {"response": "rain", "time": "time"}


@pytest.mark.parametrize(
    ("name", "response"),
    [
        ("A1B_north_america.nc", "air_temperature"),
        ("ostia_monthly.nc", "surface_temperature"),
        ("orca2_votemper.nc", "votemper"),
    ],
)
def test_published_grids(guess, name, response):
    keys = guess(Path(iris_sample_data.path, name))
    assert (keys["response"], keys["geographic"]) == (response, True)


@pytest.mark.parametrize(
    ("name", "response"),
    [
        ("noaa_july_2018.csv", "TMAX"),
        ("ocean_thetao.nc", "thetao"),
        ("NepalExtended_mean.rda", "Y_mean"),
    ],
)
def test_downloaded_files(guess, outside, name, response):
    assert guess(outside / "raw" / name)["response"] == response


def test_what_cannot_be_guessed_is_warned_of(table, caplog):
    assert "time: day" in init(table("xyz", day=["01/02/2020"] * 4 + ["01/03/2020"] * 4))
    assert "data.date_format" in caplog.text


def test_a_table_without_numbers_is_refused(table):
    with pytest.raises(InputError, match="at least two columns of numbers"):
        init(table("x", name=list("abcdefgh")))


def test_the_path_is_relative_to_the_spec(table, tmp_path):
    out = tmp_path / "specs/a.yaml"
    assert init(table("xyz"), out) == out.read_text()
    assert "path: ../table.csv\n" in out.read_text()


def test_only_force_replaces_a_file_and_never_the_data(table, tmp_path):
    path, out = table("xyz"), tmp_path / "a.yaml"
    out.write_text("mine")
    with pytest.raises(InputError, match="--force"):
        init(path, out)
    assert out.read_text() == "mine"
    assert init(path, out, force=True) == out.read_text()
    with pytest.raises(InputError, match="is the data file"):
        init(path, path, force=True)


def test_the_example_is_a_valid_spec(tmp_path):
    init(out=tmp_path / "a.yaml")
    assert load_spec(tmp_path / "a.yaml").data.coords


@pytest.fixture
def replicated(tmp_path):
    """A file that every type of model can take: 400 replicates at 12 sites."""
    random = np.random.default_rng(1)
    sites = np.tile(random.random((12, 2)), (400, 1))
    frame = pd.DataFrame(sites, columns=["x", "y"])
    frame = frame.assign(
        z=random.gumbel(size=len(sites)), rep=np.repeat(range(400), 12), elev=sites.prod(axis=1)
    )
    frame.to_csv(path := tmp_path / "replicated.csv", index=False)
    return path


@pytest.fixture
def pairs(tmp_path):
    """A summary of dependence for each pair of 8 sites."""
    random = np.random.default_rng(1)
    sites, (first, second) = random.random((8, 2)), np.triu_indices(8, 1)
    frame = pd.DataFrame(np.c_[sites[first], sites[second]], columns=["x_1", "y_1", "x_2", "y_2"])

    def pairs(low, high):
        path = tmp_path / "pairs.csv"
        frame.assign(z=random.uniform(low, high, len(frame))).to_csv(path, index=False)
        return path

    return pairs


@pytest.fixture
def resolved(tmp_path):
    """The spec that a fit would follow, given the text of one."""

    def resolved(text):
        (tmp_path / "edited.yaml").write_text(text)
        return check(tmp_path / "edited.yaml").spec

    return resolved


def test_the_written_spec_fits_the_default_model(table, resolved, tmp_path):
    written = resolved(init(table("xyz"), tmp_path / "a.yaml"))
    assert written == resolved("data: {path: table.csv, coords: [x, y], response: z}")


@pytest.mark.parametrize("kind", ["gaussian", "max_stable", "r_pareto"])
def test_the_type_can_be_changed_as_its_comment_says(replicated, resolved, tmp_path, kind):
    text = init(replicated, tmp_path / "a.yaml")
    assert re.search(f"type: gaussian +#.*{kind}", text)
    assert resolved(text.replace("type: gaussian", f"type: {kind}")).model.type == kind


@pytest.mark.parametrize(("kind", "span"), [("max_stable", (1, 2)), ("r_pareto", (0, 1))])
def test_the_type_for_pairs_can_be_changed_too(pairs, resolved, tmp_path, kind, span):
    text = init(pairs(*span), tmp_path / "a.yaml")
    assert resolved(text.replace("type: max_stable", f"type: {kind}")).model.type == kind


@pytest.mark.parametrize("kind", ["gaussian", "max_stable", "r_pareto"])
def test_each_suggestion_is_valid_when_uncommented(replicated, resolved, tmp_path, kind):
    text = init(replicated, tmp_path / "a.yaml").replace("type: gaussian", f"type: {kind}")
    suggestions = re.findall(r"(?m)^ *# \w+:.*\n(?:#   \w+:.*\n)*", text)
    assert len(suggestions) == 4
    for suggestion in suggestions:
        if kind == "gaussian" or "gaussian only" not in suggestion:
            resolved(text.replace(suggestion, re.sub(r"(?m)^( *)# ", r"\1", suggestion)))


DEPTHS = [0.1] * 4 + [0.5] * 4


@pytest.mark.parametrize(
    ("columns", "coords", "by"),
    [
        ({}, ["x", "y"], None),
        ({"year": YEARS}, ["x", "y"], "sites"),
        ({"member": list("aaaabbbb")}, ["x", "y"], "sites"),
        ({"year": YEARS, "snow_depth": range(8)}, ["x", "y"], "sites"),
        ({"depth_m": DEPTHS}, ["x", "y", "depth_m"], "places"),
        ({"z": DEPTHS}, ["x", "y", "z"], "places"),
        ({"depth": DEPTHS, "id": range(8)}, ["x", "y", "depth"], "places"),
        (
            {"depth": DEPTHS, "year": [1, 1, 2, 3] * 2, "core": [*"abcd"] * 2},
            ["x", "y", "depth"],
            "core",
        ),
    ],
)
def test_depths_are_coordinates_and_whole_sites_are_held_out(guess, table, columns, coords, by):
    path = table(["x", "y", "conc"], **columns)
    keys = guess(path)
    assert (keys["coords"], keys["response"]) == (coords, "conc")
    assert ("time" in keys) == ("year" in columns and len(coords) == 2)
    assert re.findall(r"#   by: (\w+)", init(path)) == ([by] if by else [])


def test_it_says_when_it_is_only_guessing(table, caplog):
    assert "only a guess" not in init(table("xyz")) + caplog.text
    assert init(table("abcd")).count("# only a guess") == 2
    assert "data.coords is only a guess" in caplog.text
    assert "data.response is only a guess" in caplog.text


def test_gis_files_are_placed_by_their_geometry(guess, tmp_path):
    raster = save_raster(tmp_path / "a.tif", {None: np.arange(6.0).reshape(2, 3)})
    assert guess(raster) == {"coords": ["x", "y"], "response": "band_1"}
    assert "EPSG:32632 (WGS 84 / UTM zone 32N)" in init(raster)
    (tmp_path / "specs/spec.yaml").unlink()
    points = save_features(
        tmp_path / "a.gpkg", shapely.points([[8, 47], [9, 48]]), WGS84, ph=[6, 7]
    )
    assert guess(points) == DEGREES | {"response": "ph"}


def test_one_of_several_data_frames_is_named(guess, caplog):
    assert guess(ROOT / "tests/readers/r/several.rda")["sheet"] == "points"
    assert "also has 'sites', 'notes'" in caplog.text


@pytest.mark.parametrize(
    "rasters", [["layers/*.tif"], ["layers/cover.tif", "layers/elev.tif", "layers/pair.tif"]]
)
def test_rasters_beside_a_table_are_its_covariates(rasters, tmp_path):
    random, shape = np.random.default_rng(0), (6, 5)
    (layers := tmp_path / "layers").mkdir()
    save_raster(layers / "cover.tif", {"": random.choice([11, 41], shape).astype("uint8")})
    save_raster(layers / "elev.tif", {"": random.normal(size=shape)})
    save_raster(layers / "pair.tif", {name: random.normal(size=shape) for name in ("red", "")})
    x, y = (axis.ravel() for axis in centres(NORTH_UP, shape))
    samples = tmp_path / "samples.csv"
    pd.DataFrame({"x": x, "y": y, "sand": random.normal(size=30)}).to_csv(samples, index=False)

    text = init([samples, *(tmp_path / name for name in rasters)], tmp_path / "spec.yaml")
    options = load_spec(tmp_path / "spec.yaml").data
    assert options.path == samples
    assert options.rasters == [tmp_path / name for name in rasters]
    assert options.covariates == ["cover", "elev", "red", "band_2"]
    assert options.crs == UTM
    assert len(read_training(options).data) == 30
    assert "# factors: []" in text


def test_a_raster_in_degrees_says_nothing_of_the_crs_of_a_table_in_metres(tmp_path):
    soil = ROOT / "data/soil"
    init([soil / "samples.csv", soil / "*.tif"], tmp_path / "spec.yaml")
    assert load_spec(tmp_path / "spec.yaml").data.crs == "EPSG:32632"


def test_the_example_says_how_to_make_its_data(tmp_path):
    init(out=tmp_path / "example.yaml")
    with pytest.raises(InputError, match=r"deepspat simulate .*--out .*example\.csv"):
        check(load_spec(tmp_path / "example.yaml"))

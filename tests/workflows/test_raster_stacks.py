"""Predictions at stacks of rasters, whole and strip by strip."""

import numpy as np
import pandas as pd
import pytest
import shapely
import yaml
from rasterio import Affine
from typer.testing import CliRunner

import deepspat_cli
from deepspat_cli import load_spec, predict
from deepspat_cli.cli.app import app
from deepspat_cli.errors import InputError
from deepspat_cli.jobs import strips
from tests.cases import FLAT, PLAIN
from tests.gis import (
    NORTH_UP,
    UTM,
    WGS84,
    centres,
    load_raster,
    moved,
    save_categories,
    save_features,
    save_raster,
)

SHAPE = (12, 10)
X, Y = centres(NORTH_UP, SHAPE)
ELEV = np.random.default_rng(0).normal(300, 20, SHAPE)
COARSE = NORTH_UP @ Affine.scale(2)
CODES = np.random.default_rng(1).choice([11, 41, 82], (6, 5)).astype("uint8")
FINE_CODES = CODES.repeat(2, axis=0).repeat(2, axis=1)
LABELS = {11: "grass", 41: "forest", 82: "crop"}
DEGREES = Affine(5e-4, 0, 8.999, 0, -3e-4, 48.7536)
SOUTH = shapely.box(500_000, 5_399_760, 500_300, 5_399_880)


def wetness(lon, lat):
    return 1000 * (lon - 9) + 3000 * (lat - 48.75)


CELLS = pd.DataFrame({"x": X.ravel(), "y": Y.ravel(), "elev": ELEV.ravel()})
CELLS["cover"] = [LABELS[code] for code in FINE_CODES.ravel()]
CELLS["wet"] = wetness(*moved(CELLS[["x", "y"]].to_numpy(), UTM, WGS84).T)


def save_cover(folder, codes=CODES, transform=COARSE):
    path = save_raster(folder / "cover.tif", {"": codes}, transform=transform)
    return save_categories(path, LABELS)


def assert_same_maps(first, second):
    (whole, profile), (joined, same) = load_raster(first), load_raster(second)
    assert list(whole) == list(joined)
    assert (profile["transform"], profile["crs"]) == (same["transform"], same["crs"])
    np.testing.assert_allclose(list(joined.values()), list(whole.values()), rtol=1e-6)


def spec_in(folder, sites, data, **sections):
    sites.to_csv(folder / "sites.csv", index=False)
    data = {"path": "sites.csv", "coords": ["x", "y"], "response": "z", "crs": UTM} | data
    model = {"covariance": "exponential", **PLAIN}
    spec = {"data": data, "warp": {"space": []}, "model": model, "training": {"max_steps": 5}}
    (folder / "spec.yaml").write_text(yaml.safe_dump(spec | sections))
    return load_spec(folder / "spec.yaml")


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    """On the targets' grid, on a coarser one, and in degrees."""
    folder = tmp_path_factory.mktemp("rasters")
    wet = {"": wetness(*centres(DEGREES, (12, 12)))}
    return [
        save_raster(folder / "dem.tif", {"elev": ELEV}),
        save_cover(folder),
        save_raster(folder / "wet.tif", wet, WGS84, DEGREES),
    ]


@pytest.fixture(scope="module")
def sites():
    sites = CELLS.sample(50, random_state=2)
    noise = np.random.default_rng(3).normal(0, 0.1, len(sites))
    trend = 0.05 * sites["elev"] + 0.2 * sites["wet"] + (sites["cover"] == "crop")
    return sites.assign(z=trend + np.sin(sites["x"] / 50) + noise)


@pytest.fixture(scope="module")
def run(stack, sites):
    """The sites have the labels of the classes, and the other covariates come from rasters."""
    folder = stack[0].parent
    data = {"covariates": ["elev", "cover", "wet"], "rasters": "*.tif"}
    spec = spec_in(folder, sites[["x", "y", "cover", "z"]], data)
    return deepspat_cli.fit(spec, folder / "run")


@pytest.fixture(scope="module")
def expected(run, tmp_path_factory):
    """[rows, pixels]: the means at a table that has every covariate."""
    CELLS.to_csv(path := tmp_path_factory.mktemp("cells") / "cells.csv", index=False)
    return predict(run, at=path)["mean"].to_numpy().reshape(SHAPE)


@pytest.fixture
def in_strips(monkeypatch):
    """From its call on, a map of the run has strips of five rows."""
    return lambda: monkeypatch.setattr(strips, "VALUES", 5 * SHAPE[1] * (4 + strips.RESULTS))


def test_rasters_are_stacked_on_the_grid_of_the_first(run, stack, expected):
    frame = predict(run, at=stack)
    pd.testing.assert_frame_equal(frame[list(CELLS)].astype({"cover": str}), CELLS, atol=1e-5)
    np.testing.assert_allclose(frame["mean"], expected.ravel(), atol=1e-5)


def test_the_command_takes_several_files(run, stack, expected, tmp_path):
    higher = save_raster(tmp_path / "elev.tif", {"": ELEV + 10})
    save_raster(grid := tmp_path / "grid.tif", {"outline": np.ones(SHAPE)})
    files = [f"--at={path}" for path in (grid, higher, *stack[1:])]
    result = CliRunner().invoke(app, ["predict", str(run.path), *files, "--out", "map.tif"])
    assert result.exit_code == 0
    bands, profile = load_raster("map.tif")
    assert (profile["transform"], profile["crs"]) == (NORTH_UP, UTM)
    np.testing.assert_allclose(bands["mean"] - expected, 0.5, atol=0.05)


def test_a_first_raster_in_another_crs_keeps_its_grid(run, stack):
    predict(run, at=stack[::-1], out="map.tif")
    bands, profile = load_raster("map.tif")
    assert (profile["transform"], profile["crs"]) == (DEGREES, WGS84)
    points = moved(np.reshape(centres(DEGREES, (12, 12)), (2, -1)).T, WGS84, UTM)
    inside = shapely.contains_xy(shapely.box(500_000, 5_399_760, 500_300, 5_400_000), points)
    np.testing.assert_array_equal(np.isfinite(bands["mean"]).ravel(), inside)


def test_a_grid_and_areas_take_the_rasters_of_the_spec(run, expected, tmp_path):
    np.testing.assert_allclose(
        predict(run, grid=SHAPE[::-1])["mean"], expected[::-1].ravel(), atol=1e-5
    )
    areas = predict(run, areas=save_features(tmp_path / "south.gpkg", [SOUTH]))
    assert areas["mean"].item() == pytest.approx(expected[6:].mean(), abs=0.05)


def test_draws_are_made_at_a_stack(run, stack):
    frame = deepspat_cli.simulate(run.path, at=stack, n=1)
    np.testing.assert_allclose(frame["wet"], CELLS["wet"], atol=1e-5)
    assert frame["z"].notna().all()


def test_the_run_records_the_rasters_that_it_sampled(run, stack):
    assert {stack[0], stack[2]} < set(run.inputs())
    with pytest.raises(InputError, match="holds input data"):
        predict(run, grid=(3, 3), out=stack[2])


def test_the_codes_of_a_first_raster_become_their_labels(run, tmp_path, expected):
    frame = predict(run, at=save_cover(tmp_path, FINE_CODES, NORTH_UP))
    np.testing.assert_allclose(frame["mean"], expected.ravel(), atol=1e-5)


def test_codes_with_no_labels_are_refused_with_a_cure(run, stack, tmp_path):
    bare = save_raster(tmp_path / "cover.tif", {"": CODES}, transform=COARSE)
    with pytest.raises(InputError, match="crop, forest, grass; fit with the raster's own codes"):
        predict(run, at=[stack[0], bare])


def test_an_ascii_grid_gives_targets(run, tmp_path):
    header = "ncols 3\nnrows 2\nxllcorner 500000\nyllcorner 5399900\ncellsize 50\nNODATA_value -1"
    (path := tmp_path / "elev.asc").write_text(f"{header}\n301 302 303\n304 -1 306.5\n")
    frame = predict(run, at=path, covariates={"cover": "crop"}).dropna(subset="mean")
    assert list(frame["elev"]) == [301, 302, 303, 304, 306.5]
    assert list(frame.loc[0, ["x", "y"]]) == [500_025, 5_399_975]


@pytest.mark.parametrize("is_first", [True, False])
def test_a_class_that_no_site_had_leaves_its_cells_empty(
    run, stack, expected, tmp_path, caplog, is_first
):
    codes = FINE_CODES.copy()
    codes[0, 0] = 90
    cover = save_cover(tmp_path, codes, NORTH_UP)
    at = [cover, stack[0]] if is_first else [stack[0], cover]
    means = predict(run, at=at)["mean"]
    np.testing.assert_allclose(means, [np.nan, *expected.ravel()[1:]], atol=1e-5)
    assert "column 'cover': '90' " in caplog.text
    south = save_features(tmp_path / "south.gpkg", [SOUTH])
    assert predict(run, at=at, mask=south)["mean"].count() == 60
    assert predict(run, at=at, areas=south)["mean"].item() == pytest.approx(expected[6:].mean())


def test_a_class_that_is_wholly_held_out_is_named(sites, tmp_path):
    rare = sites.assign(cover=["marsh", *sites["cover"][1:]])
    spec = spec_in(tmp_path, rare, {"covariates": ["cover"]}, validation={"folds": 3})
    with pytest.raises(InputError, match="every row at which 'cover' is marsh is held out"):
        deepspat_cli.fit(spec, tmp_path / "run")


def test_a_raster_that_is_not_used_draws_a_warning(run, stack, tmp_path, caplog):
    predict(run, at=[stack[0], save_raster(tmp_path / "soil.tif", {"": ELEV})])
    assert "soil.tif is not used" in caplog.text


def test_a_first_raster_that_only_gives_its_grid_says_so(run, tmp_path, caplog):
    predict(run, at=save_raster(tmp_path / "elev_2050.tif", {"": ELEV + 10}))
    assert "elev_2050.tif gives only its grid" in caplog.text


@pytest.mark.parametrize("first", [0, 2], ids=["in the run's CRS", "reprojected"])
def test_strips_equal_the_whole(run, stack, in_strips, first):
    asked = {"at": [stack[first], stack[1]], "quantiles": [0.1], "exceed": [15]}
    predict(run, out="whole.tif", **asked)
    in_strips()
    assert strips.Strips.of(strips.Targets(asked["at"]), run.encoding, "strips.tif").height <= 5
    predict(run, out="strips.tif", **asked)
    assert_same_maps("whole.tif", "strips.tif")


def test_strips_have_a_band_for_each_supplied_value(run, stack, in_strips):
    asked = {"at": stack[0], "covariates": {"cover": ["crop", "grass"]}}
    predict(run, out="whole.tif", **asked)
    in_strips()
    predict(run, out="strips.tif", **asked)
    assert_same_maps("whole.tif", "strips.tif")


@pytest.mark.parametrize("cause", ["nodata", "mask", "uncovered"])
def test_a_strip_may_be_empty(run, stack, expected, in_strips, tmp_path, caplog, cause):
    north, at, mask = Y > 5_399_880, list(stack), None
    if cause == "nodata":
        at[0] = save_raster(tmp_path / "elev.tif", {"": np.where(north, np.nan, ELEV)})
    elif cause == "mask":
        mask = save_features(tmp_path / "south.gpkg", [SOUTH])
    else:
        at[1] = save_cover(tmp_path, CODES[3:], COARSE @ Affine.translation(0, 3))
    in_strips()
    predict(run, at=at, mask=mask, out="map.tif")
    means = load_raster("map.tif")[0]["mean"]
    np.testing.assert_allclose(means, np.where(north, np.nan, expected), atol=1e-4)
    assert ("in rows 1 to 5 of" in caplog.text) == (cause == "uncovered")


def test_strips_give_a_warning_once(run, stack, in_strips, tmp_path, caplog):
    narrow = save_cover(tmp_path, CODES[:, :4])
    in_strips()
    predict(run, at=[stack[0], narrow], out="map.tif")
    assert caplog.text.count("sites outside") == 1
    assert "and likewise in 2 more strips" in caplog.text


@pytest.mark.parametrize("is_large", [False, True])
def test_rasters_that_do_not_overlap_leave_no_map(run, stack, in_strips, tmp_path, is_large):
    far = save_cover(tmp_path, transform=COARSE @ Affine.translation(50, 0))
    if is_large:
        in_strips()
    with pytest.raises(InputError, match=r"cover\.tif does not overlap .*dem\.tif"):
        predict(run, at=[stack[0], far], out=tmp_path / "map.tif")
    assert not list(tmp_path.glob("*map*"))


def test_strips_hold_means_over_time(stack, sites, tmp_path, monkeypatch):
    days = pd.concat(
        [sites[:15].assign(day=day, z=sites["z"] + np.sin(day * sites["y"])) for day in (1, 2, 3)]
    )
    data = {"covariates": ["elev"], "time": "day"}
    timed = deepspat_cli.fit(spec_in(tmp_path, days, data, warp=FLAT), tmp_path / "run")
    asked = {"at": stack[0], "times": ["1..3"], "over": "all"}
    predict(timed, out="whole.tif", **asked)
    monkeypatch.setattr(strips, "VALUES", 1200)
    predict(timed, out="strips.tif", **asked)
    whole, joined = load_raster("whole.tif")[0], load_raster("strips.tif")[0]
    assert list(whole) == list(joined)
    np.testing.assert_allclose(joined["mean"], whole["mean"], rtol=1e-6)
    np.testing.assert_allclose(joined["sd"], whole["sd"], rtol=0.1)  # from draws


def test_cells_of_a_map_that_a_raster_misses_are_not_blamed_on_coordinates(
    run, stack, tmp_path, caplog
):
    predict(run, at=[stack[0], save_cover(tmp_path, CODES[:, :4])])
    assert "The results of such cells are empty" in caplog.text
    assert "check their coordinates" not in caplog.text

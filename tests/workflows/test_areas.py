"""Means over polygons, masks, and further observations, against dense kriging and draws."""

import json

import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely

import deepspat_cli
from deepspat_cli import InputError, Spec
from deepspat_cli.models.gaussian import fitted as gaussian
from deepspat_cli.models.gaussian.inference import joint
from tests.cases import FLAT, PLAIN, covariance, fit, kriged, rows

RNG = np.random.default_rng(0)
SITES = RNG.random((70, 2))
VALUES = np.sin(4 * SITES[:, 0]) + SITES[:, 1] + 0.2 * RNG.standard_normal(70)
HELD = {"covariance": "exponential", "fixed": {"variance": 1, "range": 0.3, "nugget": 0.04}} | PLAIN
SQUARE, TRIANGLE = (
    shapely.box(0.2, 0.3, 0.6, 0.8),
    shapely.Polygon([(0.1, 0.1), (0.9, 0.1), (0.9, 0.7)]),
)


def polygons(path, *shapes):
    features = [
        {
            "type": "Feature",
            "properties": {"name": f"area {k}"},
            "geometry": shape.__geo_interface__,
        }
        for k, shape in enumerate(shapes)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def fitted_run(folder, frame, model=HELD, warp=FLAT, **data):
    frame.to_csv(folder / "data.csv", index=False)
    roles = {"path": folder / "data.csv", "coords": ["x", "y"], "response": "z"} | data
    spec = Spec.model_validate({"data": roles, "warp": warp, "model": model})
    return deepspat_cli.fit(spec, folder / "run")


def table(values=VALUES, sites=SITES):
    return pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "z": values})


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return fitted_run(tmp_path_factory.mktemp("plain"), table())


def dense(points, sites=SITES, values=VALUES):
    sigma = covariance(sites, sites, 1, 0.3) + 0.04 * np.eye(len(sites))
    cross, prior = covariance(sites, points, 1, 0.3), covariance(points, points, 1, 0.3)
    return kriged(sigma, np.ones((len(sites), 1)), values, cross, prior, np.ones((len(points), 1)))


def dense_block(points):
    mean, errors = dense(points)
    return mean.mean(), np.sqrt(errors.mean())


def test_block_means_match_dense_kriging(plain, tmp_path):
    path = polygons(tmp_path / "areas.geojson", SQUARE, TRIANGLE)
    cells = deepspat_cli.predict(plain, grid=[30, 30])[["x", "y"]].to_numpy()
    on_grid, alone = (
        deepspat_cli.predict(plain, areas=path, grid=grid) for grid in ([30, 30], None)
    )
    assert alone["name"].tolist() == ["area 0", "area 1"]
    for k, shape in enumerate([SQUARE, TRIANGLE]):
        expected = dense_block(cells[shapely.intersects_xy(shape, *cells.T)])
        np.testing.assert_allclose(
            on_grid.loc[k, ["mean", "sd"]].astype(float), expected, rtol=1e-6
        )
        fine = np.mgrid[0.005:1:0.01, 0.005:1:0.01].reshape(2, -1).T
        mean, sd = dense_block(fine[shapely.contains_xy(shape, *fine.T)])
        assert alone["mean"][k] == pytest.approx(mean, abs=0.15 * sd)
        assert alone["sd"][k] == pytest.approx(sd, rel=0.02)
        assert alone["total"][k] == pytest.approx(alone["mean"][k] * shape.area)
    np.testing.assert_allclose(alone["upper"] - alone["mean"], 1.96 * alone["sd"], rtol=1e-3)


def test_a_sample_of_a_large_area_given_the_nearest_rows_stands_for_all(monkeypatch):
    monkeypatch.setattr(gaussian, "AVERAGED_SAMPLE", 700)
    monkeypatch.setattr(joint, "MOST_GIVEN", 45)
    points = np.mgrid[0.3:0.7:0.01, 0.3:0.7:0.01].reshape(2, -1).T
    model = fit(rows(SITES, VALUES), solver="nngp", **HELD)
    found = model.average(rows(points), np.full(len(points), 1 / len(points)))
    mean, sd = dense_block(points)
    assert found["mean"][0] == pytest.approx(mean, abs=0.1 * sd)
    assert found["sd"][0] == pytest.approx(sd, rel=0.06)


@pytest.mark.parametrize("keys", [{"transform": "log"}, {"solver": "frk", "basis": 36}], ids=str)
def test_block_means_match_conditional_draws(keys):
    model = fit(rows(SITES, np.exp(1.5 * VALUES)), covariance="exponential", **PLAIN, **keys)
    where = rows(np.mgrid[0.7:1.2:0.05, 0:0.5:0.05].reshape(2, -1).T)
    found = model.average(where, np.full(len(where), 1 / len(where)))
    draws = model.simulate(where, 8000, np.random.default_rng(0), True)["z_truth"].mean(axis=1)
    assert found["mean"][0] == pytest.approx(draws.mean(), abs=0.05 * draws.std())
    assert found["sd"][0] == pytest.approx(draws.std(), rel=0.05)
    assert np.mean((found["lower"] < draws) & (draws < found["upper"])) == pytest.approx(
        0.95, abs=0.015
    )


def test_areas_in_degrees_are_in_km2_and_each_time_has_its_rows(tmp_path):
    days = [table(VALUES + day, SITES * 2 + [8, 59]).assign(day=day) for day in (1, 2)]
    run = fitted_run(
        tmp_path,
        pd.concat(days),
        PLAIN | {"covariance": "exponential"},
        time="day",
        geographic=True,
    )
    ring = shapely.box(8.5, 59.5, 9.5, 60.5) - shapely.box(8.75, 59.75, 9.25, 60.25)
    path, out = polygons(tmp_path / "a.geojson", ring), tmp_path / "means.gpkg"
    deepspat_cli.predict(run, areas=path, times=[1, 2], out=out)
    about, _, shapes, columns = pyogrio.raw.read(out)
    found = dict(zip(about["fields"], columns, strict=True))
    assert about["crs"] == "EPSG:4326"
    assert shapely.from_wkb(shapes[1]).equals(ring)
    assert found["day"].tolist() == [1, 2]
    assert np.diff(found["mean"]) == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(found["area"], 0.75 * 111.41 * 55.8, rtol=0.002)


def test_polygons_outside_the_data_are_told(plain, tmp_path, caplog):
    far = shapely.box(5, 5, 6, 6)
    path = polygons(tmp_path / "a.geojson", SQUARE, far, shapely.box(0.5, 0.5, 1.5, 0.9))
    found = deepspat_cli.predict(plain, areas=path)
    np.testing.assert_allclose(found["share_extrapolated"], [0, 1, 0.46], atol=0.02)
    assert "feature 2 has no part inside the domain" in caplog.text
    assert "feature 3 has parts outside the domain" in caplog.text
    assert "targets inside" not in caplog.text
    assert deepspat_cli.predict(plain, areas=path, grid=[9, 9])["mean"].isna().tolist() == [0, 1, 0]
    assert "feature 2 has no target inside" in caplog.text
    assert "features 1, 3 have under 20 targets inside" in caplog.text
    assert "feature 3 has parts beyond the targets" in caplog.text
    for option in ("areas", "mask"):
        with pytest.raises(InputError, match="inside its polygons"):
            deepspat_cli.predict(
                plain, grid=[9, 9], **{option: polygons(tmp_path / "b.geojson", far)}
            )


def test_a_mask_leaves_the_outside_empty(plain, tmp_path):
    whole, path = deepspat_cli.predict(plain, grid=[9, 9]), polygons(tmp_path / "a.geojson", SQUARE)
    inside = shapely.intersects_xy(SQUARE, whole["x"], whole["y"])
    found = deepspat_cli.predict(plain, grid=[9, 9], mask=path)
    np.testing.assert_allclose(found["mean"], whole["mean"].where(inside))
    assert (deepspat_cli.simulate(plain, grid=[9, 9], mask=path)["z"].notna() == inside).all()


def test_further_observations_give_the_kriging_of_all(plain, tmp_path, caplog):
    new, points = RNG.random((15, 2)) + 0.3, RNG.random((6, 2))
    table(np.full(15, 3.0), new).to_csv(given := tmp_path / "given.csv", index=False)
    table(np.zeros(6), points).to_csv(at := tmp_path / "at.csv", index=False)
    found = deepspat_cli.predict(plain, at=at, given=given)
    mean, errors = dense(points, np.vstack([SITES, new]), np.r_[VALUES, np.full(15, 3.0)])
    np.testing.assert_allclose(found["mean"], mean, rtol=1e-6)
    np.testing.assert_allclose(found["sd"] ** 2, errors.diagonal(), rtol=1e-6)
    assert "not used" not in caplog.text
    deepspat_cli.predict(plain, at=at)
    assert "has values of z, which are not used" in caplog.text


def test_a_far_observation_does_not_move_the_warp(run, tmp_path):
    pd.DataFrame({"x": [40.0], "y": [40.0], "z": [0.0]}).to_csv(
        far := tmp_path / "far.csv", index=False
    )
    before, after = (deepspat_cli.predict(run, grid=[5, 5], given=given) for given in (None, far))
    np.testing.assert_allclose(after["sd"], before["sd"], rtol=0.02)


def test_a_response_that_is_known_at_the_targets_helps_the_other(tmp_path):
    rough = RNG.standard_normal(70)
    frame = table(VALUES + rough).assign(w=rough + 0.1 * RNG.standard_normal(70))
    model = {"covariance": "exponential", "fixed": {"nugget.z": 0.01, "nugget.w": 0.01}} | PLAIN
    run = fitted_run(tmp_path, frame[:50], model, response=["z", "w"])
    frame[50:].to_csv(at := tmp_path / "at.csv", index=False)
    frame[50:].drop(columns="z").to_csv(only_w := tmp_path / "w.csv", index=False)

    def errors(**options):
        found = deepspat_cli.predict(run, at=at, **options).query("response == 'z'")
        return (found["mean"] - found["z"]).to_numpy()

    np.testing.assert_allclose(errors(given=only_w), errors(given=at, given_responses=["w"]))
    assert errors(given=only_w).std() < 0.7 * errors().std()
    with pytest.raises(InputError, match="the run has no 'v'"):
        errors(given=at, given_responses=["v"])


@pytest.mark.parametrize("low", ["0", "<0.3"])
def test_given_zeros_and_censored_values_count_as_in_a_fit(low, tmp_path):
    def censored(values, sites):
        frame = table(values, sites)
        return frame.assign(z=frame["z"].astype(str).where(values > 0.3 * (low != "0"), low))

    dry = np.random.default_rng(1).uniform([0.6, 0], [1, 0.5], (30, 2))
    censored(np.zeros(30), dry).to_csv(given := tmp_path / "given.csv", index=False)
    table(np.nan, dry + 0.01).to_csv(at := tmp_path / "at.csv", index=False)
    (tmp_path / "all").mkdir()
    frame, model = censored(VALUES - 0.3, SITES), HELD | {"bounds": [0, None]}
    run = fitted_run(tmp_path, frame, model)
    refit = fitted_run(tmp_path / "all", pd.concat([frame, censored(np.zeros(30), dry)]), model)
    before, after, expected = (
        deepspat_cli.predict(each, at=at, exceed=[0.3], given=further)["p_above_0.3"]
        for each, further in ((run, None), (run, given), (refit, None))
    )
    assert after.mean() < 0.6 * before.mean()
    np.testing.assert_allclose(after, expected, atol=0.01)

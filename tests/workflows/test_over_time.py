"""Means over time and counts of times, against dense kriging and many simulations."""

import json

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from scipy.stats import norm
from typer.testing import CliRunner

import deepspat_cli
from deepspat_cli import InputError, Spec, predict, simulate
from deepspat_cli.cli.app import app
from deepspat_cli.models.gaussian import over_time
from deepspat_cli.models.gaussian.fitted import FittedGaussian
from deepspat_cli.models.gaussian.row_laws import compact_order, slices
from deepspat_cli.models.gaussian.selection.blend import Blend
from deepspat_cli.models.questions import OverTime
from deepspat_cli.runtime import resources
from tests.cases import FLAT, PLAIN, covariance, fit, kriged, rows, spec_for

RNG = np.random.default_rng(0)
DAYS = pd.date_range("2004-12-20", "2005-01-19")
WINTER = "2004-12-20..2005-01-19"
RANGE, TIME_RANGE, NUGGET = 0.4, 4.0, 0.3
FIXED = {"variance": 1, "range": RANGE, "time_range": TIME_RANGE, "nugget": NUGGET}
SIMPLE = PLAIN | {"covariance": "exponential", "space_time": "separable", "solver": "exact"}
HELD = SIMPLE | {"fixed": FIXED}
PLACES = pd.DataFrame(
    {"name": ["mill", "farm", "quay"], "x": [0.2, 0.5, 0.9], "y": [0.7, 0.5, 0.1]}
)
SQUARE = shapely.box(0.15, 0.15, 0.85, 0.85)


def through_time(sites, days):
    """[days * sites, 3]: x, y and the day."""
    return np.c_[np.tile(sites, (len(days), 1)), np.repeat(days, len(sites))]


def between(first, second):
    in_time = covariance(first[:, 2:], second[:, 2:], 1, TIME_RANGE)
    return covariance(first[:, :2], second[:, :2], 1, RANGE) * in_time


POINTS = through_time(RNG.random((8, 2)), np.delete(np.arange(len(DAYS)), [5, 6, 17]))
SIGMA = between(POINTS, POINTS) + NUGGET * np.eye(len(POINTS))
VALUES = np.linalg.cholesky(SIGMA) @ RNG.standard_normal(len(POINTS))


def dense(new, points=POINTS, values=VALUES):
    """The means at `new`, and the covariance of their errors."""
    sigma, ones = between(points, points) + NUGGET * np.eye(len(points)), np.ones((len(points), 1))
    cross, prior = between(points, new), between(new, new)
    return kriged(sigma, ones, values, cross, prior, np.ones((len(new), 1)))


def frame_of(points, values):
    dates = DAYS[points[:, 2].astype(int)]
    return pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "date": dates, "z": values})


def saved(frame, path):
    frame.to_csv(path, index=False)
    return path


def fitted_run(folder, frame, model, **data):
    path = saved(frame, folder / "data.csv")
    roles = {"path": path, "coords": ["x", "y"], "response": "z", "time": "date"} | data
    spec = {"data": roles, "warp": FLAT, "model": model, "validation": None}
    return deepspat_cli.fit(Spec.model_validate(spec), folder / "run")


def polygons(path, *shapes):
    features = [
        {"type": "Feature", "properties": {"number": k}, "geometry": shape.__geo_interface__}
        for k, shape in enumerate(shapes)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


@pytest.fixture(scope="module")
def daily(tmp_path_factory):
    return fitted_run(tmp_path_factory.mktemp("daily"), frame_of(POINTS, VALUES), HELD)


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """Two responses, a covariate and replicates, at times that are plain numbers."""
    frame = frame_of(POINTS, VALUES).assign(date=POINTS[:, 2] % 8, year=POINTS[:, 2] // 8 + 2001)
    frame["wind"] = np.random.default_rng(1).standard_normal(len(frame))
    frame["w"] = 10 + 3 * (frame["wind"] + np.roll(VALUES, 40))
    roles = {"response": ["z", "w"], "covariates": ["wind"], "replicate": "year"}
    return fitted_run(tmp_path_factory.mktemp("pair"), frame[frame["year"] < 2003], SIMPLE, **roles)


@pytest.fixture
def places(tmp_path):
    return saved(PLACES, tmp_path / "places.csv")


def test_a_range_is_the_list_of_its_times(daily, places):
    listed = ["2004-12-30", "2004-12-31", "2005-01-01", "2005-01-09"]
    ranged = ["2004-12-30..2005-01-01", "2005-01-09"]
    for command in (predict, simulate):
        pd.testing.assert_frame_equal(
            *(command(daily, at=places, times=t) for t in (ranged, listed))
        )


def test_a_spec_is_simulated_over_a_range_at_the_step_of_its_own_times():
    spec = spec_for("drift", "simulate={sites: 3, times: [0, 2]}", "model.space_time=separable")
    assert simulate(spec, times="2..6")["day"].unique().tolist() == [2, 4, 6]


def test_means_and_counts_match_dense_kriging(daily, places):
    found = predict(daily, at=places, times=WINTER, over="month", exceed=[0.5], quantiles=[0.2])
    assert found["name"].tolist() == PLACES["name"].tolist() * 2
    assert found["period"].tolist() == ["2004-12"] * 3 + ["2005-01"] * 3
    assert "date" not in found
    assert found["extrapolated"].tolist() == [False, False, True] * 2
    for row in found.itertuples():
        days = np.flatnonzero(DAYS.strftime("%Y-%m") == row.period)
        means, errors = dense(through_time([[row.x, row.y]], days))
        recorded = errors + NUGGET * np.eye(len(days))
        assert (row.times, row.mean) == (len(days), pytest.approx(means.mean(), abs=1e-5))
        assert row.sd == pytest.approx(errors.mean() ** 0.5, rel=0.04)
        limits = found.loc[row.Index, ["lower", "q_0.2", "upper"]].to_numpy(float)
        scores = (limits - row.mean) / recorded.mean() ** 0.5
        np.testing.assert_allclose(scores, norm.ppf([0.025, 0.2, 0.975]), rtol=0.03)

        count, *limits = found.loc[row.Index].filter(like="count_above_0.5")
        assert count == pytest.approx(norm.sf(0.5, means, recorded.diagonal() ** 0.5).sum(), 1e-4)
        draws = np.random.default_rng(0).multivariate_normal(means, recorded, 20_000)
        np.testing.assert_allclose(
            limits, np.quantile((draws > 0.5).sum(1), [0.025, 0.975]), atol=1
        )


def test_a_map_in_many_parts_and_batches_matches_dense_kriging(daily, monkeypatch):
    monkeypatch.setattr(over_time, "VALUES_AT_ONCE", 130)
    monkeypatch.setattr(over_time, "SCORES_AT_ONCE", 400_000)
    monkeypatch.setattr(over_time, "SCORES_IN_A_BLOCK", 130_000)
    for row in predict(daily, grid=[4, 3], times=WINTER, over="all").itertuples():
        means, errors = dense(through_time([[row.x, row.y]], np.arange(len(DAYS))))
        assert row.mean == pytest.approx(means.mean(), abs=1e-5)
        assert row.sd == pytest.approx(errors.mean() ** 0.5, rel=0.05)


def test_given_observations_are_conditioned_on(daily, places, tmp_path):
    more, values = through_time([[0.5, 0.48]], np.arange(0, 31, 2)), np.linspace(0, 1, 16)
    given = saved(frame_of(more, values), tmp_path / "more.csv")
    farm = predict(daily, at=places, times=WINTER, over="all", given=given).loc[1]
    new = through_time([[0.5, 0.5]], np.arange(len(DAYS)))
    means, errors = dense(new, np.r_[POINTS, more], np.r_[VALUES, values])
    assert farm["mean"] == pytest.approx(means.mean(), abs=1e-5)
    assert farm["sd"] == pytest.approx(errors.mean() ** 0.5, rel=0.04)


def skewed_blend(data):
    """Of two candidates that differ, in shares that change with the distance from the data."""
    models = [fit(data, **HELD, transform=transform) for transform in ("log", "none")]
    weights = np.array([[0.8, 0.2], [0.4, 0.6]])
    blend = Blend(np.array([0.0, 0.3]), weights, np.array([[1.0], [1.4]]))
    leaders = [model.leader for model in models]
    return FittedGaussian(models[0].data_model, leaders, blend, models[0].details)


@pytest.mark.parametrize(
    ("values", "model_of"),
    [
        (np.exp(0.7 * VALUES), skewed_blend),
        (VALUES.clip(0), lambda data: fit(data, **HELD, bounds=[0, None])),
        (RNG.poisson(np.exp(0.7 * VALUES)), lambda data: fit(data, **HELD, family="poisson")),
    ],
    ids=["blend", "zeros", "counts"],
)
def test_other_laws_match_simulations(values, model_of):
    model = model_of(rows(POINTS[:96, :2], values[:96], time=POINTS[:96, 2]))
    points = through_time(PLACES[["x", "y"]].to_numpy(), np.arange(12.0))
    new, groups = rows(points[:, :2], time=points[:, 2]), np.tile([2, 0, 1], 12)
    weights = 1 + points[:, 2] % 3
    found = model.means_over_time(new, groups, weights, OverTime(exceed=[1], draws=4000))
    draws = model.simulate(new, 12_000, np.random.default_rng(5), conditional=True)
    singles = model.predict(new)["mean"][:, 0]
    for group in range(3):
        result = {name: column[group, 0] for name, column in found.items()}
        its, share = groups == group, weights[groups == group] / weights[groups == group].sum()
        recorded, counts = draws["z"][:, its] @ share, (draws["z"][:, its] > 1).sum(axis=1)
        assert result["mean"] == pytest.approx(singles[its] @ share)
        assert result["sd"] == pytest.approx((draws["z_truth"][:, its] @ share).std(), rel=0.07)
        assert np.mean(recorded < result["lower"] - 1e-9) <= 0.033
        assert np.mean(recorded <= result["lower"] + 1e-9) >= 0.017
        assert np.mean(recorded > result["upper"]) == pytest.approx(0.025, abs=0.008)
        assert result["count_above_1"] == pytest.approx(counts.mean(), abs=0.08)
        assert result["count_above_1_upper"] == pytest.approx(np.quantile(counts, 0.975), abs=1)


def test_a_table_with_its_own_times_is_grouped_by_place_and_replicate(pair, tmp_path, caplog):
    own = PLACES.merge(pd.DataFrame({"date": range(8)}), "cross")
    own = own.merge(pd.DataFrame({"year": [2001, 2002]}), "cross")
    own["wind"] = np.random.default_rng(2).standard_normal(len(own))
    own.loc[3, "wind"] = np.nan
    at, keys = saved(own, tmp_path / "own.csv"), ["response", "name", "year"]
    found = predict(pair, at=at, over="all", exceed=[10]).set_index(keys).sort_index()
    assert "rows left out of the means: 1 (no covariate)" in caplog.text
    assert not {"wind", "date"} & set(found)
    singles = predict(pair, at=at, exceed=[10]).groupby(keys)
    np.testing.assert_allclose(found["mean"], singles["mean"].mean())
    np.testing.assert_allclose(found["count_above_10"], singles["p_above_10"].sum())
    np.testing.assert_array_equal(found["times"], singles["mean"].count())

    draws = simulate(pair, at=at, n=1500, conditional=True).groupby(["name", "year", "draw"])
    for name in ("z", "w"):
        sd = draws[f"{name}_truth"].mean().groupby(["name", "year"]).std()
        np.testing.assert_allclose(found.loc[name, "sd"], sd, rtol=0.09)

    shuffled = saved(own.sample(frac=1, random_state=0), tmp_path / "shuffled.csv")
    again = predict(pair, at=shuffled, over="all", exceed=[10]).set_index(keys).sort_index()
    pd.testing.assert_frame_equal(again, found, check_exact=True)


def test_each_supplied_value_has_rows_of_its_own(pair, places):
    asked = {"at": places, "times": "0..7", "covariates": {"wind": [0, 2]}}
    keys = ["response", "year", "wind", "name"]
    found = predict(pair, over="all", **asked).set_index(keys).sort_index()
    np.testing.assert_allclose(found["mean"], predict(pair, **asked).groupby(keys)["mean"].mean())


def test_december_goes_with_the_next_year_and_partial_periods_are_named(daily, places, caplog):
    found = predict(daily, at=places, times="2004-11-30..2005-03-02", over="season")
    times = found.groupby("period", sort=False)["times"].first().to_dict()
    assert times == {"2004-SON": 1, "2005-DJF": 90, "2005-MAM": 2}
    assert "only part of 2004-SON (1 of its 91 times), 2005-MAM (2 of its 92 times)." in caplog.text
    assert found["extrapolated"].all()
    caplog.clear()
    predict(daily, at=places, times="2005-01..2005-01", over="month")
    assert "only part" not in caplog.text


def test_maps_have_an_axis_or_bands_of_periods(daily, tmp_path):
    mask = polygons(tmp_path / "mask.geojson", shapely.box(0, 0, 0.5, 1))
    asked = {"grid": [4, 3], "times": "2004-12-29..2005-01-03", "over": "year", "exceed": [1]}
    table = predict(daily, mask=mask, **asked)
    assert (table["mean"].isna() == (table["x"] > 0.5)).all()
    for ending in ("nc", "tif"):
        predict(daily, mask=mask, out=tmp_path / f"map.{ending}", **asked)
    with xr.open_dataset(tmp_path / "map.nc") as cube, rasterio.open(tmp_path / "map.tif") as tif:
        assert cube["mean"].dims == ("period", "y", "x")
        assert cube["period"].values.tolist() == ["2004", "2005"]
        assert "number of times" in cube["count_above_1"].attrs["long_name"]
        np.testing.assert_array_equal(cube["upper"].values.ravel(), table["upper"])
        band = tif.read(tif.descriptions.index("count_above_1_period_2005") + 1)
        np.testing.assert_allclose(band[::-1], cube["count_above_1"][1], rtol=1e-6)


def test_a_netcdf_grid_has_periods_in_place_of_its_own_times(daily, tmp_path):
    axes = {"y": [0.2, 0.6], "date": DAYS[9:15], "x": [0.1, 0.4, 0.7]}
    xr.Dataset({"rain": (list(axes), np.zeros((2, 6, 3)))}, axes).to_netcdf(tmp_path / "in.nc")
    predict(daily, at=tmp_path / "in.nc", over="year", out=tmp_path / "out.nc")
    singles = predict(daily, at=tmp_path / "in.nc")
    expected = singles.groupby([pd.to_datetime(singles["date"]).dt.year, "y", "x"])["mean"].mean()
    with xr.open_dataset(tmp_path / "out.nc") as cube:
        assert cube["mean"].dims == ("period", "y", "x")
        np.testing.assert_allclose(cube["mean"].values.ravel(), expected)


@pytest.mark.parametrize("most_cells", [1500, 50])
def test_areal_means_match_dense_kriging(daily, tmp_path, monkeypatch, most_cells):
    monkeypatch.setattr(over_time, "LEAST_CELLS", most_cells)
    monkeypatch.setattr(over_time, "MOST_CELLS", most_cells)
    cells = np.mgrid[0.05:1:0.08, 0.05:1:0.08].reshape(2, -1).T + 0.001
    at = saved(pd.DataFrame(cells, columns=["x", "y"]), tmp_path / "cells.csv")
    areas = polygons(tmp_path / "areas.geojson", shapely.box(5, 5, 6, 6), SQUARE)
    found = predict(
        daily, at=at, areas=areas, times="2004-12-28..2005-01-05", over="year", exceed=[0]
    )
    assert found["period"].tolist() == ["2004", "2004", "2005", "2005"]
    assert found["times"].tolist() == [0, 4, 0, 5]
    assert found["mean"].isna().tolist() == [True, False] * 2
    inside = cells[shapely.contains_xy(SQUARE, *cells.T)]
    for row, days in zip(found[1::2].itertuples(), (range(8, 12), range(12, 17)), strict=True):
        means, errors = dense(through_time(inside, days))
        by_day = np.kron(np.eye(len(days)), np.full(len(inside), 1 / len(inside)))
        sd, daily_sds = errors.mean() ** 0.5, np.diag(by_day @ errors @ by_day.T) ** 0.5
        assert (row.points, row.mean) == (len(inside), pytest.approx(means.mean(), abs=1e-5))
        assert row.total == pytest.approx(row.mean * SQUARE.area)
        assert row.sd == pytest.approx(sd, rel=0.04 if most_cells > len(inside) else 0.1)
        limits = np.array([row.lower, row.upper]) - row.mean
        np.testing.assert_allclose(limits / row.sd, [-1.96, 1.96], rtol=0.01)
        assert row.count_above_0 == pytest.approx(
            norm.sf(0, by_day @ means, daily_sds).sum(), abs=0.1
        )


def test_areas_over_a_period_are_the_mean_of_their_times(pair, tmp_path, monkeypatch):
    monkeypatch.setattr("deepspat_cli.jobs.areas.POINTS", 25)
    monkeypatch.setattr("deepspat_cli.jobs.areas.LEAST_POINTS", 25)
    areas = polygons(tmp_path / "areas.geojson", SQUARE, shapely.box(0.1, 0.1, 0.5, 0.4))
    asked = {"areas": areas, "times": "2..4", "covariates": {"wind": 1}}
    keys = ["year", "response", "number"]
    found = predict(pair, over="all", **asked).set_index(keys).sort_index()
    np.testing.assert_allclose(found["total"], predict(pair, **asked).groupby(keys)["total"].mean())


def test_a_sample_of_cells_does_not_overstate_the_error_of_a_rough_field(monkeypatch):
    monkeypatch.setattr(over_time, "LEAST_CELLS", 40)
    monkeypatch.setattr(over_time, "MOST_CELLS", 40)
    data = rows(POINTS[:40, :2], VALUES[:40], time=POINTS[:40, 2])
    model = fit(data, **SIMPLE, fixed=FIXED | {"range": 0.01})
    points = through_time(np.mgrid[0:1:15j, 0:1:15j].reshape(2, -1).T, [1.0, 2.0])
    new, ones = rows(points[:, :2], time=points[:, 2]), np.ones(len(points))
    found = model.means_over_time(new, ones.astype(int) - 1, ones, OverTime(of_areas=True))
    truths = model.simulate(new, 4000, np.random.default_rng(0), conditional=True)["z_truth"]
    assert found["sd"].item() == pytest.approx(truths.mean(axis=1).std(), rel=0.05)


def test_a_map_at_many_times_is_kriged_a_few_times_at_once():
    points = np.random.default_rng(0).permutation(through_time(RNG.random((900, 2)), range(60)))
    new = rows(points[:, :2], time=points[:, 2])
    parts = [new.time[compact_order(new)[part]] for part in slices(new)]
    assert len(parts) > 1
    assert sum(len(set(times)) for times in parts) < 60 + len(parts)


def test_the_command_takes_a_range_and_a_period(daily, places):
    flags = ["--at", str(places), "--time", WINTER, "--over", "season", "--exceed", "1"]
    result = CliRunner().invoke(app, ["predict", str(daily.path), *flags])
    header, *lines = result.stdout.splitlines()
    assert header.replace('"', "") == (
        "name,x,y,period,response,mean,sd,lower,upper,"
        "count_above_1,count_above_1_lower,count_above_1_upper,times,extrapolated"
    )
    assert len(lines) == len(PLACES)


def test_what_cannot_be_averaged_is_refused_with_its_cure(daily, pair, run, places, monkeypatch):
    for source, asked, message in [
        (daily, {"over": "week"}, "--over week: choose year, season, month or all"),
        (daily, {"over": "all", "cross_covariance": True}, "--cross-covariance is for single"),
        (daily, {"over": "all"}, "give the times with --time"),
        (pair, {"over": "month", "times": "0..7"}, "--over month needs dates.*use --over all"),
        (run, {"over": "all"}, "the run has no data.time; leave it out"),
        (run, {"times": "1..3"}, "a range in --time is for Gaussian models that have a data.time"),
    ]:
        with pytest.raises(InputError, match=message):
            predict(source, at=places, **asked)
    monkeypatch.setattr(resources, "memory", lambda: 2**24)
    with pytest.raises(InputError, match=r"365 times of --time.*too large for memory.*fewer times"):
        predict(daily, grid=[20, 20], times="2005..2005")
    with pytest.raises(InputError, match=r"--over, with every target.*too large for memory"):
        predict(daily, grid=[10, 10], times="2005..2005", over="year")


def test_a_run_of_extremes_is_refused(tmp_path):
    run = deepspat_cli.fit(spec_for("maxima", "warp.space=[]", "training.max_steps=1"), tmp_path)
    with pytest.raises(InputError, match=r"--over is for Gaussian models.*leave it out"):
        predict(run, grid=[3, 3], over="all")

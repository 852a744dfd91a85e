"""`predict --total`, against dense block kriging and sums of conditional draws."""

import logging

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from typer.testing import CliRunner

from deepspat_cli import InputError, predict, simulate, summarize
from deepspat_cli.cli.app import app
from deepspat_cli.data.dataset import Encoding
from deepspat_cli.models.base import Fitted
from deepspat_cli.models.gaussian import fitted as gaussian
from deepspat_cli.report import sections
from deepspat_cli.report.index import index_plot
from tests.cases import PLAIN, covariance, kriged
from tests.workflows.test_areas import (
    HELD,
    SITES,
    SQUARE,
    VALUES,
    dense,
    fitted_run,
    polygons,
    table,
)

TOTALS = ["total", "total_sd", "total_lower", "total_upper"]
PLACES = np.mgrid[0.05:1:0.1, 0.05:1:0.1].reshape(2, -1).T
CELLS = pd.DataFrame(PLACES, columns=["x", "y"]).assign(area=1 + 3 * PLACES[:, 0])
YEARS = np.resize([2011, 2003, 2005], len(SITES))
SURVEY = table(VALUES + 5 + (YEARS == 2005)).assign(year=YEARS)
FACTOR = {"covariates": ["year"], "factors": ["year"]}


def saved(frame, name="cells.csv"):
    frame.to_csv(name, index=False)
    return name


def summed(run, cells=CELLS, **keys):
    return predict(run, at=saved(cells), total=True, **keys)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return fitted_run(tmp_path_factory.mktemp("plain"), table(VALUES + 5))


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    model = HELD | {"fixed": HELD["fixed"] | {"time_range": 3}}
    return fitted_run(tmp_path_factory.mktemp("survey"), SURVEY, model, time="year", **FACTOR)


@pytest.fixture(scope="module")
def counts(tmp_path_factory):
    rng = np.random.default_rng(0)
    hours, depth = rng.uniform(0.5, 2, len(SITES)), rng.random(len(SITES))
    frame = table(rng.poisson(hours * np.exp(VALUES + depth))).assign(hours=hours, depth=depth)
    model = {"family": "poisson", "covariance": "exponential", "fixed": HELD["fixed"]}
    folder = tmp_path_factory.mktemp("counts")
    return fitted_run(folder, frame, model, exposure="hours", covariates=["depth"])


@pytest.mark.parametrize("weight", [None, "4", 0.5, "area"])
def test_a_total_is_that_of_dense_block_kriging(plain, weight):
    weights = CELLS["area"].to_numpy() if weight == "area" else np.full(100, float(weight or 1))
    mean, errors = dense(PLACES, values=VALUES + 5)
    total, sd = weights @ mean, np.sqrt(weights @ errors @ weights)
    found = summed(plain, weight=weight).iloc[0]
    expected = [total, sd, total - 1.959964 * sd, total + 1.959964 * sd]
    np.testing.assert_allclose(found[TOTALS].astype(float), expected, rtol=1e-6)
    assert found["weight"] == pytest.approx(weights.sum())
    for name, coordinate in zip("xy", PLACES.T, strict=True):
        centre = weights * mean @ coordinate / total
        slopes = weights * (coordinate - centre) / total  # the delta method
        width = found[f"centre_{name}_upper"] - found[f"centre_{name}_lower"]
        assert found[f"centre_{name}"] == pytest.approx(centre)
        assert width == pytest.approx(3.92 * np.sqrt(slopes @ errors @ slopes), rel=0.1)


def test_a_mask_and_further_rows_count_and_areas_have_limits(plain, tmp_path):
    inside = shapely.intersects_xy(SQUARE, *PLACES.T)
    sites, values = np.array([[0.4, 0.5], [0.3, 0.7]]), np.array([6.5, 6.0])
    keys = {"given": saved(table(values, sites), "more.csv")}
    square = polygons(tmp_path / "square.geojson", SQUARE)
    cells = CELLS.assign(area=np.where(inside, 0.01, np.nan))
    found = summed(plain, cells, weight="area", mask=square, **keys)
    mean, errors = dense(PLACES[inside], np.r_[SITES, sites], np.r_[VALUES + 5, values])
    assert found["total"][0] == pytest.approx(0.01 * mean.sum(), rel=1e-5)
    assert found["total_sd"][0] == pytest.approx(0.01 * np.sqrt(errors.sum()), rel=1e-4)
    of_area = predict(plain, at="cells.csv", areas=square, **keys)
    np.testing.assert_allclose(of_area[TOTALS], found[TOTALS])


def test_years_that_are_only_a_factor_each_get_a_total_with_the_trends_error(tmp_path):
    run = fitted_run(tmp_path, SURVEY, **FACTOR)
    found = summed(run)
    assert found["year"].tolist() == ["2003", "2005", "2011"]
    sigma = covariance(SITES, SITES, 1, 0.3) + 0.04 * np.eye(len(SITES))
    cross, prior = covariance(SITES, PLACES, 1, 0.3), covariance(PLACES, PLACES, 1, 0.3)
    design = np.equal.outer(YEARS, [2003, 2005, 2011]).astype(float)
    for number, row in enumerate(np.eye(3)):
        new = np.tile(row, (len(PLACES), 1))
        mean, errors = kriged(sigma, design, SURVEY["z"].to_numpy(), cross, prior, new)
        assert found["total"][number] == pytest.approx(mean.sum(), rel=1e-6)
        assert found["total_sd"][number] == pytest.approx(np.sqrt(errors.sum()), rel=1e-5)
    copies = pd.concat([CELLS.assign(year=year) for year in (2011, 2003, 2005)])
    np.testing.assert_allclose(summed(run, copies)[TOTALS], found[TOTALS])


def test_the_fitted_times_are_the_default_and_totals_are_in_their_order(survey, caplog):
    found = summed(survey)
    assert found["year"].tolist() == [2003, 2005, 2011]
    each = predict(survey, at="cells.csv", times=[2003, 2005, 2011])
    np.testing.assert_allclose(found["total"], each.groupby("year")["mean"].sum())
    np.testing.assert_allclose(summed(survey, times=[2011, 2003])[TOTALS], found[TOTALS][::2])
    assert predict(survey, grid=[4, 4], total=True)["points"].tolist() == [16, 16, 16]
    assert "different places" not in caplog.text
    own = summed(survey, pd.concat([CELLS.assign(year=2011), CELLS[:50].assign(year=2003)]))
    assert own[["year", "points"]].to_numpy().tolist() == [[2003, 50], [2011, 100]]
    assert "different places, from 50 to 100" in caplog.text


def test_a_year_with_no_survey_is_refused_under_a_factor(survey):
    with pytest.raises(InputError, match=r"--time 2004 is not .*: 2003, 2005, 2011\. As a factor"):
        predict(survey, grid=[4, 4], total=True, times=[2003, 2004])
    with pytest.raises(InputError, match=r"'2004' .* As a factor, 'year'"):
        summed(survey, CELLS.assign(year=2004))


def test_each_replicate_and_response_has_its_own_total(tmp_path):
    frame = SURVEY.assign(w=20 - 2 * SURVEY["z"] + np.cos(9 * SURVEY["y"]))
    model = PLAIN | {"covariance": "exponential"}
    run = fitted_run(tmp_path, frame, model, replicate="year", response=["z", "w"])
    summed(run, replicates=["2011,2004"], out="index.parquet")
    found = pd.read_parquet("index.parquet").set_index(["year", "response"])["total"]
    assert found.index.tolist() == [(2004, "z"), (2004, "w"), (2011, "z"), (2011, "w")]
    each = predict(run, at="cells.csv", replicates=["2004,2011"])
    np.testing.assert_allclose(found, each.groupby(["year", "response"])["mean"].sum()[found.index])


@pytest.mark.parametrize("sample", [1500, 60])
def test_a_familys_total_and_centre_are_those_of_conditional_draws(counts, sample, monkeypatch):
    monkeypatch.setattr(gaussian, "AVERAGED_SAMPLE", sample)
    found = summed(counts, CELLS.assign(depth=PLACES[:, 1]), weight="area").iloc[0]
    draws = simulate(counts, at="cells.csv", n=4000, conditional=True)["z_truth"].to_numpy()
    parts = draws.reshape(-1, len(CELLS)) * CELLS["area"].to_numpy()
    totals = parts.sum(axis=1)
    assert found["total"] == pytest.approx(totals.mean(), rel=0.01)
    assert found["total_sd"] == pytest.approx(totals.std(), rel=0.1)
    centres = parts @ PLACES / totals[:, None]
    for name, values in {"total": totals, "centre_x": centres[:, 0]}.items():
        limits = found[[f"{name}_lower", f"{name}_upper"]].astype(float)
        expected = np.quantile(values, [0.025, 0.975])
        np.testing.assert_allclose(limits, expected, atol=0.4 * values.std())


def test_a_weight_takes_the_place_of_the_exposure(counts, caplog):
    cells = CELLS.assign(depth=0.5, hours=CELLS["area"])
    found = summed(counts, cells)
    assert found["total"][0] == pytest.approx(predict(counts, at="cells.csv")["mean"].sum())
    np.testing.assert_allclose(summed(counts, cells, weight="hours")[TOTALS], found[TOTALS])
    assert "takes the place" not in caplog.text
    other = summed(counts, cells.assign(hours=np.nan), weight="area")
    np.testing.assert_allclose(other[TOTALS], found[TOTALS])
    assert "'hours' is not used" in caplog.text
    with pytest.raises(InputError, match="leave out --covariate hours"):
        summed(counts, weight=2, covariates={"hours": 3, "depth": 0.5})


def test_a_total_that_a_few_extrapolated_cells_dominate_gets_a_warning(counts, caplog):
    summed(counts, CELLS.assign(depth=0.5))
    assert "extrapolated" not in caplog.text
    found = summed(counts, CELLS.assign(depth=np.r_[4, 4, np.full(98, 0.5)]))
    assert "dominated by a few extrapolated targets" in caplog.text
    assert "2 targets with 2% of the weight" in caplog.text
    means = predict(counts, at="cells.csv")["mean"]
    assert found["share_extrapolated"][0] == pytest.approx(means[:2].sum() / means.sum())


def test_a_centre_on_the_date_line_stays_there(tmp_path):
    def moved(frame, by):
        return frame.assign(x=(frame["x"] + by + 180) % 360 - 180, y=frame["y"] + 50)

    model, found = HELD | {"fixed": HELD["fixed"] | {"range": 30}}, []
    for by in (9.5, 179.5):
        (folder := tmp_path / str(by)).mkdir()
        run = fitted_run(folder, moved(table(VALUES + 5), by), model, geographic=True)
        found.append(summed(run, moved(CELLS, by), weight="area").filter(like="centre_x"))
    assert 10 < found[0]["centre_x"][0] < 10.2
    np.testing.assert_allclose(found[1], found[0] - 190, atol=1e-3)


def test_negative_predictions_have_no_centre(tmp_path, caplog):
    run = fitted_run(tmp_path, table(VALUES - 0.6))
    with caplog.at_level(logging.INFO):
        summed(run, out="index.csv")
    assert pd.read_csv("index.csv").filter(like="centre").isna().all(axis=None)
    assert "left empty for 1 total" in caplog.text


def test_a_model_that_only_averages_has_totals_too(plain, monkeypatch):
    expected = summed(plain, weight="area")
    monkeypatch.setattr(gaussian.FittedGaussian, "breakdown", Fitted.breakdown)
    found = summed(plain, weight="area").dropna(axis=1)
    assert "centre_x" in found
    pd.testing.assert_frame_equal(found, expected[list(found)])


def test_weights_come_from_a_netcdf_grid_or_a_column_named_by_a_number(plain):
    expected = summed(plain, weight="area")[TOTALS]
    xr.Dataset.from_dataframe(CELLS.set_index(["y", "x"])).to_netcdf("cells.nc")
    of_grid = predict(plain, at="cells.nc", total=True, weight="area")
    np.testing.assert_allclose(of_grid[TOTALS], expected)
    of_column = summed(plain, CELLS.rename(columns={"area": "4"}), weight="4")
    np.testing.assert_allclose(of_column[TOTALS], expected)


def test_rows_that_are_left_out_or_repeated_get_a_warning(plain, caplog):
    summed(plain, pd.concat([CELLS, CELLS[:3], CELLS[:1].assign(x=np.nan)]))
    assert "left out of the totals: 1 (no coordinate)" in caplog.text
    assert "3 rows at the place of another" in caplog.text


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        (-1, "'area' is negative at 1 target, first in row 8"),
        (np.nan, "'area' is missing at 1 target, first in row 8"),
        ("wide", "line 9, column 'area': 'wide' is not a number"),
        (0, "every weight is 0 for year 2003"),
    ],
)
def test_a_bad_weight_is_refused(survey, cell, message):
    with pytest.raises(InputError, match=message):
        summed(survey, CELLS.assign(area=[0] * 7 + [cell] + [0] * 92), weight="area")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"weight": "aera"}, "no column 'aera'.*area"),
        ({"weight": "-4"}, "a positive number"),
        ({"weight": "nan"}, "a positive number"),
        ({"weight": 4, "total": False}, "--weight goes with --total"),
        ({"at": None}, "give them with --at"),
        ({"areas": "a.geojson"}, "give them to --mask"),
        ({"over": "year"}, "leave out --over"),
        ({"quantiles": [0.5]}, "leave out --quantiles"),
        ({"out": "index.tif"}, r"\.parquet or \.csv"),
    ],
)
def test_options_that_a_total_cannot_take_are_refused(plain, keys, message):
    with pytest.raises(InputError, match=message):
        predict(plain, **{"at": saved(CELLS), "total": True} | keys)


def test_the_command_draws_the_index_beside_it_but_never_over_an_input(survey, tmp_path):
    cells, out = saved(CELLS, tmp_path / "cells.csv"), tmp_path / "index.csv"
    words = f"predict {survey.path} --at {cells} --total --weight 4 --out {out}".split()
    (plot := tmp_path / "index.png").symlink_to(cells)
    refused = CliRunner().invoke(app, words)
    assert (refused.exit_code, out.exists()) == (2, False)
    assert "holds input data" in refused.output
    plot.unlink()
    assert str(plot) in CliRunner().invoke(app, words).output
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert pd.read_csv(out)["weight"].tolist() == [400] * 3


def test_the_plot_runs_along_the_years_and_promises_only_the_limits_that_it_has():
    frame = pd.DataFrame({"gear": list("aabb"), "year": [2003, 2005] * 2, "response": "z"})
    frame[[*TOTALS, "centre_x"]], frame[["centre_x_lower", "centre_x_upper"]] = 1.0, np.nan
    total, centre = index_plot.__wrapped__(frame, Encoding(coords=["x"], responses=["z"])).axes
    assert (total.get_xlabel(), total.get_title()) == ("year", "Total, with 95% limits")
    assert centre.get_title() == "Centre of gravity, x"


def test_areas_say_that_they_do_not_use_an_exposure(counts, tmp_path, caplog):
    keys = {"at": saved(CELLS.assign(depth=0.5)), "areas": polygons(tmp_path / "a.json", SQUARE)}
    expected = predict(counts, **keys)
    assert "'hours' is not used" not in caplog.text
    found = predict(counts, covariates={"hours": 2}, **keys)
    np.testing.assert_allclose(found[TOTALS], expected[TOTALS])
    assert "'hours' is not used" in caplog.text


def test_a_missing_weight_in_a_grid_is_located_by_its_coordinates(plain):
    cells = CELLS.assign(area=CELLS["area"].mask(CELLS.index == 12))
    xr.Dataset.from_dataframe(cells.set_index(["y", "x"])).to_netcdf("cells.nc")
    with pytest.raises(InputError, match=r"missing at 1 target, first at x 0\.15, y 0\.25;"):
        predict(plain, at="cells.nc", total=True, weight="area")


def test_the_report_maps_a_grid_that_has_no_years_at_the_middle_one(survey, tmp_path, monkeypatch):
    monkeypatch.setattr(sections, "RESULTS", {"prediction": sections.predictions.prediction})
    monkeypatch.setattr(sections, "WORKINGS", {})
    report = summarize(survey, grid=[4, 4], out=tmp_path).report.read_text()
    assert "process, where the covariates are known, at time 2005." in report

"""predict, simulate and summarize, for each kind of run."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from deepspat_cli import InputError, Run, fit, load_spec, predict, simulate, summarize
from tests.cases import ROOT, spec_for
from tests.past_formats import FORMAT_1

RESULTS = ["response", "mean", "sd", "sd_obs", "lower", "upper", "extrapolated"]
QUICK = ["model.covariance=exponential", "model.anisotropy=false"]

pytestmark = pytest.mark.usefixtures("coarse_maps")


def test_a_grid_is_the_same_in_every_format_and_however_it_is_tiled(run, tmp_path, monkeypatch):
    table = predict(run, grid=[5, 4])
    assert list(table) == ["x", "y", *RESULTS]
    monkeypatch.setattr("deepspat_cli.jobs.tiles.TILE", 7)
    for ending in ("parquet", "csv", "nc"):
        predict(run, grid=[5, 4], out=tmp_path / f"grid.{ending}")
    cube = xr.load_dataset(tmp_path / "grid.nc")
    assert cube["mean"].dims == ("y", "x")
    for found in (
        pd.read_parquet(tmp_path / "grid.parquet"),
        pd.read_csv(tmp_path / "grid.csv"),
        cube,
    ):
        np.testing.assert_allclose(np.ravel(found["mean"]), table["mean"], rtol=1e-10)


def test_points_far_outside_are_flagged(run, tmp_path, caplog):
    (tmp_path / "at.csv").write_text("x,y\n-0.3,0\n40,40\n")
    table = predict(run, at=tmp_path / "at.csv")
    assert list(table["extrapolated"]) == [False, True]
    assert table["sd"][1] > 3 * table["sd"][0]
    assert "outside the training domain" in caplog.text


def test_space_time_gives_a_cube_in_the_runs_own_calendar(tmp_path):
    table = pd.read_csv(ROOT / "data" / "drift.csv")
    table["day"] = (pd.Timestamp("2020-02-27") + pd.to_timedelta(table["day"], "D")).dt.date
    table.to_csv(tmp_path / "dated.csv", index=False)
    data = [f"data.path={tmp_path / 'dated.csv'}", "data.select={x: {max: 0}}"]
    spec = spec_for("drift", *data, "warp.space=[]", "warp.time=[]", *QUICK)
    run = fit(spec, tmp_path / "run")
    assert (run.encoding.time.unit, run.encoding.time.origin) == ("days", "2020-02-28")
    predict(run, grid=[4, 3], times=["2020-02-29", "2020-03-03"], out=tmp_path / "cube.nc")
    cube = xr.load_dataset(tmp_path / "cube.nc")
    assert cube["mean"].sizes == {"day": 2, "y": 3, "x": 4}
    assert str(cube["day"].values[0])[:10] == "2020-02-29"
    with pytest.raises(InputError, match="--time"):
        predict(run, grid=[4, 3])


def test_extremes_predict_warped_coordinates(tmp_path, caplog):
    caplog.set_level("INFO", "deepspat")
    run = Run(FORMAT_1 / "max_stable")
    warped = run.table("warped")
    warped[["x", "y"]].to_parquet(tmp_path / "at.parquet")
    found = predict(run, at=tmp_path / "at.parquet")
    np.testing.assert_allclose(found[list(warped)], warped, atol=1e-9)
    assert "summarize" in caplog.text


def test_simulation_from_a_spec_writes_the_truth_and_follows_the_seed():
    spec = load_spec(ROOT / "configs/samples/field.yaml", ["simulate.sites=200"])
    first, again, other = (simulate(spec, n=2, seed=seed) for seed in (5, 5, 6))
    assert list(first) == ["x", "y", "draw", "z", "z_truth", "warped_1", "warped_2"]
    assert len(first) == 400
    assert (first["z"] - first["z_truth"]).var() == pytest.approx(0.005, rel=0.25)
    assert first.equals(again)
    assert not first["z"].equals(other["z"])


def test_a_spec_is_simulated_at_a_file_on_a_grid_and_with_covariates(tmp_path):
    keys = [
        "data.covariates=[elev]",
        "data.geographic=true",
        "simulate.bounds=[[170, 190], [0, 9]]",
    ]
    truth = "simulate.parameters={beta.elev: 100, variance: 0.01}"
    spec = load_spec(ROOT / "configs/samples/field.yaml", [*keys, truth])
    simulate(spec, tmp_path / "grid.nc", grid=[6, 5])
    assert xr.load_dataset(tmp_path / "grid.nc")["z"].shape == (5, 6)
    table = simulate(spec, at=tmp_path / "grid.nc")
    np.testing.assert_allclose(table["z"], 100 * table["elev"], atol=2)


def test_conditional_draws_follow_the_data_and_others_do_not(run):
    mean = predict(run, grid=[6, 6])["mean"]
    given, free = (simulate(run, grid=[6, 6], n=200, conditional=c) for c in (True, False))
    averages = [
        draws["z_truth"].to_numpy().reshape(200, -1).mean(axis=0) for draws in (given, free)
    ]
    np.testing.assert_allclose(averages[0], mean, atol=0.15)
    assert np.abs(averages[1] - mean).max() > 0.5


OF_GAUSSIANS = {"prediction", "calibration", "variogram", "residuals"}


@pytest.mark.parametrize(
    ("name", "measure", "figures"),
    [
        ("exact", "correlation", OF_GAUSSIANS),
        ("nngp_space_time", "correlation", OF_GAUSSIANS | {"time_warp"}),
        ("multivariate", "correlation", OF_GAUSSIANS),
        (
            "max_stable",
            "extremal_coefficient",
            {"distance", "return_levels", "return_plots", "chi"},
        ),
        ("r_pareto", "exceedance_probability", {"distance"}),
    ],
)
def test_a_summary_has_maps_figures_and_a_self_contained_page(tmp_path, name, measure, figures):
    grid = [100, 100] if measure == "correlation" else None
    summary = summarize(FORMAT_1 / name, grid=grid, references=[[-0.3, 0.1]], out=tmp_path)
    page = summary.report.read_text()
    drawn = {path.stem for path in tmp_path.glob("*.png")}
    assert drawn == figures | {"warp", "local_scale", "dependence", "training"}
    assert (
        len(re.findall('src="data:image/png', page))
        == len(re.findall("src=|href=", page))
        == len(drawn)
    )

    maps = xr.load_dataset(tmp_path / "dependence.nc").isel(reference=0)
    assert ("empirical" in maps) == (measure != "correlation")
    assert maps[f"{measure}_sd"].max() > 0
    own = maps[measure].isel(response=0, reference_response=0, missing_dims="ignore")
    distance = np.hypot(maps["x"] - maps["reference_x"], maps["y"] - maps["reference_y"])
    assert own.where(distance == distance.min()).max() == pytest.approx(1, abs=0.06)
    assert abs(own.where(distance == distance.max()).max() - 1) > 0.4


@pytest.mark.usefixtures("unrendered")
def test_a_fixed_rank_run_has_its_variogram(tmp_path):
    assert "Variograms" in summarize(FORMAT_1 / "frk", out=tmp_path).report.read_text()


@pytest.mark.parametrize("coords", ["[x]", "[x, y, h]"])
def test_one_and_three_coordinates_go_through_every_command(tmp_path, coords, caplog):
    keys = [f"data={{path: {tmp_path / 'd.csv'}, coords: {coords}, response: z, replicate: r}}"]
    keys += [
        "warp.space=[{type: awu, r: 5}, {type: affine}]",
        "simulate={sites: 40, replicates: 2}",
    ]
    spec = spec_for("field", *keys, *QUICK)
    simulate(spec, tmp_path / "d.csv")
    run, shape = fit(spec, tmp_path / "run"), [3] * len(spec.data.coords)
    assert len(predict(run, grid=shape)) == 2 * np.prod(shape)
    assert len(simulate(run, grid=shape, n=3)) == 3 * np.prod(shape)
    assert len(simulate(run, conditional=True)) == 60
    predict(run, grid=shape, replicates=["2091"])
    assert "no data for r 2091" in caplog.text
    assert "Warp" in summarize(run).report.read_text().title()


@pytest.mark.usefixtures("unrendered")
def test_ready_pairs_are_fitted_by_least_squares(tmp_path):
    pairs = Run(FORMAT_1 / "max_stable").table("pairs")
    pairs.to_csv(tmp_path / "pairs.csv", index=False)
    data = (
        f"data={{path: {tmp_path / 'pairs.csv'}, coords: [x, y], response: fitted, layout: pairs}}"
    )
    run = fit(spec_for("maxima", data, "warp.shrinkage=auto"), tmp_path / "run")
    assert run.record["coefficient_error"] < 0.01
    assert run.table("parameters")["std_error"].isna().all()
    assert run.scores()["coefficient_error"][0] < 0.03
    summarize(run, grid=[5, 5])
    assert xr.load_dataset(run.path / "summary/dependence.nc")["extremal_coefficient"].shape == (
        2,
        5,
        5,
    )


def test_several_runs_are_compared(tmp_path):
    runs = [Run(FORMAT_1 / name) for name in ("exact", "frk")]
    summary = summarize(*runs, out=tmp_path)
    table = pd.read_parquet(tmp_path / "comparison.parquet")
    assert list(table["run"]) == ["exact", "frk"]
    assert list(table["crps"]) == [run.scores()["crps"][0] for run in runs]
    assert "data:image/png" in summary.report.read_text()

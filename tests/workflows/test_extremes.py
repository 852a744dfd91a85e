"""From a dated series to return levels, events and their draws, as a user goes."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist
from typer.testing import CliRunner

import deepspat_cli
from deepspat_cli import InputError, Spec
from deepspat_cli.cli.app import app
from deepspat_cli.jobs.targets import table_of
from deepspat_cli.models.extremes.dependence import simulation
from deepspat_cli.models.extremes.sample import cluster_peaks, extremal_index
from deepspat_cli.report import comparison
from deepspat_cli.report.dependence import Dependence
from deepspat_cli.spec.sections import Validation
from tests.cases import fit, replicated

SITES = np.random.default_rng(0).random((12, 2)).round(3)
DRY = 0.6


def rain(days, rng):
    """[days, S]. A storm lingers: it is at least 0.6 as strong on the next day."""
    frechet = simulation.max_stable(cdist(SITES, SITES) / 0.3, days + 1, rng)
    lingering = np.maximum(frechet[1:], 0.6 * frechet[:-1]) / 1.6
    wet = (np.exp(-1 / lingering) - DRY).clip(0) / (1 - DRY)
    return (stats.genpareto.ppf(wet, 0.1) * (5 + 3 * SITES[:, 0])).round(1)


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    days = pd.date_range("1990-01-01", "2009-12-31")
    days = days[days.month.isin([6, 7, 8])]
    frame = pd.DataFrame(np.tile(SITES, (len(days), 1)), columns=["x", "y"])
    frame["date"], frame["year"] = days.repeat(len(SITES)), days.year.repeat(len(SITES))
    frame["rain"] = rain(len(days), np.random.default_rng(1)).ravel()
    frame.to_csv(path := tmp_path_factory.mktemp("series") / "rain.csv", index=False)
    return frame, path


def spec(path, covariates=(), **model):
    data = {"path": path, "coords": ["x", "y"], "response": "rain", "time": "date"}
    sections = {"data": data | {"covariates": list(covariates)}, "warp": {"space": []}}
    return Spec.model_validate(sections | {"model": model})


@pytest.fixture(scope="module")
def events(series):
    keys = {"type": "r_pareto", "margins": "spatial_gpd", "threshold_quantile": 0.9}
    return deepspat_cli.fit(spec(series[1], **keys), series[1].with_name("events"))


@pytest.fixture(scope="module")
def maxima(series):
    keys = {"type": "max_stable", "margins": "spatial_gev", "block": "year"}
    return deepspat_cli.fit(spec(series[1], ["year"], **keys), series[1].with_name("maxima"))


def test_levels_in_years_stand_beside_those_in_days(events, tmp_path):
    found = deepspat_cli.predict(events, grid=[4, 3])
    assert set(found["return_period_unit"]) == {"day"}
    truth = stats.genpareto.isf(1 / (10 * 92) / (1 - DRY), 0.1) * (5 + 3 * found["x"])
    assert (
        abs(found["return_level_10_years"] - truth) < 3 * found["return_level_10_years_sd"]
    ).all()
    law = stats.genpareto(found["shape"], found["location"], found["scale"])
    np.testing.assert_allclose(found["return_level_10_years"], law.isf(1 / 920 / 0.05))
    np.testing.assert_allclose(found["return_level_100"], law.isf(1 / 100 / 0.05))

    deepspat_cli.predict(events, grid=[4, 3], out=tmp_path / "map.nc")
    with xr.open_dataset(tmp_path / "map.nc") as written:
        assert "once in 100 days" in written["return_level_100"].long_name
        assert "once in 100 years" in written["return_level_100_years_sd"].long_name


def test_a_storm_is_one_event_unless_the_spec_names_its_method(events, series):
    named = spec(series[1], type="r_pareto", method="wls", threshold_quantile=0.9)
    assert deepspat_cli.check(named).spec.model.decluster is None
    assert events.spec.model.decluster == "auto"
    assert events.record["run_length"] >= 1
    assert events.record["events"] == pytest.approx(184 / 1.6, rel=0.2)


def test_a_clusters_peak_stands_for_it():
    steps, risks = np.array([1, 2, 4, 9, 20, 21]), np.array([1, 5, 2, 3, 1, 4])
    assert cluster_peaks(steps, risks, run_length=2).tolist() == [1, 3, 5]
    assert cluster_peaks(steps, risks, run_length=1).tolist() == [1, 2, 3, 5]
    independent = np.flatnonzero(np.random.default_rng(0).random(20_000) < 0.03)
    assert extremal_index(independent) > 0.9
    in_pairs = np.unique(np.r_[independent, independent + 1])
    assert extremal_index(in_pairs) == pytest.approx(0.5, abs=0.06)


def test_simulated_events_are_as_dry_as_observed_ones(events):
    with events.restored() as fitted:
        observed = fitted.sample.panel.values[fitted.sample.events.replicates]
    draws = deepspat_cli.simulate(events, n=1500)["rain"]
    assert np.mean(draws == 0) == pytest.approx(np.mean(observed == 0), abs=0.03)
    assert draws.quantile(0.9) == pytest.approx(np.quantile(observed, 0.9), rel=0.1)
    assert deepspat_cli.simulate(events, grid=[3, 3], n=5)["rain"].ge(0).all()


def test_an_event_is_drawn_by_its_date(events, series, tmp_path, caplog):
    totals = series[0].groupby("date")["rain"].sum()
    day = series[0][series[0]["date"] == totals.idxmax()]
    pd.concat([day[["x", "y"]], day[["x", "y"]] + 1e-5]).to_csv(
        at := tmp_path / "at.csv", index=False
    )

    def drawn(date):
        found = deepspat_cli.simulate(events, at=at, n=30, conditional=True, times=[date])
        return found["rain"].to_numpy().reshape(30, 2, -1)

    draws = drawn(f"{totals.idxmax():%Y-%m-%d}")
    assert (draws[:, 0] == day["rain"].to_numpy()).all()
    np.testing.assert_allclose(draws[:, 1].mean(axis=0), day["rain"], rtol=0.2, atol=0.5)
    assert "not an extreme event" not in caplog.text
    drawn(f"{totals.idxmin():%Y-%m-%d}")
    assert "not an extreme event" in caplog.text
    with pytest.raises(InputError, match="no data for date 1990-01-01"):
        drawn("1990-01-01")


def test_maxima_are_mapped_for_any_year_and_drawn_given_their_own(maxima, series):
    with pytest.raises(InputError, match="--covariate year=VALUE"):
        deepspat_cli.predict(maxima, grid=[2, 2])
    found = deepspat_cli.predict(maxima, grid=[2, 2], covariates={"year": [2000, 2100]})
    sd = found.groupby("year")["return_level_100_sd"].mean()
    assert sd[2100] > 1.5 * sd[2000]
    np.testing.assert_allclose(found["return_level_100"], found["return_level_100_years"])

    draws = deepspat_cli.simulate(maxima, conditional=True)
    assert sorted(draws["rain"]) == sorted(series[0].groupby(["x", "year"])["rain"].max())
    between = deepspat_cli.simulate(maxima, grid=[2, 2], n=3, conditional=True, replicates=["1995"])
    assert between["rain"].between(0, 500).all()


@pytest.mark.usefixtures("coarse_maps", "unrendered")
def test_the_report_maps_the_levels_and_gives_the_verdict(maxima, tmp_path):
    page = deepspat_cli.summarize(maxima, out=tmp_path).report.read_text()
    assert "passed once in 100 years" in page
    assert "test of fit" in page
    assert {"return_levels.png", "return_plots.png"} <= {path.name for path in tmp_path.iterdir()}


def test_a_dependence_that_misses_the_far_pairs_is_told():
    rng = np.random.default_rng(2)
    local = simulation.max_stable(cdist(SITES, SITES) / 0.02, 400, rng)
    shared = np.maximum(0.6 * local, 0.4 / rng.exponential(size=(400, 1)))
    data, keys = replicated(SITES, shared), {"type": "max_stable", "anisotropy": False}
    wrong, _ = fit(data, fixed={"smoothness": 1.9}, **keys).findings()
    right, by_level = fit(data, method="wls", **keys).findings()
    assert not by_level.doubtful
    assert wrong.doubtful
    assert "dependence does not fit" in wrong.text
    assert not right.doubtful


def test_days_that_repeat_each_other_add_no_precision(series, tmp_path):
    frame = series[0].copy()
    values = frame["rain"].to_numpy().reshape(-1, len(SITES))
    once = frame[frame.index // len(SITES) % 4 == 0]
    frame["rain"] = values[::4].repeat(4, axis=0).ravel()

    def error(table, name):
        table.to_csv(path := tmp_path / f"{name}.csv", index=False)
        keys = {"type": "r_pareto", "method": "wls", "threshold_quantile": 0.8, "anisotropy": False}
        return deepspat_cli.fit(spec(path, **keys), tmp_path / name).table("parameters")[
            "std_error"
        ]

    np.testing.assert_allclose(error(frame, "repeated"), error(once, "once"), rtol=0.15)


@pytest.mark.parametrize("margins", ["spatial_gev", "rank"])
def test_a_level_gives_the_third_coordinate(series, tmp_path, margins):
    frame = series[0].assign(h=(7 * series[0]["x"]) % 1)
    frame.to_csv(tmp_path / "rain.csv", index=False)
    keys = {"type": "max_stable", "margins": margins, "block": "year", "anisotropy": False}
    flat = spec(tmp_path / "rain.csv", **keys)
    data = flat.data.model_copy(update={"coords": ["x", "y", "h"]})
    run = deepspat_cli.fit(flat.model_copy(update={"data": data}), tmp_path / "run")
    on_levels = deepspat_cli.predict(run, grid=[2, 2], levels=[0.2, 0.7])
    assert on_levels["h"].tolist() == [0.2] * 4 + [0.7] * 4
    on_levels[["x", "y", "h"]].to_parquet(at := tmp_path / "at.parquet")
    pd.testing.assert_frame_equal(deepspat_cli.predict(run, at=at), on_levels)
    on_levels[["x", "y"]][:4].to_parquet(at)
    drawn = deepspat_cli.simulate(run, at=at, levels=[0.2], n=2)
    assert drawn["h"].tolist() == [0.2] * 8


def box(folder, east):
    """A file with one polygon, over all the ground to the west of `east`."""
    (path := folder / "box.geojson").write_text(shapely.to_geojson(shapely.box(0, 0, east, 1)))
    return path


def test_the_runs_own_sites_take_covariates_and_a_mask(maxima, tmp_path):
    contrast = deepspat_cli.predict(maxima, exceed=[60], contrast={"year": [1990, 2005]})
    assert contrast["year"].astype(str).tolist() == ["2005"] * 12
    each = deepspat_cli.predict(maxima, exceed=[60], covariates={"year": [1990, 2005]})
    before, after = each["p_above_60"].to_numpy().reshape(2, -1)
    np.testing.assert_allclose(after / before, contrast["risk_ratio_60"])

    west = box(tmp_path, 0.5)
    masked = deepspat_cli.predict(maxima, exceed=[60], mask=west)
    assert masked["p_above_60"].notna().equals(masked["x"] < 0.5)
    assert len(deepspat_cli.predict(maxima, joint=10, mask=west)) == np.sum(SITES[:, 0] < 0.5)
    with pytest.raises(InputError, match=r"leave out .*--covariate"):
        deepspat_cli.predict(maxima, joint=10, covariates={"year": 2000})


@pytest.fixture(scope="module")
def by_site(series):
    keys = {"type": "exceedances", "margins": "gpd", "dependence": "gaussian", "anisotropy": False}
    held_out = spec(series[1], **keys).model_copy(update={"validation": Validation(fraction=0.5)})
    return deepspat_cli.fit(held_out, series[1].with_name("by_site"))


def test_margins_of_single_sites_say_why_other_places_have_no_answer(by_site, tmp_path, caplog):
    assert deepspat_cli.predict(by_site, exceed=[60], grid=[2, 2])["p_above_60"].isna().all()
    deepspat_cli.predict(by_site, areas=(west := box(tmp_path, 0.5)))
    assert caplog.text.count("spatial_gpd") >= 2
    assert "model.scale" not in caplog.text
    assert "finer" not in caplog.text
    with pytest.raises(InputError, match="no covariate 'year'"):
        deepspat_cli.predict(by_site, areas=west, covariates={"year": 2050})


def test_likelihoods_that_are_censored_at_other_thresholds_are_not_ranked(by_site):
    higher = copy.copy(by_site)
    model = by_site.spec.model.model_copy(update={"threshold_quantile": 0.98})
    vars(higher)["spec"] = by_site.spec.model_copy(update={"model": model})
    table, (finding,) = comparison.compare({"low": by_site, "high": higher})
    assert finding.doubtful
    assert "threshold" in finding.text
    assert "pairwise_log_likelihood_gap" not in table


def test_a_period_too_long_for_a_geotiff_is_infinite(events, tmp_path):
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        deepspat_cli.predict(events, grid=[2, 2], exceed=[1e9], out=tmp_path / "map.tif")


def test_a_level_beyond_the_record_has_no_empirical_map(by_site):
    with by_site.restored() as fitted:
        sites = table_of(fitted.own_rows(conditional=False))
        within, beyond = (Dependence.of(fitted.at_level(u), sites, ()) for u in (0.98, 0.99999))
    assert within.has_estimates
    assert not beyond.has_estimates


def test_a_second_contrast_is_not_dropped_in_silence(maxima, tmp_path):
    twice = ["--contrast", "enso=0,1", "--contrast", "year=1990,2000"]
    arguments = ["predict", str(maxima.path), *twice, "--out", str(tmp_path / "out.csv")]
    assert "takes one covariate" in CliRunner().invoke(app, arguments).output

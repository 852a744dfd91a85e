from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from deepspat_cli import MODELS, InputError
from deepspat_cli.models.extremes.margins.distributions import SiteParameters
from deepspat_cli.models.extremes.margins.errors import level_limit
from deepspat_cli.models.extremes.margins.model import MarginalModel
from deepspat_cli.models.extremes.margins.record import rank_survival
from deepspat_cli.models.extremes.panel import SitePanel
from tests.cases import fit, replicated, rows


def on_a_line(values):
    values = np.reshape(values, (len(values), -1))
    return replicated(np.arange(values.shape[1])[:, None], values)


def at_sites(data):
    return rows(np.unique(data.coords, axis=0))


def table(kind, values, tail_quantile=0.95):
    model, data = MarginalModel(kind, tail_quantile), on_a_line(values)
    panel = SitePanel.of(data)
    return model.levels(model.fit(panel), panel.timeline).of_sites(at_sites(data), seed=0)


def gev(shape, size, location=40, scale=12, seed=0):
    return stats.genextreme.rvs(
        -shape, location, scale, size, random_state=np.random.default_rng(seed)
    )


def test_the_gev_fit_matches_evd(reference):
    values = reference("max_stable")
    found, expected = table("gev", np.array(values["raw"], float)).iloc[0], values["gev_site_0"]
    for name in ("location", "scale", "shape"):
        assert found[name] == pytest.approx(expected[name], rel=1e-3)
    fitted = stats.genextreme(-found["shape"], found["location"], found["scale"])
    assert -2 * fitted.logpdf(np.array(values["raw"])[:, 0]).sum() <= expected["deviance"] + 1e-7
    assert found["return_level_50"] == pytest.approx(fitted.isf(1 / 50))


def test_the_gpd_fit_matches_evd(reference, request):
    expected = reference("r_pareto")["gpd"]
    if (values := expected.get("values")) is None:
        path = request.getfixturevalue("outside") / "irish_wind.csv.gz"
        values = pd.read_csv(path).query("station == 'VAL'")["wind"]
    found = table("gpd", np.array(values)).iloc[0]
    for name in ("threshold", "scale", "shape"):
        assert found[name] == pytest.approx(expected[name], rel=1e-3)


def test_a_heavy_tail_has_a_positive_shape_and_the_test_of_fit_tells_good_from_bad():
    rng = np.random.default_rng(0)
    good = stats.genextreme.rvs(-0.3, 1e6, 1e3, size=(200, 100), random_state=rng)
    found = table("gev", np.c_[good, rng.normal(10 * (np.arange(200) % 2))])
    assert found["shape"][:100].mean() == pytest.approx(0.3, abs=0.02)
    assert found["shape_se"][:100].mean() == pytest.approx(found["shape"][:100].std(), rel=0.25)
    assert 0.4 < found["p_value"][:100].mean() < 0.6
    assert found["p_value"][100] < 0.01


@pytest.mark.parametrize("kind", ["gev", "gpd"])
def test_quantiles_undo_the_standardisation(kind):
    values = np.random.default_rng(1).gumbel(size=(300, 3))
    data = on_a_line(values)
    margins = MarginalModel(kind, tail_quantile=0.8).fit(SitePanel.of(data))
    found = margins.quantile(margins.at(at_sites(data)), margins.survival())
    np.testing.assert_allclose(found, values, atol=1e-6)


@pytest.mark.parametrize("kind", ["gev", "gpd"])
def test_the_sd_of_a_level_is_its_spread_over_records(kind):
    found = table(kind, gev(0.1, (400, 300)), tail_quantile=0.7)
    level, truth = found["return_level_100"], stats.genextreme.isf(0.01, -0.1, 40, 12)
    assert level.mean() == pytest.approx(truth, rel=0.02)
    assert found["return_level_100_sd"].mean() == pytest.approx(level.std(), rel=0.15)
    covered = (found["return_level_100_lower"] < truth) & (truth < found["return_level_100_upper"])
    assert 0.91 < covered.mean() < 0.98


@pytest.mark.parametrize("reduced", [-1.0, 0.0, 0.4, 4.6, 9.0])
def test_limits_are_the_extreme_levels_among_likely_parameters(reduced):
    rng = np.random.default_rng(0)
    estimates = np.array([np.zeros(30), np.zeros(30), np.linspace(-0.4, 0.5, 30)])
    roots = rng.normal(size=(30, 3, 3)) * np.c_[[0.5, 0.1, 0.06]]
    limit = partial(level_limit, SiteParameters(*estimates), roots @ roots.mT, np.full(30, reduced))
    deviates = rng.normal(size=(3, 20_000))
    deviates *= 2 / np.linalg.norm(deviates, axis=0)
    likely = SiteParameters(*(estimates[:, None] + np.einsum("nij,jk->ikn", roots, deviates)))
    levels = likely.unreduced(np.array(reduced))
    missed = [limit(-2) - levels.min(axis=0), limit(2) - levels.max(axis=0)]
    assert np.max(np.abs(missed) / np.ptp(levels, axis=0)) < 0.005


def test_short_records_borrow_their_shape_and_give_no_absurd_level():
    found = table("gev", gev(0.1, (12, 200)).round())
    assert found["shape_borrowed"].all()
    assert found["return_level_100"].between(50, 220).all()
    assert found["return_level_100"].median() == pytest.approx(110, rel=0.1)


def test_a_shape_at_its_bound_is_borrowed_and_regular_sites_keep_their_estimates():
    regular = gev(0.0, (60, 8))
    capped = np.minimum(gev(0.0, 60, seed=1), 45)
    alone, found = table("gev", regular), table("gev", np.c_[regular, capped])
    assert found["shape_borrowed"].tolist() == [False] * 8 + [True]
    assert found["shape"][8] > -0.6
    np.testing.assert_allclose(found["shape"][:8], alone["shape"], atol=1e-6)
    own = -stats.genextreme.fit(regular[:, 0], 0.0, loc=40, scale=12)[0]
    assert found["shape"][0] == pytest.approx(own, abs=1e-3)


def test_zeros_are_censored():
    found = table("gev", gev(0.1, (80, 60), location=2, scale=8).clip(0))
    truth = stats.genextreme.isf(0.01, -0.1, 2, 8)
    assert found["zeros"].mean() > 20
    assert found["return_level_100"].median() == pytest.approx(truth, rel=0.07)
    assert found["return_level_100"].max() < 2.5 * truth
    assert 0.4 < found["p_value"].mean() < 0.6


@pytest.mark.parametrize("kind", ["gev", "gpd", "spatial_gev", "spatial_gpd"])
def test_rounding_fails_no_test_of_fit(kind):
    length = 1000 if "gpd" in kind else 200
    found = table(kind, gev(0.0, (length, 40), scale=1.5).round(), tail_quantile=0.85)
    assert (found["p_value"] < 0.05).sum() <= 6


def warnings_of(fitted):
    return " ".join(finding.text for finding in fitted.findings() if finding.doubtful)


def test_a_short_site_is_left_out_by_name():
    values = gev(0.1, (40, 5))
    values[4:, 2] = np.nan
    fitted = fit(on_a_line(values), type="max_stable", margins="gev")
    assert fitted.tables()["margins"]["shape"].isna().tolist() == [False, False, True, False, False]
    assert "1 site is left out of the margins" in warnings_of(fitted)
    assert "(x 2)" in warnings_of(fitted)


def test_failed_tests_of_fit_are_told_and_passed_ones_are_no_warning():
    good = gev(0.1, (100, 12))
    assert "test of fit" not in warnings_of(fit(on_a_line(good), type="max_stable", margins="gev"))
    good[::2, :5] += 100
    fitted = fit(on_a_line(good), type="max_stable", margins="gev")
    assert "of 12 sites fail the test of fit" in warnings_of(fitted)


def test_ties_share_their_rank():
    survival = rank_survival(np.array([[1.0], [5], [5], [np.nan], [9]]))
    np.testing.assert_allclose(survival[:, 0], [0.8, 0.5, 0.5, np.nan, 0.2])


def daily():
    days = pd.date_range("2000-01-01", "2005-12-31")
    frame = pd.DataFrame({"date": np.tile(days, 3), "x": np.repeat([0.0, 1, 2], len(days))})
    frame["z"] = np.random.default_rng(0).normal(size=len(frame))
    frame = frame[(frame["x"] > 0) | ~frame["date"].between("2002-01-05", "2002-02-10")]
    dates = frame["date"].dt
    months = (12 * dates.year + dates.month - 1).to_numpy()
    return frame, rows(
        frame[["x"]], frame["z"], time=frame["date"].to_numpy().astype(float), months=months
    )


def test_winter_minima_run_over_new_year_and_skip_incomplete_seasons():
    frame, data = daily()
    keys = {"type": "max_stable", "block": "year", "season": [12, 1, 2], "minima": True}
    blocks = MODELS.build(keys).prepare(data)
    winters = frame[frame["date"].dt.month.isin([12, 1, 2])]
    groups = winters.groupby(["x", (winters["date"] + pd.DateOffset(months=1)).dt.year])["z"]
    assert sorted(blocks.values[:, 0]) == sorted(groups.min()[groups.size() >= 73])
    assert blocks.encoding.replicates == ["2001", "2002", "2003", "2004", "2005"]
    assert len(blocks) == 14


@pytest.mark.parametrize(
    ("season", "first"),
    [
        *(([*range(first, 13), *range(1, first)], first) for first in (1, 2, 10, 12)),
        ([10, 11, 2, 3], 10),
        ([10, 12, 1], 10),
        ([1, 2, 12], 12),
        ([8, 6, 7], 1),
        ([3, 4, 10], 1),
    ],
)
def test_a_season_can_start_in_any_month(season, first):
    frame, data = daily()
    keys = {"type": "max_stable", "block": "year", "season": season, "completeness": 0}
    blocks = MODELS.build(keys).prepare(data)
    frame = frame[frame["date"].dt.month.isin(season)]
    dates = frame["date"].dt
    year_of_end = dates.year + ((dates.month >= first) & (first > 1))
    assert sorted(blocks.values[:, 0]) == sorted(frame.groupby(["x", year_of_end])["z"].max())
    assert blocks.encoding.replicates == [str(year) for year in year_of_end.unique()]


def test_a_block_is_judged_against_what_the_network_observes():
    frame, data = daily()
    sparse = (frame["x"] == 1) & (frame["date"].dt.day_of_year > 10)
    blocks = MODELS.build({"type": "max_stable", "block": "year"}).prepare(data.take(~sparse))
    assert set(blocks.coords[:, 0]) == {0, 2}


def test_monthly_maxima():
    frame, data = daily()
    blocks = MODELS.build({"type": "max_stable", "block": "month", "completeness": 0}).prepare(data)
    expected = frame.groupby(["x", frame["date"].dt.to_period("M")])["z"].max()
    assert sorted(blocks.values[:, 0]) == sorted(expected)
    assert len(blocks.encoding.replicates) == 72


def test_minima_are_the_maxima_of_the_negated_data():
    rng = np.random.default_rng(0)
    data = replicated(rng.random((4, 2)), rng.gumbel(size=(60, 1)) + rng.gumbel(size=(60, 4)))
    keys = {"type": "max_stable", "margins": "gev"}
    high, low = fit(data, **keys), fit(replace(data, values=-data.values), minima=True, **keys)
    assert low.details["objective"] == high.details["objective"]
    levels = [fitted.tables()["margins"]["return_level_10"] for fitted in (high, low)]
    np.testing.assert_allclose(levels[0], -levels[1])


@pytest.mark.parametrize(
    ("replicates", "keys", "message"),
    [
        (1, {}, "1 replicate"),
        (30, {"type": "r_pareto"}, "too few exceedances"),
        (30, {"margins": "none"}, "must be positive"),
        (30, {"margins": "gpd"}, "every site has too few"),
        (30, {"margins": "spatial_gpd"}, "30 values or exceedances in all"),
        (30, {"margins": "spatial_gev", "scale": ["elev"]}, "'elev' is not in data.covariates"),
        (30, {"margins": "gev", "return_years": [50]}, "needs dates"),
        (300, {"type": "r_pareto", "decluster": 2}, "needs a series"),
        (30, {"block": "year"}, "needs dates"),
        (30, {"type": "r_pareto", "risk": "site", "site": 9}, "below 5"),
    ],
)
def test_refusals(replicates, keys, message):
    rng = np.random.default_rng(0)
    data = replicated(rng.random((5, 2)), rng.normal(size=(replicates, 5)))
    with pytest.raises(InputError, match=message):
        fit(data, **{"type": "max_stable"} | keys)

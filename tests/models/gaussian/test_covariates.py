"""Trends in covariates, on simulations whose truth is known."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.ensemble import ExtraTreesRegressor

from deepspat_cli import MODELS, InputError
from deepspat_cli.models.extrapolation import CovariateRanges
from deepspat_cli.models.gaussian.covariates import learning, likeness, relevance, storage
from deepspat_cli.models.gaussian.mean import forest
from deepspat_cli.models.gaussian.mean.ranks import Ranks
from deepspat_cli.models.gaussian.mean.surface import Surface
from deepspat_cli.warp.options import Warp
from tests import cases

LEAN = cases.PLAIN | {"covariance": "exponential"}
TRAINING = 200


def with_covariates(sites, values, columns, levels=None, **others):
    data = cases.rows(sites, values, np.column_stack(list(columns.values())), **others)
    keys = {"covariates": list(columns), "levels": levels or {}}
    return replace(data, encoding=data.encoding.model_copy(update=keys))


def hump(values):
    return 3 * np.exp(-(values**2))


def simulated(effect=hump, size=700, seed=0):
    """`twin` follows `slope` loosely, and `soil` is a category."""
    rng = np.random.default_rng(seed)
    sites = rng.random((size, 2))
    field = np.linalg.cholesky(cases.covariance(sites, sites, 0.3, 0.2)) @ rng.normal(size=size)
    names = ["height", "slope", "useless"]
    columns = dict(zip(names, rng.normal(size=(3, size)), strict=True))
    columns["twin"] = columns["slope"] + 0.4 * rng.normal(size=size)
    columns["soil"] = np.eye(3)[rng.integers(3, size=size), 1:]
    values = effect(columns["height"]) + 0.5 * (columns["slope"] + columns["twin"])
    values += columns["soil"] @ [1.0, -1.0] + field + 0.3 * rng.normal(size=size)
    return with_covariates(sites, values, columns, {"soil": ["clay", "loam", "sand"]})


@cache
def fitted(trend):
    data = simulated()
    model = cases.fit(data.take(slice(TRAINING)), trend=trend, mixture="auto", **LEAN)
    return model, data.take(slice(TRAINING, None))


@cache
def tables():
    return fitted("auto")[0].covariate_tables()


def rmspe(model, rows):
    return np.sqrt(np.mean((model.predict(rows)["mean"] - rows.values) ** 2))


@pytest.mark.parametrize(("trend", "share"), [("auto", 0.65), ("forest", 0.85)])
def test_a_hump_is_predicted_better_than_by_a_line_and_with_honest_intervals(trend, share):
    model, rows = fitted(trend)
    assert rmspe(model, rows) < share * rmspe(fitted("linear")[0], rows)
    assert 0.91 < model.assess(rows).scores["coverage_95"].item() < 0.985


def test_effects_follow_the_truth():
    effects = tables()["effects"].set_index("covariate")
    curve, soil = effects.loc["height"], effects.loc["soil"].set_index("level")["mean"]
    assert np.corrcoef(curve["mean"], hump(curve["value"]))[0, 1] > 0.97
    heights = fitted("auto")[0].data.covariates[:, 0]
    truth = hump(curve["value"]) - hump(heights).mean()
    truth += np.mean(curve["mean"] - truth)
    assert truth.between(curve["lower"], curve["upper"]).mean() > 0.85
    assert (curve["upper"] - curve["lower"]).median() < 0.8
    assert (soil - soil["clay"]).to_numpy() == pytest.approx([0, 1, -1], abs=0.25)


def test_a_useless_covariate_has_no_importance():
    importance = tables()["importance"].set_index("covariate")["importance"]
    assert importance.idxmax() == "height"
    assert abs(importance["useless"]) < 0.05 * importance["height"]


def test_the_effect_of_a_line_is_its_slope_with_its_standard_error():
    model = fitted("unshrunk")[0]
    curve = model.covariate_tables()["effects"].query("covariate == 'slope'")
    slope = model.parameters().set_index("name").loc["beta.slope"]
    ends = curve.iloc[[0, -1]]
    run = np.ptp(ends["value"])
    assert np.ptp(ends["mean"]) / run == pytest.approx(slope["estimate"])
    assert np.sum(ends["upper"] - ends["mean"]) / run == pytest.approx(
        1.96 * slope["std_error"], 1e-3
    )


def test_importance_is_near_the_loss_from_a_real_fit_without_the_covariate():
    model = fitted("unshrunk")[0]
    importance = model.covariate_tables()["importance"].set_index("covariate")["importance"]
    keys = {"covariates": model.encoding.covariates[:-1], "levels": {}}
    data = replace(model.data, covariates=model.data.covariates[:, :-2])
    without = cases.fit(replace(data, encoding=data.encoding.model_copy(update=keys)), **LEAN)
    with_it, lacking = (each.tables()["left_out"]["crps"].mean() for each in (model, without))
    assert importance["soil"] == pytest.approx(lacking - with_it, rel=0.2)


def test_an_unseen_combination_is_marked_and_a_useless_covariate_hardly_counts():
    model, rows = fitted("auto")
    inside = rows.take((rows.coords > 0.1).all(axis=1) & (rows.coords < 0.9).all(axis=1))
    assert model.predict(inside)["extrapolated"].mean() < 0.03
    apart = inside.with_covariate("slope", np.array([2.2])).with_covariate("twin", np.array([-2.2]))
    assert model.predict(apart)["extrapolated"].all()
    assert "combine as they do at no fitted row" in next(model.covariate_ranges.doubts(apart))
    odd = inside.with_covariate("useless", np.array([2.2]))
    assert model.predict(odd)["extrapolated"].mean() < 0.05


@pytest.mark.parametrize("trend", ["auto", "forest"])
def test_a_stored_trend_predicts_the_same(trend):
    model, rows = fitted(trend)
    arrays, options = model.arrays(), model.leader.solver.options
    again = options.restore(model.encoding, Warp(**cases.FLAT), arrays, model.details)
    np.testing.assert_allclose(again.predict(rows)["mean"], model.predict(rows)["mean"])
    assert storage.restored(arrays).forest


def test_a_surface_and_what_it_lacks_are_the_whole_matern():
    data = simulated(size=400)
    ranks, scales = Ranks.of(data.take(slice(100))), np.full(7, 0.7)
    surface = Surface.of(data.take(slice(100)), ranks, scales, np.random.default_rng(0))
    points = ranks(data) * scales
    about_the_mean = np.eye(400) - (np.arange(400) < 100) / 100
    whole = np.diag(about_the_mean @ cases.matern(cdist(points, points), 1.5) @ about_the_mean.T)
    lacking = whole / surface.variances.sum() - surface.at(data) ** 2 @ surface.shares
    expected = (lacking - lacking[:100].mean()).clip(0)
    np.testing.assert_allclose(surface.unexplained(data), expected, atol=1e-9)


def test_the_sd_grows_beyond_the_range_of_a_curved_effect():
    model, rows = fitted("auto")
    near, far = (model.predict(rows.with_covariate("height", np.array([h]))) for h in (0.0, 6.0))
    assert far["sd"].mean() > 2.5 * near["sd"].mean()


def test_a_line_gets_no_surface():
    learnt = learning.learnt("auto", simulated(lambda height: height, TRAINING), seed=0)
    assert learnt.surface is None
    assert learnt.shares[:4].argmin() == 2


@pytest.mark.parametrize("trend", ["linear", "smooth", "forest"])
def test_left_out_rows_are_not_predicted_from_more_noise_than_there_are_rows(trend):
    rng = np.random.default_rng(3)
    columns = {f"c{number}": rng.normal(size=360) for number in range(80)}
    data = with_covariates(rng.random((360, 2)), rng.normal(size=360), columns)
    model = cases.fit(data.take(slice(60)), trend=trend, **LEAN)
    for name in ("error", "error_of_trend"):
        assert (
            np.sqrt(np.mean(model.tables()["left_out"][name] ** 2)) > 0.9 * model.data.values.std()
        )
    assert rmspe(model, data.take(slice(60, None))) < 1.1 * data.values[60:].std()


def test_the_line_alone_does_not_depend_on_the_rest_of_the_trend():
    errors = [
        fitted(trend)[0].tables()["left_out"]["error_of_trend"] for trend in ("linear", "forest")
    ]
    np.testing.assert_allclose(*errors)


def test_covariates_of_stations_are_judged_without_the_whole_station():
    rng = np.random.default_rng(0)
    station = np.tile(np.arange(24), 12)
    columns = {f"c{number}": rng.normal(size=24)[station] for number in range(8)}
    values = rng.normal(size=24)[station] + 0.3 * rng.normal(size=len(station))
    time = np.repeat(np.arange(12.0), 24)
    data = with_covariates(rng.random((24, 2))[station], values, columns, time=time)
    model = cases.fit(data, site_effect="fitted", **LEAN)
    design, errors = np.c_[np.ones(len(data)), data.covariates], np.empty(len(data))
    for left in station == np.arange(24)[:, None]:
        errors[left] = (
            design[left] @ np.linalg.lstsq(design[~left], values[~left])[0] - values[left]
        )
    np.testing.assert_allclose(model.tables()["left_out"]["error_of_trend"], errors, atol=1e-8)
    importance = model.covariate_tables()["importance"]
    assert (importance["importance"] < 2 * importance["importance_sd"]).all()


def test_a_response_at_a_single_site_gets_only_a_line():
    data = simulated(size=40)
    rare = np.where(np.arange(40) < 8, data.values[:, 0] ** 2, np.nan)
    data = replace(
        data,
        encoding=data.encoding.model_copy(update={"responses": ["z", "rare"]}),
        coords=np.where(np.isfinite(rare)[:, None], 0.5, data.coords),
        values=np.c_[data.values, rare],
    )
    assert len(learning.learnt("auto", data, seed=0).forest.trees) == 1


def test_a_level_that_no_fitted_row_has_is_extrapolated():
    data = simulated(size=60)
    is_sand = data.covariates[:, -1] == 1
    ranges = CovariateRanges(data.take(~is_sand))
    assert ranges.outside(data)[is_sand].all()
    assert not ranges.outside(data)[~is_sand].any()


def test_left_out_rows_are_those_of_universal_kriging():
    """With its parameters held, and so few rows that every other is a neighbour."""
    data = simulated(size=25)
    held = {"variance": 0.5, "range": 0.2, "nugget": 0.5}
    left_out = cases.fit(data, fixed=held, **LEAN).tables()["left_out"]
    design = np.c_[np.ones(25), data.covariates]
    sigma = cases.covariance(data.coords, data.coords, 0.5, 0.2) + 0.5 * np.eye(25)
    bordered = np.linalg.inv(np.block([[sigma, design], [design.T, np.zeros((7, 7))]]))[:25, :25]
    errors = bordered @ data.values[:, 0] / bordered.diagonal()
    is_mild = bordered.diagonal() > 0.31 * np.linalg.inv(sigma).diagonal()
    np.testing.assert_allclose(-left_out["error"][is_mild], errors[is_mild], atol=1e-5)
    hat = design @ np.linalg.pinv(design)
    of_line = (data.values[:, 0] - hat @ data.values[:, 0]) / (1 - hat.diagonal())
    np.testing.assert_allclose(-left_out["error_of_trend"], of_line)


def test_no_value_reaches_the_forest_of_its_own_site(monkeypatch):
    monkeypatch.setattr(forest, "LEAF_SIZES", [2])
    rng = np.random.default_rng(0)
    places, inputs = np.tile(rng.random((30, 2)), (3, 1)), rng.normal(size=(90, 3))
    values, is_at_the_site = rng.normal(size=90), np.arange(90) % 30 == 0
    before, after = (
        forest.Trees.grown(inputs, each, places, np.random.default_rng(0)).predict(inputs, places)
        for each in (values, values + 100 * is_at_the_site)
    )
    np.testing.assert_array_equal(before[is_at_the_site], after[is_at_the_site])
    assert np.abs(after - before).max() > 1


def test_stored_trees_predict_as_scikit_learn_does():
    rng = np.random.default_rng(0)
    inputs, new = rng.normal(size=(2, 5000, 4))
    peer = ExtraTreesRegressor(forest.GROVES, max_depth=8).fit(inputs, inputs.prod(axis=1))
    none = np.zeros((1, forest.GROVES))
    trees = forest.Trees.of([each.tree_ for each in peer.estimators_], np.zeros((1, 2)), none)
    np.testing.assert_allclose(trees.predict(new, new[:, :2]), peer.predict(new), atol=1e-12)


def test_the_gradient_of_the_small_process_is_that_of_finite_differences():
    rng = np.random.default_rng(0)
    columns, owner = rng.normal(size=(20, 4)), np.array([0, 1, 1, 2])
    distances = [cdist(points, points) for points in rng.random((2, 20, 2))]
    summands = [relevance.Alike(np.eye(20)), relevance.Exponential(distances)]
    summands += [relevance.Straight(columns, owner), relevance.Curved(columns, owner)]
    point, values = rng.normal(size=11), rng.normal(size=20)

    def at(logs):
        return relevance.evaluated(summands, np.split(logs, [1, 4, 7]), values)

    slopes = [
        (at(point + move)[0].loss - at(point - move)[0].loss) / 2e-6 for move in 1e-6 * np.eye(11)
    ]
    np.testing.assert_allclose(at(point)[1], slopes, rtol=1e-5, atol=1e-7)


def test_counts_have_their_hump_on_the_scale_of_the_data():
    data = simulated(size=TRAINING)
    height = data.covariates[:, 0]
    counts = np.random.default_rng(0).poisson(np.exp(0.7 * hump(height)))
    model = cases.fit(
        replace(data, values=1.0 * counts[:, None]), family="poisson", trend="auto", **LEAN
    )
    curve = model.covariate_tables()["effects"].query("covariate == 'height'")
    np.testing.assert_allclose(
        curve["mean"], np.exp(0.7 * hump(curve["value"])), atol=0.6, rtol=0.2
    )
    assert (curve["lower"] > 0).all()


def test_a_network_finds_a_hump_in_the_weather():
    rng = np.random.default_rng(0)
    sites, weather = np.tile(rng.random((24, 2)), (15, 1)), rng.normal(size=360)
    values = hump(weather) + np.tile(rng.normal(size=24), 15) + 0.4 * rng.normal(size=360)
    data = with_covariates(sites, values, {"wind": weather}, time=np.repeat(np.arange(15.0), 24))
    model = cases.fit(data, trend="auto", components=["lasting", "field"], **LEAN)
    curve = model.covariate_tables()["effects"]
    assert model.details["solver"] == "network"
    assert np.corrcoef(curve["mean"], hump(curve["value"]))[0, 1] > 0.97


def test_covariates_that_sum_to_a_whole_are_too_alike():
    sand, silt, other = np.random.default_rng(0).normal(size=(3, 100))
    columns = {"sand": sand, "silt": silt, "clay": 100 - sand - silt, "other": other}
    alike = likeness.partners(with_covariates(np.zeros((100, 2)), other, columns))
    assert {name: set(others) for name, others in alike.items()} == {
        "sand": {"silt", "clay"},
        "silt": {"sand", "clay"},
        "clay": {"sand", "silt"},
    }
    assert likeness.sentence(alike).count("'sand'") == 1


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (lambda values: np.full(values.shape, 7.0), "'useless' is constant, at 7,"),
        (lambda values: 32 + 1.8 * values, "'useless' is a copy of the response 'z'"),
    ],
)
def test_a_covariate_that_can_tell_nothing_or_everything_is_refused(column, message):
    data = simulated(size=40)
    with pytest.raises(InputError, match=message):
        MODELS.build({}).plan(data.with_covariate("useless", column(data.values)), Warp())


def test_the_levels_of_years_are_not_drawn_together():
    rng, year = np.random.default_rng(0), np.arange(120) % 6
    columns, levels = {"t": np.eye(6)[year, 1:]}, {"t": list("012345")}
    data = with_covariates(
        rng.random((120, 2)), rng.normal(size=120), columns, levels, time=1.0 * year
    )
    held = {"variance": 0.1, "range": 0.1, "time_range": 1.0, "nugget": 0.9}
    shrunk, free = (
        cases.estimates(cases.fit(data, trend=trend, fixed=held, **LEAN)).filter(like="beta.t.")
        for trend in ("linear", "unshrunk")
    )
    np.testing.assert_allclose(shrunk, free, atol=0.03)

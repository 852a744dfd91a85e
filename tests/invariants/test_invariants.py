"""What must hold of every model: a new one in a registry is checked unasked."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import shapely

import deepspat_cli
from deepspat_cli import MODELS
from tests.invariants import settings
from tests.workflows.test_areas import polygons

LEVELS = [0.01, 0.2, 0.5, 0.8, 0.99]
DRAWS = 3000
LIMITS = ["mean", "sd", "lower", "upper"]


def written(frame, path):
    frame.to_parquet(path, index=False)
    return path


def refitted_otherwise(setting, rows, targets, folder):
    """Predictions from the rows in another order and in other units, on two threads."""
    shuffled = settings.in_other_units(rows, setting).sample(frac=1, random_state=0)
    spec = setting.spec(written(shuffled, folder / "other.parquet"), 2, setting.units["z"])
    at = written(settings.in_other_units(targets, setting), folder / "other_at.parquet")
    return deepspat_cli.predict(deepspat_cli.fit(spec, folder / "other"), at=at)


def check_same_in_any_order_unit_and_threads(case):
    other = refitted_otherwise(case.setting, case.rows, case.targets, case.folder)
    change = other[LIMITS] / case.setting.units["z"] - case.predicted[LIMITS]
    assert (change.abs().max(axis=1) < 0.02 * case.predicted["sd_obs"]).all()


def check_quantiles_in_order_and_in_support(case):
    low, high = case.setting.support
    if family := case.setting.family:
        low, high = family.least, family.greatest(case.targets["n"].to_numpy(float))[0]
    names = ["q_0.01", "lower", "q_0.2", "q_0.5", "q_0.8", "upper", "q_0.99"]
    ordered = case.predicted[names].to_numpy()
    assert (np.diff(ordered) >= 0).all()
    assert low <= ordered.min()
    assert ordered.max() <= high
    assert case.predicted["mean"].between(ordered[:, 0], ordered[:, -1].clip(1)).all()


def check_quantiles_and_exceedances_against_draws(case):
    first = case.predicted[case.predicted["response"] == "z"]
    draws = case.draws["z"].to_numpy().reshape(DRAWS, -1)
    for level in LEVELS:
        quantile, error = first[f"q_{level}"].to_numpy(), 4.5 * np.sqrt(level * (1 - level) / DRAWS)
        assert (np.mean(draws < quantile, axis=0) < level + error).all()
        assert (np.mean(draws <= quantile, axis=0) > level - error).all()
    chance = first[f"p_above_{case.threshold:.15g}"]
    np.testing.assert_allclose(np.mean(draws > case.threshold, axis=0), chance, atol=0.04)


def check_areas_against_draws(case):
    box = shapely.box(
        *case.targets[["x", "y"]].min() - 0.03, *case.targets[["x", "y"]].max() + 0.03
    )
    path = polygons(case.folder / "box.geojson", box)
    area = deepspat_cli.predict(case.run, at=case.at, areas=path).iloc[0]
    weights = np.cos(np.radians(case.targets["y"] * (case.setting.domain == "sphere")))
    effort = settings.EFFORT if case.setting.family and case.setting.family.effort else 1
    truths = case.draws["z_truth"].to_numpy().reshape(DRAWS, -1) / effort
    means = np.average(truths, axis=1, weights=weights)
    assert area["mean"] == pytest.approx(means.mean(), abs=0.08 * means.std())
    assert area["sd"] == pytest.approx(means.std(), rel=0.1)
    assert np.mean(means < area["lower"]) == pytest.approx(0.025, abs=0.012)
    assert np.mean(means > area["upper"]) == pytest.approx(0.025, abs=0.012)


def check_given_against_a_refit_that_holds_the_parameters(case):
    """Without the parts that a refit would choose anew, or cannot hold."""
    plain = {"mixture": "none", "uncertainty": "plug_in", "site_effect": "none"}
    if not case.setting.family:
        is_log = case.setting.model.get("transform") == "log"
        plain |= {"transform": "log" if is_log else "none"}
    setting = replace(case.setting, is_whole=False)
    run = deepspat_cli.fit(setting.spec(case.path, **plain), case.folder / "plain")
    estimates = run.table("parameters").set_index("name")["estimate"]
    held = estimates[~estimates.index.str.match("beta|transform|correlation")].to_dict()
    both = written(pd.concat([case.rows, case.further]), case.folder / "both.parquet")
    refit = deepspat_cli.fit(setting.spec(both, **plain, fixed=held), case.folder / "held")
    given = written(case.further, case.folder / "given.parquet")
    ours, theirs = (
        deepspat_cli.predict(run, at=case.at, given=given),
        deepspat_cli.predict(refit, at=case.at),
    )
    change = (ours[["mean", "sd"]] - theirs[["mean", "sd"]]).abs().max(axis=1)
    assert (change < 0.05 * theirs["sd"]).all()


@pytest.mark.parametrize("setting", settings.NORMAL + settings.OF_FAMILIES, ids=lambda s: s.name)
def test_a_model_of_a_field(setting, tmp_path):
    rows, further, targets = settings.field_data(setting)
    path, at = written(rows, tmp_path / "rows.parquet"), written(targets, tmp_path / "at.parquet")
    run, threshold = deepspat_cli.fit(setting.spec(path), tmp_path / "run"), rows["z"].median()
    case = SimpleNamespace(
        setting=setting, folder=tmp_path, rows=rows, further=further, targets=targets, path=path,
        at=at, run=run, threshold=threshold,
        predicted=deepspat_cli.predict(run, at=at, quantiles=LEVELS, exceed=[threshold]),
        draws=deepspat_cli.simulate(run, at=at, n=DRAWS, conditional=True),
    )  # fmt: skip
    check_quantiles_in_order_and_in_support(case)
    check_quantiles_and_exceedances_against_draws(case)
    check_areas_against_draws(case)
    check_same_in_any_order_unit_and_threads(case)
    check_given_against_a_refit_that_holds_the_parameters(case)


@pytest.mark.parametrize("setting", settings.OF_EXTREMES, ids=lambda s: s.name)
def test_a_model_of_extremes(setting, tmp_path):
    rows, targets = settings.extreme_data(setting)
    run = deepspat_cli.fit(setting.spec(written(rows, tmp_path / "rows.parquet")), tmp_path / "run")
    predicted = deepspat_cli.predict(run, at=written(targets, tmp_path / "at.parquet"))
    levels = predicted.filter(regex=r"^return_level_\d+$")
    lower, upper = (predicted[levels.columns + end].to_numpy() for end in ("_lower", "_upper"))
    assert (np.diff([lower, levels, upper], axis=0) > 0).all()
    assert (np.diff([lower, levels, upper], axis=2) > 0).all()

    other = refitted_otherwise(setting, rows, targets, tmp_path)
    for end in ("", "_lower", "_upper"):
        names = levels.columns + end
        np.testing.assert_allclose(other[names] / setting.units["z"], predicted[names], rtol=2e-3)
    ranges = [
        each.table("parameters").set_index("name")["estimate"]["range"]
        for each in (run, deepspat_cli.Run(tmp_path / "other"))
    ]
    assert ranges[1] / setting.units["x"] == pytest.approx(ranges[0], rel=0.01)


def test_no_registered_model_is_left_out():
    every = settings.NORMAL + settings.OF_EXTREMES
    assert {setting.model.get("type", "gaussian") for setting in every} == set(MODELS.classes)

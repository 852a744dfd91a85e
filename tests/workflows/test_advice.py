"""A verdict's advice, when it is followed to the letter, does what it says and no more."""

import re

import numpy as np
import pandas as pd
import pytest
import yaml

import deepspat_cli
from deepspat_cli.jobs import verdict
from deepspat_cli.models.gaussian.options import GaussianOptions
from tests.cases import FLAT, PLAIN
from tests.workflows.test_verdict import NAMED, field, said


@pytest.fixture
def written(tmp_path):
    def written(frame, data=None, **sections):
        frame.to_csv(tmp_path / "data.csv", index=False)
        roles = {"path": "data.csv", "coords": ["x", "y"], "response": "z"} | (data or {})
        (path := tmp_path / "spec.yaml").write_text(yaml.safe_dump({"data": roles} | sections))
        return path

    return written


def fit(path, *overrides):
    return deepspat_cli.fit(path, path.with_name("run"), overrides=overrides, force=True)


def settings_in(advice):
    return [f"{key}={value}" for key, value in re.findall(r"`(\w+\.\w+): ([^`]+)`", advice)]


def parts_of(path, *overrides):
    spec = deepspat_cli.check(deepspat_cli.load_spec(path, overrides)).spec
    return {key: getattr(spec.model, key) for key in (*GaussianOptions.default_parts(), "scales")}


def stations(days=4):
    sites, rng = field(30), np.random.default_rng(0)
    frame = pd.concat([sites.assign(day=day) for day in range(days)])
    return frame.assign(
        z=frame["z"] + rng.normal(0, 0.1, len(frame)), w=rng.normal(size=len(frame))
    )


def test_to_drop_a_harmful_warp_drops_all_of_it_and_nothing_else(written):
    path = written(stations(), {"time": "day", "response": ["z", "w"]})
    job, ones = deepspat_cli.check(path), np.linspace(1, 2, 120)
    left_out = stations().assign(
        response="z", left_out="rows", error=ones, crps=ones, error_of_trend=2 * ones,
        error_of_stationary=0.8 * ones, crps_of_stationary=0.8 * ones, covered=True, pit=ones - 1,
    )  # fmt: skip
    findings = verdict.of_predictions({"left_out": left_out}, job.data, job.spec, is_coarse=False)
    (advice,) = (job.with_side_effects(each).text for each in findings if each.doubtful)
    assert advice.startswith("z: The warp did harm")
    assert parts_of(path, *settings_in(advice)) == parts_of(path) | {"noise": "constant"}
    unweighted = ["model.covariance=exponential", "model.transform=none", "model.site_effect=none"]
    run = fit(path, *settings_in(advice), *unweighted)
    assert not any(candidate["weights"] for candidate in run.record["candidates"])


def test_to_hold_a_parameter_at_its_bound_keeps_the_default_model(written):
    frame = field(60).assign(z=lambda rows: np.sin(9 * rows["x"]) * np.cos(9 * rows["y"]))
    path = written(frame, model=PLAIN, warp={"space": [{"type": "lft"}]})
    fewer = ["model.scales=1", "model.noise=constant", "model.transform=none"]
    findings = fit(path, *fewer).verdict()
    (advice,) = (each.text for each in findings if each.text.startswith("`smoothness`"))
    advised = ["model.fixed={smoothness: 2.5}", *settings_in(advice)]
    assert parts_of(path, *advised) == parts_of(path)
    assert "`smoothness`" not in said(fit(path, *advised, *fewer), doubtful=True)


def test_a_spec_that_left_the_defaults_already_is_not_told_to_keep_them(written):
    frame = field(noise=0.01).assign(z=lambda rows: 0.01 * rows["z"] + 5 * rows["x"])
    advice = said(fit(path := written(frame, model=NAMED, warp=FLAT)), doubtful=True)
    assert "hold the range in model.fixed" in advice
    assert "model.defaults" not in advice
    assert "`range`" not in said(fit(path, "model.fixed={range: 1}"), doubtful=True)


def test_a_field_that_stands_still_is_given_a_site_effect(written):
    path = written(stations(), {"time": "day"}, model=NAMED, warp=FLAT)
    advice = said(fit(path), doubtful=True)
    assert "hardly changes in time" in advice
    after = fit(path, *settings_in(advice))
    assert "site_variance" in set(after.table("parameters")["name"])
    assert "model.site_effect" not in said(after, doubtful=True)


def test_places_that_are_never_revisited_are_not_given_a_site_effect(written):
    frame = field(noise=0.01).assign(day=lambda rows: np.arange(len(rows)) % 4)
    advice = said(fit(written(frame, {"time": "day"}, model=NAMED, warp=FLAT)), doubtful=True)
    assert "hardly changes in time" in advice
    assert "site_effect" not in advice


def test_a_coarse_basis_is_not_taken_for_a_harmful_warp_and_neighbours_cure_it(written):
    model, warp = (
        NAMED | {"solver": "frk", "basis": 9},
        {"space": [{"type": "rbf"}], "shrinkage": 1},
    )
    path = written(field(200, scale=0.1), model=model, warp=warp, validation={"fraction": 0.4})
    before = fit(path)
    advice, crps = said(before, doubtful=True), before.table("scores")["crps"][0]
    assert "The basis may be too coarse" in advice
    assert "did harm" not in advice
    after = fit(path, *settings_in(advice))
    assert after.table("scores")["crps"][0] < 0.9 * crps
    assert "too coarse" not in said(after, doubtful=True)


def test_light_tails_are_sent_to_the_normal_law(written):
    frame = field(120, noise=0).assign(z=lambda rows: rows["z"] + np.resize([-1, 1], 120))
    path = written(frame, model=NAMED | {"family": "student_t"}, warp=FLAT)
    assert "Remove model.family" in said(fit(path), doubtful=True)
    assert "model.family" not in said(fit(path, "model.family=null"), doubtful=True)


def test_more_steps_let_a_fit_converge(written):
    path = written(field(60), model=NAMED, warp=FLAT, training={"max_steps": 1})
    assert "raise training.max_steps from 1" in said(fit(path), doubtful=True)
    assert not said(fit(path, "training.max_steps=100"), doubtful=True)


def test_whole_places_are_held_out_as_advised(written):
    held_out = {"fraction": 0.4, "by": "rows"}
    path = written(stations(), {"replicate": "day"}, model=NAMED, warp=FLAT, validation=held_out)
    assert "set validation.by to sites" in said(fit(path), doubtful=True)
    assert "Whole sites were held out" in said(fit(path, "validation.by=sites"), doubtful=False)


def test_intervals_that_are_too_wide_are_not_praised(written):
    held = NAMED | {"fixed": {"variance": 30, "nugget": 1, "range": 0.3}}
    run = fit(path := written(field(), model=held, warp=FLAT))
    assert "The intervals are too wide" in said(run, doubtful=True)
    assert "The intervals hold" not in said(run, doubtful=False)
    assert "The intervals hold" in said(fit(path, "model.fixed={}"), doubtful=False)

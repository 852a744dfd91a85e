"""Copies of rows and wild values are named, and do not spoil the map."""

import numpy as np
import pandas as pd
import pytest

import deepspat_cli
from deepspat_cli import Spec
from tests.cases import FLAT, PLAIN
from tests.workflows.test_areas import fitted_run
from tests.workflows.test_verdict import field, said

MODEL = PLAIN | {"covariance": "matern"}
FRAME = field(90, noise=0.5).round(4)


def findings(folder, frame, **data):
    frame.to_csv(folder / "data.csv", index=False)
    roles = {"path": folder / "data.csv", "coords": ["x", "y"], "response": "z"} | data
    job = deepspat_cli.check(Spec(data=roles, warp=FLAT))
    return " ".join(f.text for f in job.of_screening), len(job.data)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    run = fitted_run(tmp_path_factory.mktemp("clean"), FRAME, MODEL)
    return deepspat_cli.predict(run, grid=[6, 6])


@pytest.mark.parametrize("copies", [3, 30, 90])
def test_repeated_rows_count_once(copies, clean, tmp_path):
    run = fitted_run(tmp_path, pd.concat([FRAME, FRAME[:copies]]), MODEL)
    pd.testing.assert_frame_equal(deepspat_cli.predict(run, grid=[6, 6]), clean)
    assert "rows 91, 92, 93" in said(run, doubtful=True)


@pytest.mark.parametrize(
    "copy",
    [
        FRAME.round({"x": 3, "y": 3}),
        FRAME.assign(z=FRAME["z"].astype("float32").astype(float)),
        FRAME.assign(height=1.0),
    ],
    ids=["rounded places", "single precision", "another covariate"],
)
def test_copies_need_not_be_exact(copy, tmp_path):
    frame = pd.concat([FRAME.assign(height=FRAME["x"]), copy[:30]]).fillna({"height": 0.5})
    assert findings(tmp_path, frame, covariates=["height"] * ("height" in copy))[1] == 90


@pytest.mark.parametrize("step", [1, 0.1])
def test_close_sites_may_share_a_rounded_value(step, tmp_path):
    frame = FRAME.assign(z=(2 * FRAME["z"] / step).round() * step)
    beside = frame[:2].assign(x=frame["x"] + 0.001)
    assert findings(tmp_path, pd.concat([frame, beside])) == ("", 92)


def test_many_close_sites_that_never_differ_are_copies(tmp_path):
    frame = FRAME.assign(z=(2 * FRAME["z"]).round())
    beside = frame[:30].assign(x=frame["x"] + 0.001)
    assert findings(tmp_path, pd.concat([frame, beside]))[1] == 90


@pytest.mark.parametrize("decimals", [1, 2, 3])
def test_a_copy_may_have_fewer_decimals(decimals, tmp_path):
    assert findings(tmp_path, pd.concat([FRAME, FRAME[:30].round({"z": decimals})]))[1] == 90


@pytest.mark.parametrize("noise", [0.3, 0.003])
def test_a_second_measurement_with_fewer_decimals_is_no_copy(noise, tmp_path):
    again = FRAME.assign(z=FRAME["z"] + np.random.default_rng(0).normal(0, noise, 90))
    assert findings(tmp_path, pd.concat([FRAME, again[:30].round({"z": 2})])) == ("", 120)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_zero_is_no_rounded_copy_of_a_small_value(sign, tmp_path):
    frame = FRAME.assign(z=sign * FRAME["z"].abs() / 1000)
    assert findings(tmp_path, pd.concat([frame, frame[:30].assign(z=0)]))[1] == 120


def test_subplots_that_all_agree_on_presence_are_no_copies(tmp_path):
    plots = FRAME.assign(z=(FRAME["z"] > FRAME["z"].median()) * 1)
    frame = pd.concat([plots.assign(x=plots["x"] + 0.0001 * n) for n in range(4)])
    assert findings(tmp_path, frame) == ("", 360)


def test_copies_are_found_among_the_subplots_of_a_plot(tmp_path):
    frame = pd.concat([FRAME.assign(x=FRAME["x"] + 0.0001 * n) for n in range(5)])
    frame["z"] += np.random.default_rng(0).normal(0, 0.5, len(frame))
    assert findings(tmp_path, pd.concat([frame, frame[:10]]))[1] == 450


def test_test_rows_that_were_fitted_are_named(tmp_path):
    FRAME[:70].to_csv(tmp_path / "train.csv")
    roles = {"path": tmp_path / "train.csv", "coords": ["x", "y"], "response": "z"}
    for first, expected in ((70, []), (68, ["In test.csv, rows 1, 2 have the same"])):
        FRAME[first:].to_csv(test := tmp_path / "test.csv")
        job = deepspat_cli.check(Spec(data=roles, validation={"test": test}))
        assert [finding.text[:36] for finding in job.findings()] == expected


@pytest.mark.parametrize("factor", [-1, 4])
def test_a_slip_in_a_seasonal_series_is_left_out(factor, tmp_path):
    months = [FRAME[:16].assign(t=t, z=FRAME["z"] + 12 - 10 * np.cos(t / 2)) for t in range(24)]
    frame = pd.concat(months, ignore_index=True)
    frame["z"] += np.random.default_rng(0).normal(0, 0.5, len(frame))
    assert findings(tmp_path, frame, time="t") == ("", 384)
    frame.loc[70, "z"] *= factor
    text, kept = findings(tmp_path, frame, time="t")
    assert "row 71 has a wild value" in text
    assert kept == 383


def test_a_remote_site_is_not_judged_by_far_neighbours(tmp_path):
    smooth = FRAME.assign(z=FRAME["x"] + 0.01 * FRAME["z"])
    remote = pd.DataFrame({"x": [2.8], "y": 0.5, "z": 2.8})
    assert findings(tmp_path, pd.concat([smooth, remote])) == ("", 91)


def test_a_second_population_is_named_unless_a_covariate_explains_it(tmp_path):
    frame = FRAME.assign(is_kelvin=(FRAME.index % 5 == 0) * 1)
    frame["z"] += 273.15 * frame["is_kelvin"]
    assert "rows 1, 6, 11, 16, 21 and 13 more" in findings(tmp_path, frame)[0]
    assert findings(tmp_path, frame, covariates=["is_kelvin"]) == ("", 90)


def test_a_limit_is_wild_only_if_it_points_outwards(tmp_path):
    for limit, kept in ((">1000", 89), ("<1000", 90)):
        frame = FRAME.assign(z=[limit, *FRAME["z"][1:]])
        assert findings(tmp_path, frame)[1] == kept


def test_given_rows_that_contradict_the_fit_are_told(tmp_path, caplog):
    run, further = fitted_run(tmp_path, FRAME[:60], MODEL), FRAME[60:]
    for shift in (0, 4):
        further.assign(z=further["z"] + shift).to_csv(given := tmp_path / "given.csv")
        deepspat_cli.predict(run, grid=[2, 2], given=given)
        assert ("outside the run's 95% intervals" in caplog.text) == bool(shift)


def test_a_given_row_that_was_fitted_counts_once(clean, tmp_path, caplog):
    run = fitted_run(tmp_path, FRAME, MODEL)
    found = deepspat_cli.predict(run, grid=[6, 6], given=tmp_path / "data.csv")
    pd.testing.assert_frame_equal(found, clean)
    assert "as a fitted or an earlier row" in caplog.text


@pytest.mark.parametrize("visits", [2, 40])
def test_ties_that_chance_explains_are_kept(visits, tmp_path):
    rng, frame = np.random.default_rng(0), pd.concat([FRAME] * visits)
    counts = frame.assign(z=rng.poisson(np.exp(frame["z"])))
    steps = np.tile(rng.choice([0.001, 0.5], len(FRAME)), visits)  # each station's own rounding
    rounded = frame.assign(z=((frame["z"] + rng.normal(size=len(frame))) / steps).round() * steps)
    for each in (counts, rounded) if visits > 2 else (counts,):
        assert findings(tmp_path, each) == ("", len(frame))


def test_the_cures_of_repeats_and_outliers_keep_the_rows(tmp_path):
    frame = pd.concat([FRAME, FRAME[:9], FRAME[:1].assign(x=0.5, z=1520)])
    assert findings(tmp_path, frame)[1] == 90
    assert findings(tmp_path, frame, repeats="keep")[1] == 99
    assert findings(tmp_path, frame, repeats="keep", outliers="keep") == ("", 100)


@pytest.mark.parametrize("wild", [[1520], [-312.5], [4321, -870]])
def test_a_wild_value_is_named_and_the_map_stays_near_the_data(wild, clean, tmp_path):
    slips = pd.DataFrame({"x": [0.5, 0.3][: len(wild)], "y": 0.5, "z": wild})
    run = fitted_run(tmp_path, pd.concat([FRAME, slips]), MODEL)
    pd.testing.assert_frame_equal(deepspat_cli.predict(run, grid=[6, 6]), clean)
    assert " 91" in said(run, doubtful=True)
    assert f"{wild[0]}" in said(run, doubtful=True)


def test_a_long_tail_and_a_real_peak_are_kept(tmp_path):
    assert findings(tmp_path, FRAME.assign(z=np.exp(2.5 * FRAME["z"]))) == ("", 90)
    distance = np.hypot(FRAME["x"] - FRAME["x"][0], FRAME["y"] - FRAME["y"][0])
    plume = 10 + 0.1 * FRAME["z"] + np.exp(-distance / 0.1) + 500 * (distance == 0)
    text, kept = findings(tmp_path, FRAME.assign(z=plume))
    assert "row 1 has a wild value" in text
    assert kept == 90


def test_a_slip_that_a_long_tail_could_give_is_named_and_kept(tmp_path):
    skewed = FRAME.assign(z=np.exp(FRAME["z"]))
    skewed.loc[4, "z"] = 20 * skewed["z"].max()
    text, kept = findings(tmp_path, skewed)
    assert "row 5 has a wild value" in text
    assert kept == 90
    assert findings(tmp_path, skewed, outliers="drop")[1] == 89


def test_a_wild_value_that_is_given_is_named_and_used(clean, tmp_path, caplog):
    run = fitted_run(tmp_path, FRAME, MODEL)
    pd.DataFrame({"x": [0.5], "y": 0.5, "z": 300}).to_csv(given := tmp_path / "given.csv")
    assert deepspat_cli.predict(run, grid=[6, 6], given=given)["mean"].max() > clean["mean"].max()
    assert "In given.csv, row 1 has a wild value" in caplog.text


def test_a_wild_covariate_is_named(tmp_path):
    frame = FRAME.assign(height=np.r_[np.linspace(100, 900, 89), 45_000])
    text, _ = findings(tmp_path, frame, covariates=["height"])
    assert "row 90 has a wild value of 'height': 45000" in text

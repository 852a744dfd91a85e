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


def test_a_wild_covariate_is_named(tmp_path):
    frame = FRAME.assign(height=np.r_[np.linspace(100, 900, 89), 45_000])
    text, _ = findings(tmp_path, frame, covariates=["height"])
    assert "row 90 has a wild value of 'height': 45000" in text

"""Run folders and checkpoints that earlier releases wrote must open whole. Never remake them."""

import shutil

import numpy as np
import pandas as pd
import pytest

from deepspat_cli import Run, fit, predict, simulate
from tests.cases import ROOT
from tests.past_formats import FIXTURES

RUNS = sorted(path.parent for path in FIXTURES.glob("format-*/*/model.nc"))
CORRECTED = r"return_level_.*_(sd|lower|upper)"
"""Up to format 4 these came from a lognormal law, which is near the mark only for long periods."""


def test_there_is_a_run_of_every_kind():
    assert len(RUNS) >= 6


@pytest.mark.parametrize("folder", RUNS, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_an_old_run_opens_and_predicts_as_it_did(folder):
    run, expected = Run(folder), pd.read_parquet(folder.with_suffix(".parquet"))
    grid = [3] * len(run.encoding.coords)
    found = predict(run, grid=grid, times=["2"] if run.encoding.time else [])
    for name in expected.filter(regex=CORRECTED):
        sd = expected[name.rpartition("_")[0] + "_sd"]
        assert ((found[name] - expected[name]).abs() < 0.7 * sd).all()
    expected = expected.drop(columns=list(expected.filter(regex=CORRECTED)))
    pd.testing.assert_frame_equal(found[list(expected)], expected, rtol=1e-6)
    with run.restored() as fitted:
        pd.testing.assert_frame_equal(fitted.parameters(), run.table("parameters"), rtol=1e-5)
    for name in run.record["files"]:
        assert not name.endswith(".parquet") or len(run.table(name.removesuffix(".parquet")))
    assert np.isfinite(simulate(run)[run.encoding.responses]).all(axis=None)


@pytest.mark.parametrize(
    "folder", sorted(FIXTURES.glob("format-*/interrupted")), ids=lambda path: path.parent.name
)
def test_an_old_checkpoint_is_resumed(folder, tmp_path, caplog):
    caplog.set_level("INFO", "deepspat")
    finished = Run(folder.with_name("exact"))
    data = [f"data.path={ROOT / 'data/field.csv'}"]
    copy = shutil.copytree(folder, tmp_path / "run")
    resumed = fit(finished.path / "spec.yaml", copy, overrides=data, resume=True)
    assert "resuming fit" in caplog.text
    assert resumed.record["objective"] == pytest.approx(finished.record["objective"], abs=0.5)

import numpy as np
import pandas as pd
import pytest

import deepspat_cli
from deepspat_cli.errors import InputError
from deepspat_cli.jobs.job import check
from deepspat_cli.spec import load_spec

ROWS = pd.DataFrame(np.random.default_rng(1).random((40, 3)), columns=["x", "y", "z"])


@pytest.fixture
def spec(tmp_path):
    """For the files a1.csv and a2.csv, which together have the rows of whole.csv."""
    for name, rows in {"a1": ROWS[:25], "a2": ROWS[25:], "whole": ROWS}.items():
        rows.to_csv(tmp_path / f"{name}.csv", index=False)

    def spec(path, more=""):
        text = f"data: {{path: {path}, coords: [x, y], response: z}}\nwarp: {{space: []}}\n"
        text += "model: {covariance: exponential, anisotropy: false, variance: constant}\n"
        (file := tmp_path / "spec.yaml").write_text(text + more)
        return file

    return spec


def test_a_run_of_several_files_is_that_of_their_rows_and_outlives_them(spec, tmp_path):
    whole = deepspat_cli.fit(spec("whole.csv"), tmp_path / "whole")
    run = deepspat_cli.fit(spec("[a1.csv, a2*.csv]"), tmp_path / "run")
    with pytest.raises(InputError, match="holds input data"):
        deepspat_cli.predict(run, grid=[2, 2], out=tmp_path / "a2.csv")
    for file in tmp_path.glob("*.csv"):
        file.unlink()
    maps = [deepspat_cli.predict(each.path, grid=[2, 2]) for each in (run, whole)]
    pd.testing.assert_frame_equal(*maps)


def test_a_result_that_the_pattern_matches_is_warned_of_and_may_be_replaced(spec, tmp_path, caplog):
    run = deepspat_cli.fit(spec("a*.csv"), tmp_path / "run")
    for _ in range(2):
        deepspat_cli.predict(run, grid=[2, 2], out=tmp_path / "a_map.csv")
    assert "a_map.csv matches data.path" in caplog.text


def test_the_fingerprint_is_of_the_files_however_they_are_named(spec, tmp_path):
    before = check(spec("a*.csv")).fingerprint
    assert check(spec("[a1.csv, a2.csv]")).fingerprint == before
    assert check(spec("w*.csv")).fingerprint == check(spec("whole.csv")).fingerprint
    ROWS[26:].to_csv(tmp_path / "a2.csv", index=False)
    assert check(spec("a*.csv")).fingerprint != before


def test_a_wild_value_is_named_by_its_own_file(spec, tmp_path):
    ROWS[25:].assign(z=[4321, *ROWS.z[26:]]).to_csv(tmp_path / "a2.csv", index=False)
    (finding,) = check(spec("a*.csv")).findings()
    assert finding.text.startswith("In a*.csv, row 1 of a2.csv has a wild value")


def test_a_pattern_may_not_take_in_the_test_file(spec):
    with pytest.raises(InputError, match=r"is among the files of data\.path"):
        check(spec("a*.csv", "validation: {test: a2.csv}"))


@pytest.mark.usefixtures("spec")
@pytest.mark.parametrize("names", [["a*.csv"], ["a1.csv", "a2.csv"]])
def test_init(tmp_path, names):
    deepspat_cli.init([tmp_path / name for name in names], out := tmp_path / "guess.yaml")
    assert len(check(load_spec(out)).data) == len(ROWS)

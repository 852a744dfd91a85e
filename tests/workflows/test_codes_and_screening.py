"""A code for a missing value is often a wild value too, and is named once."""

import numpy as np
import pandas as pd
import pytest

import deepspat_cli
from deepspat_cli.jobs.job import check
from deepspat_cli.spec import Spec


@pytest.fixture
def spec(tmp_path):
    """Of 60 rows, in which `column` begins with `cells`."""

    def spec(column, cells, **keys):
        values = np.random.default_rng(1).random((60, 4))
        frame = pd.DataFrame(values, columns=["x", "y", "rain", "depth"])
        frame.loc[: len(cells) - 1, column] = cells
        frame.to_csv(path := tmp_path / "a.csv", index=False)
        data = {"path": path, "coords": ["x", "y"], "response": "rain", "covariates": ["depth"]}
        return Spec.model_validate({"data": data | keys, "warp": {"space": []}})

    return spec


def test_a_fit_warns_once_and_its_verdict_says_what_was_done(spec, tmp_path, caplog):
    record = deepspat_cli.fit(spec("rain", [99.99] * 3), tmp_path / "run").record
    assert sum("99.99" in message for message in caplog.messages) == 1
    (text,) = (finding["text"] for finding in record["verdict"] if "99.99" in finding["text"])
    assert "data.missing: [99.99]" in text and "left out" in text
    assert record["rows"]["dropped"] == {"likely code for missing": 3}


def test_a_code_in_a_covariate_is_one_doubt(spec):
    job = check(spec("depth", [-9999]))
    (finding,) = job.findings()
    assert "data.missing: [-9999]" in finding.text and "is used" in finding.text
    assert len(job.data) == 60


def test_a_wild_value_beside_a_code_is_still_named(spec):
    of_code, of_wild = check(spec("rain", [9999, 4321])).findings()
    assert "9999" in of_code.text
    assert "row 2 has a wild value of 'rain': 4321," in of_wild.text


def test_a_code_that_is_said_to_be_right_is_no_doubt(spec):
    assert not check(spec("rain", [99.99], outliers="keep")).findings()

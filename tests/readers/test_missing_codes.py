import json
import re

import numpy as np
import pandas as pd
import pytest

from deepspat_cli.readers import guess_data

RANDOM = np.random.default_rng(1)
SITES = pd.DataFrame(RANDOM.random((120, 2)), columns=["x", "y"])
DEPTHS = RANDOM.integers(15, 500, 120)
RAIN = RANDOM.exponential(0.15, 120).round(2)
FROST = RANDOM.uniform(-3, 25, 120).round(1)


def with_cells(values, cells):
    return np.r_[cells, values[len(cells) :]]


def advice(caplog):
    return json.loads(re.search(r"set data.missing: (.*)", caplog.text)[1])


@pytest.mark.parametrize(
    ("values", "cells"),
    [
        (DEPTHS, [-9] * 10),
        (DEPTHS, [-9]),
        (DEPTHS, [-1] * 5),
        (DEPTHS, [-9999, -9, 9999]),
        (DEPTHS, [-32768, 65535]),
        (RAIN, [99.99] * 6),
        (RAIN, [9.99]),
        (RAIN, [99]),
        (RAIN, [-9.9]),
        (RAIN, [999.9, 9999.9]),
        (FROST, [-9] * 4),
        (FROST, [99.9]),
        (FROST, [-8888, -7777, 1e20]),
        (FROST + 1020, [999.9] * 3),
    ],
)
@pytest.mark.parametrize("dtype", [np.float32, float])
def test_following_the_warning_drops_the_codes(read, caplog, values, cells, dtype):
    frame = SITES.assign(z=with_cells(values, cells).astype(dtype))
    read(frame)
    assert advice(caplog) == sorted(set(cells))
    assert read(frame, missing=advice(caplog)).dropped == {"no response": len(cells)}


@pytest.mark.parametrize(
    "values",
    [
        with_cells(np.arange(120) % 5, [9]),
        with_cells(np.arange(120) % 8, [9] * 4),
        with_cells(np.arange(120) % 30 + 1, [-1]),
        with_cells(np.linspace(40, 99, 120), [99.9] * 20),
        with_cells(np.linspace(30, 90, 120), [9] * 5),
        with_cells(FROST - 4, [-9]),
        np.arange(120) % 4 * 9 - 9,
        np.arange(120) % 3 - 1,
        np.arange(120) % 2 * 2 - 1,
    ],
)
def test_ordinary_values_draw_no_warning(read, caplog, values):
    read(SITES.assign(z=values))
    assert not caplog.text


@pytest.mark.parametrize("key", ["covariates", "error_sd", "exposure", "time"])
def test_every_role_is_looked_at(read, caplog, key):
    read(SITES.assign(z=RAIN, c=with_cells(DEPTHS, [9999])), **{key: "c"})
    assert "column 'c' has 9999 in 1 of its rows" in caplog.text


def test_a_code_of_one_column_stays_a_value_in_another(read, caplog):
    frame = SITES.assign(z=np.arange(120) - 20, depth=with_cells(DEPTHS, [-9, 5000]))
    read(frame, covariates="depth", missing=[5000])
    missing = advice(caplog)
    assert missing["depth"] == [5000, -9]
    assert read(frame, covariates="depth", missing=missing).dropped == {"no covariate": 2}


def test_init_lists_the_codes_of_wide_columns(read, save):
    columns = {f"z{n}": with_cells(DEPTHS, [-9]) for n in range(5)}
    path = save(SITES.assign(x=np.arange(120) - 20, **columns))
    options = guess_data(path).options
    assert options.missing == {"z*": [-9]}
    assert read(path, **options.model_dump(exclude={"path"})).dropped == {"no response": 5}


def test_codes_for_a_column_that_is_not_there_are_told(read, caplog):
    frame = SITES.assign(z=RAIN, depth=DEPTHS)
    read(frame, missing={"Z": [-7], "dep*": [-7]})
    assert not caplog.text
    read(frame, missing={"zz": [-7]})
    assert "data.missing names 'zz'" in caplog.text

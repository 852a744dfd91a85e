"""Predictions where covariates, or the response itself, leave the range that was fitted."""

import numpy as np
import pandas as pd
import pytest
import shapely

import deepspat_cli
from tests.cases import FLAT, PLAIN
from tests.workflows.test_areas import SITES, VALUES, fitted_run, polygons, table

RNG = np.random.default_rng(2)
HEIGHT = RNG.uniform(0, 1800, len(SITES))
AUTO = PLAIN | {"covariance": "exponential", "bounds": "auto"}


def at_heights(folder, *heights):
    pd.DataFrame({"x": 0.5, "y": 0.5, "height": heights}).to_csv(folder / "at.csv", index=False)
    return folder / "at.csv"


def by_height(folder, values, model):
    folder.mkdir(exist_ok=True)
    return fitted_run(folder, table(values).assign(height=HEIGHT), model, covariates=["height"])


def test_positive_temperatures_do_not_forbid_frost(tmp_path, caplog):
    celsius = 15 - 0.0065 * HEIGHT + 0.4 * VALUES
    at = at_heights(tmp_path, 1000, 2600)
    run = by_height(tmp_path, celsius, AUTO)
    found = deepspat_cli.predict(run, at=at)
    kelvin = deepspat_cli.predict(by_height(tmp_path / "kelvin", celsius + 273, AUTO), at=at)
    for name in ("mean", "lower", "upper"):
        np.testing.assert_allclose(found[name], kelvin[name] - 273, atol=1e-3)
    assert found["upper"][1] < 0
    assert "If it cannot be negative, fit again with `model.bounds: [0, null]`" in caplog.text
    table([-2.0], SITES[:1] + 0.01).assign(height=2600).to_csv(frost := tmp_path / "frost.csv")
    assert deepspat_cli.predict(run, at=at, given=frost)["mean"][1] < found["mean"][1]


def test_a_few_rounded_zeros_do_not_forbid_frost_in_silence(tmp_path, caplog):
    run = by_height(tmp_path, (11.2 - 0.0065 * HEIGHT + 0.3 * VALUES).round().clip(0), AUTO)
    deepspat_cli.predict(run, at=at_heights(tmp_path, 2050))
    assert (run.table("left_out")["observed"] == 0).sum() > 1
    assert "If it can be negative, fit again with `model.bounds: none`" in caplog.text


def test_an_amount_keeps_its_bound_and_says_where_that_decides(tmp_path, caplog):
    run = by_height(tmp_path, np.exp(VALUES - HEIGHT / 900), AUTO)
    assert deepspat_cli.predict(run, at=at_heights(tmp_path, 0))["lower"][0] >= 0
    assert "bound at zero" not in caplog.text
    assert deepspat_cli.predict(run, at=at_heights(tmp_path, 6000))["lower"][0] >= 0
    assert "held up by the bound at zero" in caplog.text


@pytest.mark.parametrize(
    "model",
    [{"family": "poisson"}, {"transform": "log"}, {"variance": {"covariates": ["height"]}}],
    ids=str,
)
def test_a_far_covariate_is_flagged_and_no_row_contradicts_itself(model, tmp_path, caplog):
    counts = 1 + RNG.poisson(np.exp(VALUES + HEIGHT / 1500))
    run = by_height(tmp_path, counts, PLAIN | {"covariance": "exponential"} | model)
    at = at_heights(tmp_path, 900, 1900, 4000, 5e5, -5e5)
    found = deepspat_cli.predict(run, at=at)
    assert found["extrapolated"].tolist() == [False, False, True, True, True]
    assert f"'height' was fitted on {HEIGHT.min():.6g} to {HEIGHT.max():.6g}" in caplog.text
    lower, upper = (found.get(f"mean_{end}", found[end]) for end in ("lower", "upper"))
    assert found["mean"].between(lower, upper).all()
    assert found["mean"][3] >= found["mean"][2] > found["mean"][0] > found["mean"][4]

    caplog.clear()
    area = deepspat_cli.predict(
        run, at=at, areas=polygons(tmp_path / "a.json", shapely.box(0, 0, 1, 1))
    )
    assert area["share_extrapolated"][0] == pytest.approx(3 / 5)
    deepspat_cli.simulate(run, at=at)
    assert caplog.text.count("far beyond that at 3 of 5 targets") == 2


def test_a_far_covariate_of_extremes_is_flagged(tmp_path):
    years = np.repeat(np.arange(1980, 2010), 12)
    frame = table(20 + 3 * RNG.gumbel(size=360), np.tile(SITES[:12], (30, 1))).assign(year=years)
    model = {"type": "max_stable", "margins": "spatial_gev"}
    run = fitted_run(tmp_path, frame, model, FLAT, replicate="year", covariates=["year"])
    found = deepspat_cli.predict(run, grid=[2, 2], covariates={"year": [2012, 2100]})
    assert found.groupby("year")["extrapolated"].mean().tolist() == [0, 1]

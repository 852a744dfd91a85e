"""`design`, against dense kriging with each candidate site added."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import deepspat_cli
from deepspat_cli import InputError
from deepspat_cli.cli.app import app
from tests import cases

HELD = {"variance": 1.0, "range": 0.3, "nugget": 0.1}
RNG = np.random.default_rng(0)
SITES, TARGETS = RNG.random((15, 2)).round(3), RNG.random((40, 2)).round(3)


def fitted(folder, table, data=None, **model):
    table.to_csv(folder / "data.csv", index=False)
    data = {"path": folder / "data.csv", "coords": ["x", "y"], "response": "z"} | (data or {})
    model = cases.PLAIN | {"covariance": "exponential"} | model
    return deepspat_cli.fit(
        deepspat_cli.Spec(data=data, model=model, warp=cases.FLAT), folder / "run"
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("design")
    fitted(folder, pd.DataFrame(SITES, columns=["x", "y"]).eval("z = x * y"), fixed=HELD)
    targets = pd.DataFrame(TARGETS, columns=["x", "y"]).assign(name=range(len(TARGETS)))
    targets.to_csv(folder / "targets.csv", index=False)
    return folder


def mean_sd(sites):
    """Of ordinary kriging at the targets."""
    sigma = cases.covariance(sites, sites, 1.0, 0.3) + 0.1 * np.eye(len(sites))
    bordered = np.block([[sigma, np.ones((len(sites), 1))], [np.ones(len(sites)), 0]])
    cross = np.vstack([cases.covariance(sites, TARGETS, 1.0, 0.3), np.ones(len(TARGETS))])
    return np.sqrt(1 - np.sum(cross * np.linalg.solve(bordered, cross), axis=0)).mean()


def test_each_site_is_the_best_one_to_add(folder):
    plan, sites = deepspat_cli.design(folder / "run", 4, at=folder / "targets.csv"), SITES
    assert list(plan) == ["x", "y", "name", "order", "mean_sd"]
    for name, left in zip(plan["name"], plan["mean_sd"], strict=True):
        sds = [mean_sd(np.vstack([sites, target])) for target in TARGETS]
        assert (name, left) == (np.argmin(sds), pytest.approx(min(sds), rel=1e-5))
        sites = np.vstack([sites, TARGETS[name]])


def test_planned_sites_need_no_values_and_count_as_chosen(folder, tmp_path):
    asked = {"at": folder / "targets.csv"}
    whole = deepspat_cli.design(folder / "run", 5, **asked)
    whole[["x", "y"]][:2].to_csv(tmp_path / "planned.csv", index=False)
    rest = deepspat_cli.design(folder / "run", 3, given=tmp_path / "planned.csv", **asked)
    np.testing.assert_allclose(rest[["name", "mean_sd"]], whole[["name", "mean_sd"]][2:], 1e-5)
    with pytest.raises(
        InputError, match="39 sites, but there is a choice of only 38 targets not yet"
    ):
        deepspat_cli.design(folder / "run", 39, given=tmp_path / "planned.csv", **asked)


def test_the_command_keeps_to_a_mask(folder, tmp_path):
    west = {"type": "Polygon", "coordinates": [[[0, 0], [0.4, 0], [0.4, 1], [0, 1], [0, 0]]]}
    features = [{"type": "Feature", "properties": {}, "geometry": west}]
    (mask := tmp_path / "west.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    options = ["--n", 6, "--grid", "9,9", "--mask", mask, "--out", tmp_path / "plan.csv"]
    result = CliRunner().invoke(app, ["design", *map(str, [folder / "run", *options])])
    assert result.exit_code == 0, result.stderr
    plan = pd.read_csv(tmp_path / "plan.csv")
    assert list(plan["order"]) == [1, 2, 3, 4, 5, 6]
    assert plan["x"].max() < 0.4


def test_variable_places_get_more_sites(tmp_path):
    table = pd.DataFrame(np.random.default_rng(1).random((40, 2)), columns=["x", "y"])
    variance = {"covariates": ["x"], "shrinkage": "none"}
    held = HELD | {"log_sd.x": 3.0}
    run = fitted(tmp_path, table.eval("z = x * y"), variance=variance, fixed=held)
    assert (deepspat_cli.design(run, 20, grid=[15, 15])["x"] > 0.5).mean() >= 0.75

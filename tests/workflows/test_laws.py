"""Skewed, bounded and censored data, from a file to a run and to its outputs."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

from deepspat_cli import InputError, Run, Spec, check, fit, load_spec, predict, simulate, summarize
from deepspat_cli.cli.app import app
from deepspat_cli.models.gaussian.options import GaussianOptions
from tests.cases import PLAIN, ROOT, spec_for
from tests.past_formats import FORMAT_1


def spec_of(table, folder, **keys):
    table.to_csv(folder / "table.csv", index=False)
    return Spec(data={"path": folder / "table.csv", "coords": ["x", "y"], "response": "z"}, **keys)


@pytest.fixture(scope="module")
def arsenic():
    """A lognormal field. Two laboratories each have a limit of detection."""
    table = pd.read_csv(ROOT / "data" / "field.csv")[:300]
    table["truth"] = np.exp(table["z"] / table["z"].std())
    limits = np.resize(np.quantile(table["truth"], [0.25, 0.35]).round(2), 300)
    table["below"] = table["truth"] < limits
    table["z"] = np.where(
        table["below"], [f"< {limit}" for limit in limits], table["truth"].round(3)
    )
    return table


@pytest.fixture(scope="module")
def censored_run(arsenic, tmp_path_factory):
    folder = tmp_path_factory.mktemp("arsenic")
    model = PLAIN | {"defaults": "keep", "covariance": "exponential", "noise": "constant"}
    warp = {"space": [{"type": "rbf"}]}
    spec = spec_of(arsenic, folder, model=model, warp=warp, validation={"fraction": 0.2})
    return fit(spec, folder / "run")


def test_values_below_a_limit_are_predicted_below_it(censored_run, arsenic):
    predicted, below = predict(censored_run, at=censored_run.spec.data.path), arsenic["below"]
    assert predicted["mean"][below].mean() == pytest.approx(
        arsenic["truth"][below].mean(), rel=0.25
    )
    assert predicted["lower"].min() >= 0
    assert (predicted["upper"] + predicted["lower"] > 2 * predicted["mean"]).mean() > 0.8
    assert np.isfinite(censored_run.scores().drop(columns="response").to_numpy(float)).all()


def test_a_stored_mixture_predicts_as_it_did_in_the_fit(censored_run, tmp_path):
    held_out = censored_run.table("predictions")
    held_out[["x", "y"]].to_parquet(tmp_path / "at.parquet")
    again = predict(
        shutil.copytree(censored_run.path, tmp_path / "moved"), at=tmp_path / "at.parquet"
    )
    names = ["mean", "sd", "sd_obs", "lower", "upper"]
    pd.testing.assert_frame_equal(again[names], held_out[names], check_exact=True)


@pytest.mark.usefixtures("coarse_maps", "unrendered")
def test_the_report_says_what_was_chosen(censored_run, tmp_path):
    page = summarize(censored_run, out=tmp_path).report.read_text()
    assert all(
        part in page for part in ("z: at least 0", "flexible", "leading model", "Calibration")
    )


def test_quantiles_and_exceedances_come_from_the_law_of_the_draws(censored_run, tmp_path):
    options = ["--grid", "3,3", "--quantiles", "0.025,0.5", "--exceed", "1,2.5"]
    result = CliRunner().invoke(
        app, ["predict", str(censored_run.path), *options, "--out", "map.nc"]
    )
    assert result.exit_code == 0, result.stderr
    cube = xr.load_dataset("map.nc")
    np.testing.assert_array_equal(cube["q_0.025"], cube["lower"])
    assert "above 2.5" in cube["p_above_2.5"].long_name
    draws = (
        simulate(censored_run, grid=[3, 3], n=4000, conditional=True)["z"]
        .to_numpy()
        .reshape(-1, 3, 3)
    )
    np.testing.assert_allclose((draws > 1).mean(axis=0), cube["p_above_1"], atol=0.03)
    np.testing.assert_allclose((draws < cube["q_0.5"].values).mean(axis=0), 0.5, atol=0.03)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("exact", ["--quantiles", "5,95"], "between 0 and 1"),
        ("exact", ["--exceed", "much"], "give numbers"),
        ("exact", ["--exceed", "nan"], "finite"),
        ("max_stable", ["--quantiles", "0.5"], "model.return_periods"),
    ],
)
def test_bad_quantiles_are_refused(name, options, message):
    result = CliRunner().invoke(app, ["predict", str(FORMAT_1 / name), "--grid", "2,2", *options])
    assert result.exit_code == 2
    assert message in result.stderr


def test_a_negative_value_under_log_is_refused_with_its_row(arsenic, tmp_path):
    table = arsenic.assign(z=arsenic["truth"].where(arsenic.index != 41, -0.5))
    with pytest.raises(InputError, match=r"(?s)table.csv: .*negative.*row 42: .*z -0.5"):
        check(spec_of(table, tmp_path, model={"transform": "log"}))


def test_extremes_refuse_censored_values(tmp_path):
    table = pd.read_csv(ROOT / "data" / "maxima.csv").astype({"z": str})
    table.loc[2, "z"] = "<0.5"
    table.to_csv(tmp_path / "table.csv", index=False)
    with pytest.raises(InputError, match=r"(?s)does not take censored.*row 3"):
        check(spec_for("maxima", f"data.path={tmp_path / 'table.csv'}"))


OF_FAMILIES = {"link": None, "totals": None}
OFF = {key: part.off for key, part in GaussianOptions.default_parts().items()} | OF_FAMILIES


def parts(spec):
    return {key: getattr(check(spec).spec.model, key) for key in GaussianOptions.default_parts()}


def test_the_new_parts_are_on_in_the_default_model():
    on = {key: part.on for key, part in GaussianOptions.default_parts().items()}
    through_time = dict.fromkeys(["components", "period", "varying"], "none")
    assert parts(ROOT / "configs/demo.yaml") == on | through_time | OF_FAMILIES | {
        "trend": "unshrunk"
    }


@pytest.mark.parametrize(
    "change",
    [
        "model.covariance=matern",
        "model.solver=frk",
        "warp.space=[]",
        "warp.shrinkage=1",
        "model.init.range=0.1",
        "model.fixed.nugget=0.01",
        "data.error_sd=z_error",
    ],
)
def test_a_spec_that_names_its_model_keeps_it(change, tmp_path):
    pd.read_csv(ROOT / "data/field.csv")[:80].assign(z_error=0.1).to_csv(tmp_path / "field.csv")
    spec = load_spec(ROOT / "configs/demo.yaml", [f"data.path={tmp_path / 'field.csv'}", change])
    assert parts(spec) == OFF


def test_the_resolved_spec_of_a_format_1_default_keeps_its_model():
    changes = [f"data.path={ROOT / 'data/field.csv'}", "model.scales=auto", "warp.shrinkage=auto"]
    spec = load_spec(Run(FORMAT_1 / "exact").path / "spec.yaml", changes)
    assert parts(spec) == OFF


def test_the_resolved_spec_of_a_mixture_loads_as_itself(censored_run):
    assert check(censored_run.path / "spec.yaml").fingerprint == censored_run.record["fingerprint"]

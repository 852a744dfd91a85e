"""Catches with zeros, under a hurdle, through every command."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from deepspat_cli import InputError, Spec, check, design, fit, init, predict, simulate, summarize
from deepspat_cli.models.questions import OverTime
from deepspat_cli.report import covariates, maps, sections
from deepspat_cli.report.scene import Scene
from tests.cases import PLAIN, interrupted_at

TRUTH = {
    "presence.variance": 2.0,
    "presence.range": 0.25,
    "presence.beta.depth": 1.0,
    "amount.variance": 0.5,
    "amount.range": 0.15,
    "amount.dispersion": 0.25,
    "amount.beta.depth": -0.5,
}
HELD = {"presence.range": TRUTH["presence.range"]}


def survey(count=300):
    rng = np.random.default_rng(0)
    places, depth, hours = rng.random((count, 2)), rng.normal(size=count), rng.uniform(1, 9, count)
    apart = np.linalg.norm(places[:, None] - places, axis=-1)

    def latent(part):
        covariance = TRUTH[f"{part}.variance"] * np.exp(-apart / TRUTH[f"{part}.range"])
        field = np.linalg.cholesky(covariance) @ rng.standard_normal(count)
        return field - field.mean() + TRUTH[f"{part}.beta.depth"] * depth

    is_present = rng.random(count) < expit(0.5 + latent("presence"))
    catch = is_present * hours * np.exp(latent("amount")) * rng.gamma(4, 0.25, count)
    columns = {"depth": depth, "hours": hours, "catch": catch, "year": list("abcd") * (count // 4)}
    return pd.DataFrame(places, columns=["x", "y"]).assign(**columns)


def spec_of(folder, table, model=None, covariates=("depth",), roles=None, **sections):
    table.to_csv(folder / "survey.csv", index=False)
    data = {"path": folder / "survey.csv", "coords": ["x", "y"], "response": "catch"}
    return Spec(
        data=data | {"exposure": "hours", "covariates": list(covariates), **(roles or {})},
        model={"family": "hurdle_gamma", "covariance": "exponential", **PLAIN, **(model or {})},
        warp={"space": []},
        **sections,
    )


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hurdle")
    spec = spec_of(folder, survey(), {"fixed": HELD}, validation={"fraction": 0.15})
    return fit(spec, folder / "run")


@pytest.fixture
def cells(tmp_path):
    x, y = np.meshgrid(*[np.linspace(0.3, 0.6, 7)] * 2)
    table = pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "depth": 0.5, "hours": 1.0})
    table.to_csv(tmp_path / "cells.csv", index=False)
    return tmp_path / "cells.csv"


def test_the_parameters_of_both_parts_are_recovered(run):
    table = run.table("parameters").set_index("name")
    assert table.at["presence.range", "estimate"] == pytest.approx(HELD["presence.range"])
    for name in TRUTH.keys() - HELD.keys():
        estimate, error = table.loc[name, ["estimate", "std_error"]]
        assert abs(estimate - TRUTH[name]) < 2.5 * error < 2.5 * abs(TRUTH[name]), name


def test_a_restored_run_predicts_what_was_scored(run, tmp_path):
    held_out, scores = run.table("predictions"), run.scores().iloc[0]
    held_out[["x", "y", "depth", "hours"]].to_csv(tmp_path / "at.csv", index=False)
    again = predict(run, at=tmp_path / "at.csv", exceed=[0])
    for name in ("mean", "sd", "upper", "presence", "presence_lower", "presence_upper"):
        np.testing.assert_allclose(again[name], held_out[name], rtol=1e-5)
    np.testing.assert_allclose(again["p_above_0"], again["presence"], rtol=1e-6)
    assert scores["brier"] == pytest.approx(
        ((again["presence"] - (held_out["catch"] > 0)) ** 2).mean()
    )
    assert scores["rmspe"] ** 2 == pytest.approx(((again["mean"] - held_out["catch"]) ** 2).mean())


def test_an_exposure_scales_the_amount_and_not_the_chance(run, cells):
    one = predict(run, at=cells)
    pd.read_csv(cells).assign(hours=3.0).to_csv(cells, index=False)
    three = predict(run, at=cells)
    np.testing.assert_allclose(three[["mean", "upper"]], 3 * one[["mean", "upper"]], rtol=1e-4)
    np.testing.assert_allclose(three["presence"], one["presence"])


def test_means_totals_and_predictions_are_those_of_conditional_draws(run, cells):
    draws = simulate(run, at=cells, n=4000, conditional=True)
    means, predicted = draws.groupby("draw")["catch_truth"].mean(), predict(run, at=cells)
    assert (draws["catch"] > 0).mean() == pytest.approx(predicted["presence"].mean(), abs=0.01)
    assert draws["catch"].mean() == pytest.approx(predicted["mean"].mean(), rel=0.03)
    with run.restored() as fitted:
        places = pd.read_csv(cells)[["x", "y"]].to_numpy()
        rows = replace(fitted.data.take(slice(49)), coords=places, covariates=np.full((49, 1), 0.5))
        found = fitted.average(rows, np.full(49, 1 / 49))
        errors = fitted.errors(replace(rows, effort=None))
    expected = [means.mean(), means.std(), *means.quantile([0.025, 0.975]), 0]
    np.testing.assert_allclose(np.hstack(list(found.values())), expected, rtol=0.06)
    assert errors.covariance.mean() == pytest.approx(means.var(), rel=0.1)
    assert design(run, n=2, at=cells)["mean_sd"].max() < predicted["sd"].mean()

    (total,) = predict(run, at=cells, total=True).itertuples()
    assert total.total_sd == pytest.approx(49 * means.std(), rel=0.06)
    centres = (draws["x"] * draws["catch_truth"]).groupby(draws["draw"]).mean() / means
    limits = np.array([total.centre_x_lower, total.centre_x_upper])
    np.testing.assert_allclose(limits, centres.quantile([0.025, 0.975]), atol=0.1 * np.ptp(limits))


@pytest.mark.parametrize("of_areas", [False, True])
def test_means_of_groups_of_rows_are_those_of_conditional_draws(run, of_areas):
    with run.restored() as fitted:
        rows = replace(fitted.data.take(slice(40)), effort=None, time=np.arange(40.0) // 4)
        rows = replace(rows, coords=0.3 * rows.coords)
        asked = OverTime(exceed=[1.0], of_areas=of_areas)
        found = fitted.means_over_time(rows, np.arange(40) // 20, np.ones(40), asked)
        draws = fitted.simulate(rows, 10_000, np.random.default_rng(0), conditional=True)
    truth, catch = (draws[name].reshape(-1, 2, 5, 4) for name in ("catch_truth", "catch"))
    recorded = (truth if of_areas else catch).mean(axis=(2, 3))
    counts = (truth.mean(axis=3) > 1).sum(axis=2) if of_areas else (catch > 1).sum(axis=(2, 3))
    expected = {"mean": recorded.mean(axis=0), "sd": truth.mean(axis=(2, 3)).std(axis=0)}
    expected["lower"], expected["upper"] = np.quantile(recorded, [0.025, 0.975], axis=0)
    for name, column in (expected | {"count_above_1": counts.mean(axis=0)}).items():
        np.testing.assert_allclose(found[name][:, 0], column, rtol=0.07, err_msg=name)


def test_left_out_rows_are_judged_as_whole_values(run):
    rows = run.table("left_out")
    fitted = survey().merge(
        rows[["x", "y"]].round(12), left_on=survey()["x"].round(12), right_on="x"
    )
    np.testing.assert_allclose(rows["observed"], fitted["catch"])
    assert len(rows) == run.record["rows"]["fitted"]
    assert rows["mean"].sum() == pytest.approx(rows["observed"].sum(), rel=0.15)
    assert 0.91 < rows["covered"].mean() < 0.99
    assert rows["deviance"].mean() < 0.95 * rows["deviance_of_trend"].mean()


def test_given_zeros_lower_the_chance_and_given_catches_raise_the_amount(run, cells, tmp_path):
    def given(catch):
        pd.read_csv(cells)[::4].assign(catch=catch).to_csv(tmp_path / "more.csv", index=False)
        return predict(run, at=cells, given=tmp_path / "more.csv")

    before, zeros, catches = predict(run, at=cells), given(0.0), given(np.linspace(4, 6, 13))
    amounts = [table["mean"] / table["presence"] for table in (before, zeros, catches)]
    assert zeros["presence"].mean() < before["presence"].mean() - 0.1
    np.testing.assert_allclose(amounts[1], amounts[0])
    assert amounts[2].mean() > 1.5 * amounts[0].mean()


def test_the_report_has_effects_on_the_scale_of_the_data(run, tmp_path):
    assert "that of the presence" in summarize(run, grid=[5, 5], out=tmp_path).report.read_text()
    effects = pd.read_parquet(tmp_path / "effects.parquet").iloc[[0, 12, -1]]
    for row in effects.itertuples():
        at = survey()[["x", "y"]].assign(depth=row.value, hours=1.0)
        at.to_csv(tmp_path / "at.csv", index=False)
        expected = predict(run, at=tmp_path / "at.csv")["mean"].mean()
        assert row.lower < row.mean == pytest.approx(expected, rel=0.2)
        assert row.mean < row.upper


def test_a_fit_that_stops_in_its_second_part_resumes_there(run, tmp_path, caplog):
    caplog.set_level("INFO", "deepspat")
    with interrupted_at("amount "), pytest.raises(KeyboardInterrupt):
        fit(run.spec, tmp_path / "run")
    caplog.clear()
    resumed = fit(run.spec, tmp_path / "run", resume=True)
    assert "resuming fit" in caplog.text
    assert not any(line.startswith("presence ") or "warm" in line for line in caplog.messages)
    assert resumed.record["objective"] == pytest.approx(run.record["objective"], abs=0.01)


def test_a_spec_draws_from_both_parts(tmp_path):
    truth = {"presence.variance": 1e-6, "amount.variance": 1e-6, "amount.dispersion": 0.5}
    truth |= {"presence.beta.intercept": -1, "amount.beta.intercept": 2}
    keys = {"simulate": {"sites": 50, "parameters": truth}}
    spec = spec_of(tmp_path, survey(), {"family": "hurdle_lognormal"}, **keys)
    catch = simulate(spec, n=200)["catch"]
    assert (catch > 0).mean() == pytest.approx(expit(-1), abs=0.015)
    logs = np.log(catch[catch > 0])
    assert [logs.mean(), logs.var()] == pytest.approx([2 - 0.5 / 2, 0.5], abs=0.04)


def with_catch(change):
    return survey().assign(catch=change)


EMPTY_YEAR = with_catch(lambda table: table["catch"] * (table["year"] != "c"))


def test_a_year_of_zeros_is_fitted_where_its_effect_is_shrunk_and_is_doubted(tmp_path):
    spec = spec_of(tmp_path, EMPTY_YEAR[:120], {"trend": "linear"}, ["year"])
    run = fit(spec, tmp_path / "run")
    assert any(f.doubtful and "zero where 'year' is c" in f.text for f in run.verdict())
    EMPTY_YEAR.drop(columns="catch").to_csv(tmp_path / "at.csv", index=False)
    chances = predict(run, at=tmp_path / "at.csv").groupby("year")["presence"].mean()
    assert chances["c"] < chances.drop("c").min() / 3


def test_the_amount_in_a_survey_with_no_catch_is_like_that_of_the_others(tmp_path):
    table, empty = survey(160), ["a", "c"]  # the first is the factor's baseline
    table["catch"] *= ~table["year"].isin(empty)
    model = {"trend": "linear", "fixed": {"presence.range": 0.25, "amount.range": 0.15}}
    spec = spec_of(tmp_path, table, model, ["year"], roles={"replicate": "year"})
    run = fit(spec, tmp_path / "run")
    table.drop(columns=["catch", "hours"]).to_csv(tmp_path / "at.csv", index=False)
    found = predict(run, at=tmp_path / "at.csv")
    amounts = (found["mean"] / found["presence"]).groupby(found["year"]).mean()
    assert amounts[empty].max() < 2 * amounts.drop(empty).max()
    assert any(finding.text.startswith("For each year that ratio") for finding in run.verdict())


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        (with_catch(np.r_[0, -1, [1] * 298]), {}, "hurdle_gamma, but .* is negative.*row 2: "),
        (
            with_catch(np.linspace(1, 2, 300)),
            {},
            "positive in every row.*set model.family to gamma",
        ),
        (with_catch(np.r_[1:5, [0] * 296]), {}, "has 4 positive values.*at least 10"),
        (EMPTY_YEAR, {"covariates": ["year"]}, "zero in every fitted row at which 'year' is c"),
        (survey(), {"model": {"fixed": {"range": 1}}}, "as in 'amount.range'"),
        (survey(), {"model": {"init": {"presence.dispersion": 1}}}, "presence: model.init: 'disp"),
        (survey(), {"model": {"solver": "frk"}}, "hurdle_gamma cannot be combined with model.so"),
    ],
)
def test_what_a_hurdle_cannot_take_is_refused(tmp_path, table, keys, message):
    with pytest.raises(InputError, match=f"(?s){message}"):
        check(spec_of(tmp_path, table, **keys))


def test_init_suggests_the_hurdles_beside_tweedie(tmp_path):
    survey()[["x", "y", "catch"]].to_csv(tmp_path / "survey.csv", index=False)
    (line,) = (line for line in init(tmp_path / "survey.csv").splitlines() if "tweedie" in line)
    assert "hurdle_gamma, hurdle_lognormal" in line


def test_the_report_maps_the_presence_and_says_that_effects_are_for_one_hour(run, monkeypatch):
    monkeypatch.setattr(maps, "fields", lambda layout, chart: layout)
    monkeypatch.setattr(covariates, "effects", lambda curves, seen, label: label)
    with run.restored() as fitted:
        scene = Scene(run, fitted, None)
        [[*_, chance]] = sections.predictions.prediction(scene).image
        np.testing.assert_allclose(chance.values, fitted.predict(fitted.data)["presence"][:, 0])
        assert sections.covariates.effects(scene).image == "catch / hours"

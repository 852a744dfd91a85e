"""Counts, presence and catches through every command."""

import json

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import stats
from scipy.special import expit

from deepspat_cli import InputError, Spec, check, fit, init, predict, simulate, summarize
from deepspat_cli.report.sections.reliability import binned
from tests.cases import PLAIN, ROOT, interrupted_at, peer_values, spec_for

STUDIES = ROOT / "configs" / "studies"
QUICK = {"covariance": "exponential", **PLAIN}
SQUARE = [[0.2, 0.2], [0.7, 0.2], [0.7, 0.7], [0.2, 0.7], [0.2, 0.2]]


def survey(count=150):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((count, 3)).round(4), columns=["x", "y", "depth"])
    latent = 1.5 * np.sin(5 * table["x"]) * np.cos(4 * table["y"])
    hours, tested = rng.uniform(0.5, 4, count).round(2), rng.integers(1, 30, count)
    return table.assign(
        count=rng.poisson(hours * np.exp(latent)),
        hours=hours,
        positive=rng.binomial(tested, expit(latent)),
        tested=tested,
        present=rng.random(count) < expit(latent),
    )


def spec_of(folder, table, family, response="count", model=None, validation=None, **data):
    table.to_csv(folder / "survey.csv", index=False)
    return Spec(
        data={"path": folder / "survey.csv", "coords": ["x", "y"], "response": response, **data},
        model={"family": family, **QUICK, **(model or {})},
        warp={"space": []},
        validation=validation,
    )


@pytest.fixture(scope="module")
def counts(tmp_path_factory):
    folder, keys = tmp_path_factory.mktemp("counts"), {"exposure": "hours"}
    spec = spec_of(folder, survey(), "poisson", validation={"fraction": 0.2}, **keys)
    return fit(spec, folder / "run")


def test_predictions_are_for_a_rows_exposure_or_else_for_one_unit(counts):
    keys = {"grid": [4, 4], "quantiles": [0.975], "exceed": [2]}
    rate, both = predict(counts, **keys), predict(counts, covariates={"hours": [1, 50]}, **keys)
    pd.testing.assert_frame_equal(both[list(rate)][:16], rate)
    longer = both[16:].reset_index(drop=True)
    for column in ("mean", "sd", "mean_lower", "mean_upper"):
        np.testing.assert_allclose(longer[column], 50 * rate[column])
    nugget = counts.table("parameters").set_index("name").at["nugget", "estimate"]
    process = stats.lognorm(rate["latent_sd"], scale=np.exp(rate["latent_mean"] + nugget / 2))
    np.testing.assert_allclose(rate["mean"], process.mean())
    np.testing.assert_allclose(rate["mean_p_above_2"], process.sf(2), atol=1e-6)
    assert (longer["q_0.975"] == longer["upper"]).all()
    assert (longer["upper"] % 1 == 0).all()
    assert (longer["p_above_2"] > rate["p_above_2"]).all()


def test_a_total_and_its_error_are_those_of_conditional_draws(counts, tmp_path):
    shape = {"type": "Polygon", "coordinates": [SQUARE]}
    features = [{"type": "Feature", "properties": {}, "geometry": shape}]
    (tmp_path / "area.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    x, y = np.meshgrid(*[np.linspace(0.225, 0.675, 10)] * 2)
    pd.DataFrame({"x": x.ravel(), "y": y.ravel()}).to_csv(at := tmp_path / "at.csv", index=False)
    (found,) = predict(counts, at=at, areas=tmp_path / "area.geojson").itertuples()
    draws = simulate(counts, at=at, n=2000, conditional=True)
    totals = draws.groupby("draw")["count_truth"].mean() * 0.25
    assert found.total == pytest.approx(totals.mean(), rel=0.02)
    assert found.total_sd == pytest.approx(totals.std(), rel=0.08)
    assert (draws["count"] % 1 == 0).all()
    assert draws["count"].mean() == pytest.approx(found.mean, rel=0.03)


def test_further_counts_move_the_prediction_to_their_rate(counts, tmp_path):
    at, given = tmp_path / "at.csv", tmp_path / "given.csv"
    at.write_text("x,y\n0.5,0.5\n")
    given.write_text("x,y,count,hours\n" + "0.5,0.5,600,100\n" * 20)
    before, after = (predict(counts, at=at, given=file)["mean"][0] for file in (None, given))
    assert before < 3
    assert after == pytest.approx(6, rel=0.15)
    given.write_text("x,y,count,hours\n0.5,0.5,2.5,1\n")
    with pytest.raises(InputError, match=r"given\.csv: .* not a whole number"):
        predict(counts, at=at, given=given)


@pytest.mark.usefixtures("coarse_maps")
def test_the_report_judges_the_family(counts):
    page = summarize(counts).report.read_text()
    for words in ("Randomised quantile residuals", "Reliability", "The mean deviance is"):
        assert words in page
    assert "for one unit of hours" in page


def test_the_bins_of_a_reliability_plot_weigh_rows_by_their_effort():
    rows = {"mean": [1.0, 3, 8, 8], "observed": [0, 4, 10, 5], "effort": [10, 30, 10, 10]}
    found = binned(pd.DataFrame(rows).loc[np.repeat(range(4), 8)].reset_index())
    np.testing.assert_allclose(found[["predicted", "observed"]], [[0.1, 0.1], [0.8, 0.75]])


def test_the_default_warps_counts_and_resumes_exactly(tmp_path, caplog):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((500, 2)), columns=["x", "y"])
    wave = np.sin(14 * expit(14 * table["x"] - 7)) * np.cos(3 * table["y"])
    table.assign(z=rng.poisson(np.exp(2.5 + wave))).to_csv(tmp_path / "z.csv", index=False)
    spec = Spec(
        data={"path": tmp_path / "z.csv", "coords": ["x", "y"], "response": "z"},
        model={"family": "negative_binomial", "solver": "nngp", "defaults": "keep", **QUICK},
        warp={"space": [{"type": "awu", "r": 12, "grad": 15}]},
        training={"checkpoint_seconds": 0},
    )
    whole = fit(spec, tmp_path / "whole")
    assert whole.record["selection"]["leading model"] == "warped"
    assert any(finding.text.startswith("The warp helped") for finding in whole.verdict())

    caplog.set_level("INFO", "deepspat")
    with interrupted_at("pilot 1: 3 "), pytest.raises(KeyboardInterrupt):
        fit(spec, tmp_path / "broken")
    resumed = fit(spec, tmp_path / "broken", resume=True)
    assert "resuming fit" in caplog.text
    for name in ("parameters", "left_out"):
        pd.testing.assert_frame_equal(resumed.table(name), whole.table(name), check_exact=True)


def test_folds_of_presence_are_scored_by_brier_and_auc(tmp_path):
    spec = spec_of(tmp_path, survey(200), "binomial", "present", validation={"folds": 2})
    run = fit(spec, tmp_path / "run")
    scores, rows = run.scores().iloc[0], run.table("predictions")
    assert scores["brier"] == pytest.approx(((rows["mean"] - rows["observed"]) ** 2).mean())
    assert scores["deviance"] == pytest.approx(2 * scores["log_score"])
    assert scores["auc"] > 0.6


def test_a_spec_draws_from_its_family_with_a_column_that_a_fit_can_read(tmp_path):
    spec = spec_of(tmp_path, survey(), "tweedie", exposure="hours").model_dump(exclude_none=True)
    truth = {"variance": 1e-6, "dispersion": 2, "power": 1.5, "beta.intercept": np.log(4)}
    draws = simulate(Spec(**spec | {"simulate": {"sites": 50, "parameters": truth}}), n=200)
    assert (draws["hours"] == 1).all()
    assert draws["count"].mean() == pytest.approx(4, rel=0.05)
    assert (draws["count"] == 0).mean() == pytest.approx(np.exp(-2), abs=0.015)


@pytest.mark.parametrize(
    ("study", "log_likelihood", "expected"),
    [
        ("rongelap", -1317.989, {"beta.intercept": 1.83065, "variance": 0.29638, "range": 103.265}),
        ("loaloa", -645.661, {"variance": 1.422}),
    ],
)
def test_the_peers_estimates(outside, monkeypatch, study, log_likelihood, expected):
    monkeypatch.setenv("DEEPSPAT_DATA", str(outside))
    run = fit(STUDIES / f"{study}.yaml")
    found = run.table("parameters").set_index("name")["estimate"]
    assert -run.record["objective"] == pytest.approx(log_likelihood, abs=2e-3)
    assert found[list(expected)].to_dict() == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize(
    ("family", "response", "effort"),
    [("poisson", "count", {"exposure": "hours"}), ("binomial", "positive", {"trials": "tested"})],
)
def test_the_estimates_match_gpboost(tmp_path, family, response, effort):
    values, model = peer_values("families"), {"fixed": {"nugget": 0}, "approximation": "laplace"}
    run = fit(spec_of(tmp_path, pd.DataFrame(values["rows"]), family, response, model, **effort))
    found, expected = (
        run.table("parameters").set_index("name")["estimate"],
        values[family]["estimates"],
    )
    assert -run.record["objective"] == pytest.approx(values[family]["log_likelihood"], abs=2e-3)
    assert found[list(expected)].to_dict() == pytest.approx(expected, rel=2e-3)


def changed(column, value):
    table = survey().astype({column: object})
    table.loc[6, column] = value
    return table


SEPARATED = survey().assign(
    present=lambda rows: rows["depth"] > 0.5,
    gear=lambda rows: np.where((rows["count"] == 0) & (rows.index < 30), "net", "line"),
)
TRIALS = {"response": "positive", "trials": "tested"}


@pytest.mark.parametrize(
    ("table", "family", "keys", "message"),
    [
        (changed("count", -1), "poisson", {}, r"(?s)'count' is negative.*row 7: "),
        (changed("count", 1.5), "negative_binomial", {}, r"(?s)not a whole number.*row 7: "),
        (changed("count", -0.5), "tweedie", {}, "is negative"),
        (changed("count", "<1"), "poisson", {}, "poisson cannot be combined with censored"),
        (changed("positive", 99), "binomial", TRIALS, r"(?s)more successes than.*row 7: "),
        (changed("tested", 40.5), "binomial", TRIALS, "line 8, column 'tested'.*whole number"),
        (changed("hours", 0), "poisson", {"exposure": "hours"}, "line 8.*'hours'.*not positive"),
        (survey(), "binomial", {"response": "positive"}, "neither 0 nor 1; name .* data.trials"),
        (survey(), "gamma", {}, "is zero, .* tweedie"),
        (survey().assign(count=0), "poisson", {}, "is zero, so there is nothing to map"),
        (survey().eval("positive = tested"), "binomial", TRIALS, "equal to the trials in every"),
        (
            SEPARATED,
            "binomial",
            {"response": "present", "covariates": ["hours", "depth", "tested"]},
            "'present' is separated by 'depth':",
        ),
        (
            SEPARATED,
            "tweedie",
            {"covariates": ["depth", "gear"]},
            "by 'gear': where 'gear' is .*trend: linear",
        ),
        (survey(), "poisson", TRIALS, "data.trials does not go with .*poisson; .* to binomial"),
        (survey(), "normal", {"exposure": "hours"}, "does not go with model.family: normal"),
        (survey(), "normal", {"model": {"approximation": "laplace"}}, "set model.family, or"),
        (survey(), "poisson", {"error_sd": "hours"}, "cannot be combined with data.error_sd"),
        (survey(), "poisson", {"response": ["count", "tested"]}, "with several responses"),
        (survey(), "poisson", {"model": {"solver": "frk"}}, "with model.solver: frk"),
        (survey(), "poisson", {"model": {"transform": "log"}}, "with model.transform: log"),
        (survey(), "poisson", {"model": {"noise": "smooth"}}, "with model.noise: smooth"),
        (survey(), "poisson", {"model": {"fixed": {"beta.intercept": 1}}}, "always fitted"),
    ],
)
def test_what_a_family_cannot_take_is_refused(tmp_path, table, family, keys, message):
    with pytest.raises(InputError, match=rf"(?s)survey\.csv.*{message.removeprefix('(?s)')}"):
        check(spec_of(tmp_path, table, family, **keys))


def test_a_test_file_is_checked_too_and_extremes_take_no_effort(tmp_path):
    changed("count", -1).to_csv(test := tmp_path / "test.csv", index=False)
    with pytest.raises(InputError, match=r"test\.csv: .* is negative"):
        check(spec_of(tmp_path, survey(), "poisson", validation={"test": test}))
    pd.read_csv(ROOT / "data" / "maxima.csv").assign(n=1).to_csv(path := tmp_path / "maxima.csv")
    with pytest.raises(InputError, match=r"data\.trials does not go with model\.type: max_stable"):
        check(spec_for("maxima", f"data.path={path}", "data.trials=n"))


def test_the_normal_family_is_no_change_to_a_spec():
    named = check(spec_for("field", "model.family=normal"))
    assert named.fingerprint == check(spec_for("field")).fingerprint
    with pytest.raises(InputError, match="did you mean 'poisson'"):
        spec_for("field", "model.family=poison")
    with pytest.raises(InputError, match="did you mean 'negative_binomial'"):
        spec_for("field", "model.family=nbinom2")


@pytest.mark.parametrize("words", [("TRUE", "FALSE"), ("yes", "No"), ("T", "F")], ids=str)
def test_presence_may_be_written_in_words(tmp_path, words):
    table = survey()
    spelt = table.assign(present=np.where(table["present"], *words))
    spelt.loc[0, "present"] = "NA"
    found = check(spec_of(tmp_path, spelt, "binomial", "present")).data.values[:, 0]
    np.testing.assert_array_equal(found, table["present"][1:])


@pytest.mark.parametrize(
    ("columns", "family", "effort"),
    [
        (["present"], "binomial", {}),
        (["count", "hours"], "negative_binomial", {"exposure": "hours"}),
        (["positive", "tested"], "binomial", {"trials": "tested"}),
    ],
)
@pytest.mark.parametrize("order", [list, reversed])
def test_init_names_the_family_of_presence_and_of_counts(tmp_path, columns, family, effort, order):
    survey()[["x", "y", *order(columns)]].to_csv(tmp_path / "survey.csv", index=False)
    spec = yaml.safe_load(init(tmp_path / "survey.csv", tmp_path / "spec.yaml"))
    assert spec["model"]["family"] == family
    assert spec["data"].items() >= {"response": columns[0], **effort}.items()
    assert family in check(tmp_path / "spec.yaml").plan.description


def test_init_takes_a_censored_column_before_a_count(tmp_path):
    table = survey()[["x", "y", "count", "hours"]]
    lead = np.random.default_rng(0).uniform(1, 9, len(table)).round(2).astype(str)
    lead[::5] = "<1"
    table.assign(lead=lead).to_csv(tmp_path / "survey.csv", index=False)
    spec = yaml.safe_load(init(tmp_path / "survey.csv", tmp_path / "spec.yaml"))
    assert spec["data"]["response"] == "lead"


def test_init_only_mentions_a_family_for_whole_numbers_of_another_name(tmp_path):
    survey().eval("zinc = count + 100")[["x", "y", "zinc"]].to_csv(tmp_path / "a.csv", index=False)
    text = init(tmp_path / "a.csv")
    assert "# family: negative_binomial" in text
    assert "family" not in yaml.safe_load(text)["model"]

"""What a run says about itself, and how runs are compared."""

import html

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from typer.testing import CliRunner

import deepspat_cli
from deepspat_cli import InputError, Spec
from deepspat_cli.cli.app import app
from deepspat_cli.data.dataset import Encoding, TimeAxis
from deepspat_cli.jobs import total_checks
from deepspat_cli.models import Gaussian
from deepspat_cli.predictive import paired
from tests.cases import FLAT, PLAIN, covariance

NAMED = {"covariance": "exponential"} | PLAIN


def field(count=150, scale=0.3, noise=0.1, seed=0):
    rng = np.random.default_rng(seed)
    sites = rng.random((count, 2))
    sigma = covariance(sites, sites, 1, scale) + noise**2 * np.eye(count)
    values = np.linalg.cholesky(sigma) @ rng.standard_normal(count)
    return pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "z": values})


@pytest.fixture
def spec(tmp_path):
    def spec(frame, data=None, model=None, **sections):
        frame.to_csv(path := tmp_path / f"{len(list(tmp_path.glob('*.csv')))}.csv", index=False)
        roles = {"path": path, "coords": ["x", "y"], "response": "z"} | (data or {})
        keys = {"data": roles, "warp": FLAT, "model": NAMED | (model or {})}
        return Spec.model_validate(keys | sections)

    return spec


@pytest.fixture
def fit(spec, tmp_path):
    return lambda *given, name="run", **keys: deepspat_cli.fit(
        spec(*given, **keys), tmp_path / name
    )


def said(run, doubtful):
    return " ".join(finding.text for finding in run.verdict() if finding.doubtful == doubtful)


def test_with_no_validation_the_rows_are_left_out_as_dense_kriging_would(fit):
    frame = field(60)
    run = fit(frame)
    known = run.table("parameters").set_index("name")["estimate"]
    sites, values = frame[["x", "y"]].to_numpy(), frame["z"].to_numpy()
    sigma = covariance(sites, sites, known["variance"], known["range"]) + known["nugget"] * np.eye(
        60
    )
    precision = np.linalg.inv(sigma)
    errors = -precision @ (values - known["beta.intercept"]) / precision.diagonal()
    np.testing.assert_allclose(run.table("left_out")["error"], errors, atol=1e-4)
    assert "no validation" in said(run, doubtful=False)
    assert f"err by {np.sqrt(np.mean(errors**2)):.3g} in" in said(run, doubtful=False)
    of_the_others = values.std() * len(values) / (len(values) - 1)
    assert f"trend alone by {of_the_others:.3g}" in said(run, doubtful=False)
    assert not said(run, doubtful=True)
    assert run.record["aic"] == pytest.approx(2 * run.record["objective"] + 6)
    assert run.record["bic"] == pytest.approx(2 * run.record["objective"] + 3 * np.log(59))


def test_a_warp_is_judged_against_a_stationary_fit_to_the_same_rows(run, tmp_path):
    flat = run.spec.model_copy(update={"warp": run.spec.warp.model_copy(update={"space": []})})
    theirs = deepspat_cli.fit(flat, tmp_path / "flat").table("predictions")
    ours = run.table("predictions")
    assert ours["crps_of_stationary"].mean() == pytest.approx(theirs["crps"].mean(), rel=0.03)
    change = ours["crps"].mean() / ours["crps_of_stationary"].mean() - 1
    assert f"the CRPS is {abs(change):.1%} ± " in said(run, doubtful=False)
    assert "aic" not in run.record  # its weights are shrunk


def test_a_paired_error_is_the_spread_of_the_ratio():
    rng, found = np.random.default_rng(0), []
    groups = np.repeat(np.arange(40), 10)
    for _ in range(400):
        shared = rng.exponential(size=400) * rng.exponential(size=40)[groups]
        own = shared * rng.uniform(0.5, 1.3, size=40)[groups]
        found.append(paired.change(own, shared, groups, power=0.5))
    values, errors = np.transpose(found)
    assert errors.mean() == pytest.approx(values.std(), rel=0.15)


def test_a_warp_that_was_not_tried_is_not_judged(fit):
    assert "warp" not in said(fit(field(50), model={"variance": "auto"}), doubtful=False)
    tried = fit(field(50), warp={"space": [{"type": "lft"}]}, name="tried")
    assert "The warp did not help" in said(tried, doubtful=False)


def test_noise_is_no_better_than_its_trend(fit):
    assert "the model is no better" in said(fit(field(scale=1e-4)), doubtful=True)


def test_a_trend_that_was_left_in_the_field_is_told_with_its_cure(fit):
    frame = field(noise=0.01).assign(z=lambda rows: 0.01 * rows["z"] + 5 * rows["x"])
    assert "add x or y to data.covariates" in said(fit(frame), doubtful=True)
    assert "`range`" not in said(fit(frame, {"covariates": ["x"]}, name="cured"), doubtful=True)


def test_a_parameter_at_its_bound_is_told(fit):
    frame = field(60).assign(z=lambda rows: np.sin(9 * rows["x"]) * np.cos(9 * rows["y"]))
    run = fit(frame, model={"covariance": "matern", "fixed": {"nugget": 1e-5}})
    assert "`smoothness` is" in said(run, doubtful=True)
    assert "at or near its bound of 6" in said(run, doubtful=True)


def test_intervals_that_are_too_narrow_are_told(fit, caplog):
    held = {"fixed": {"variance": 0.1, "nugget": 1e-4, "range": 0.3}}
    run = fit(field(), model=held, validation={"folds": 2})
    assert "intervals are too narrow" in said(run, doubtful=True)
    assert "intervals are too narrow" in caplog.text


def test_a_stray_site_is_named_by_its_row_before_any_fit(spec):
    frame = field(40) * 1000 + 500_000
    assert not deepspat_cli.check(spec(frame)).findings()
    frame.loc[[3, 17], ["x", "y"]] = 0
    frame.loc[0, "z"] = np.nan
    (found,) = deepspat_cli.check(spec(frame)).findings()
    assert "rows 4, 18 are far from all other sites, at x 0, y 0" in found.text


def profiles():
    top = field(30, scale=0.02).rename_axis("pit").reset_index()
    return pd.concat(
        [top.assign(depth=d, z=top["z"] + 0.1 * np.sin(d + top["x"])) for d in range(4)]
    )


def test_rows_that_nothing_tells_apart_are_told(spec):
    (found,) = deepspat_cli.check(spec(profiles())).findings()
    assert "120 rows share 30 sites" in found.text
    assert "'depth' would tell them apart" in found.text


def test_a_field_that_hardly_changes_with_depth_is_told(fit):
    frame = profiles().assign(z=lambda rows: rows.groupby("pit")["z"].transform("first"))
    frame["z"] += np.random.default_rng(0).normal(0, 0.05, len(frame))
    run = fit(frame, {"coords": ["x", "y", "depth"]}, warp=FLAT | {"vertical": "own"})
    assert "The field hardly changes with depth" in said(run, doubtful=True)


def test_whole_profiles_are_held_out_by_their_column_or_their_place(spec, fit):
    data = {"coords": ["x", "y", "depth"]}
    for by in ("pit", "places"):
        job = deepspat_cli.check(spec(profiles(), data, validation={"folds": 5, "by": by}))
        for mask in job.masks:
            assert set(profiles()[mask].groupby("pit").size()) == {4}
    leaky = fit(profiles(), data, validation={"fraction": 0.3, "by": "sites"})
    assert "set validation.by to places" in said(leaky, doubtful=True)
    with pytest.raises(InputError, match="pit"):
        deepspat_cli.check(spec(profiles(), data, validation={"folds": 5, "by": "pits"}))


def test_a_tie_looks_like_a_tie_and_other_rows_are_not_compared(fit, tmp_path):
    frame, held = field(200), {"fraction": 0.5}

    def stretched(factor):
        return {"anisotropy": True, "fixed": {"anisotropy.stretch_1": factor}}

    runs = [
        fit(frame, model=stretched(1.25), validation=held, name="wide"),
        fit(frame, model=stretched(0.8), validation=held, name="tall"),
        fit(frame, model={"fixed": {"range": 0.005}}, validation=held, name="poor"),
    ]
    summary = deepspat_cli.summarize(*runs, out=tmp_path / "three")
    (verdict,), table = summary.tables["Verdict"]["text"], summary.tables["Comparison"]
    assert "ties with" in verdict
    assert verdict.endswith("clearly beats poor.")
    assert "objective" not in table
    assert "objective" not in summary.report.read_text()
    assert "objective" in pd.read_parquet(tmp_path / "three" / "comparison.parquet")
    best = table["crps"].idxmin()
    gaps = runs[2].table("predictions")["crps"] - runs[best].table("predictions")["crps"]
    assert table["crps_gap"][2] == pytest.approx(gaps.mean())
    assert table["crps_gap_se"][2] == pytest.approx(gaps.sem(), rel=0.5)

    other = fit(frame, validation=held, seed=2, name="other")
    summary = deepspat_cli.summarize(runs[0], other, out=tmp_path / "two")
    assert "other held out other data than wide" in summary.tables["Verdict"]["text"][0]
    assert "crps_gap" not in summary.tables["Comparison"]


def test_the_fitted_variogram_is_the_models_own(fit):
    frame = field(80)
    run = fit(frame, model={"fixed": {"variance": 2, "range": 0.3, "nugget": 0.1}})
    with run.restored() as fitted:
        pairs = fitted.semivariances(0).sort_values("distance")
    np.testing.assert_allclose(pairs["fitted"], 2.1 - 2 * np.exp(-pairs["distance"] / 0.3))
    upper = np.triu_indices(80, 1)
    distances, gaps = cdist(frame[["x", "y"]], frame[["x", "y"]]), cdist(frame[["z"]], frame[["z"]])
    np.testing.assert_allclose(pairs["empirical"], gaps[upper][distances[upper].argsort()] ** 2 / 2)


@pytest.mark.usefixtures("coarse_maps")
def test_the_verdict_comes_first_and_names_stay_text(fit):
    x, y, z = "<b>`x`</b>", "y/$a$", "<script>$\\frac{[/b]"
    frame = field(40).set_axis([x, y, z], axis=1)
    frame.loc[0, x] = 500
    run = fit(frame, {"coords": [x, y], "response": z}, validation={"fraction": 0.25})
    result = CliRunner().invoke(app, ["summarize", str(run.path)])
    assert result.stdout.startswith("Verdict")
    assert "warning: In 0.csv, row 1 is far" in result.stdout
    page = (run.path / "summary" / "report.html").read_text()
    assert "<b>" not in page
    assert "<script>" not in page
    assert html.escape(z) in page
    assert (
        page.index("Verdict")
        < page.index("Residuals")
        < page.index("Variograms")
        < page.index("Parameters")
    )


def test_totals_that_a_transform_inflates_are_doubted(fit):
    frame = field(100)
    frame["z"] = np.where(frame["z"] > frame["z"].median(), 5 + frame["z"], 1e-4)
    held = {"variance": 30.0, "range": 0.3, "nugget": 5.0}
    text = said(fit(frame, model={"transform": "log", "fixed": held}), doubtful=True)
    assert "The totals are too high" in text
    assert "model.family" in text


def test_times_with_too_few_positive_values_are_not_said_to_agree():
    rng, year = np.random.default_rng(0), 2000 + np.arange(600) % 3
    rows = pd.DataFrame(rng.random((600, 2)), columns=["x", "y"]).assign(
        year=year, observed=rng.exponential(size=600) * (year != 2001), mean=1.0
    )
    rows.loc[year == 2001, "mean"] = 0.2
    encoding = Encoding(coords=["x", "y"], responses=["z"], time=TimeAxis(column="year"))
    *_, last = total_checks.findings(rows, encoding, Gaussian(), are_left_out=True)
    assert "leaves out year 2001, with under 10 positive values" in last.text


@pytest.mark.parametrize(("columns", "words"), [({}, "are scaled"), ({"presence": 0.5}, "Do not")])
def test_a_hurdles_total_is_not_said_to_be_mended(columns, words):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.random((600, 2)), columns=["x", "y"])
    rows = rows.assign(observed=rng.exponential(size=600), mean=1.4, **columns)
    encoding, model = Encoding(coords=["x", "y"], responses=["z"]), Gaussian.model_construct()
    model = model.model_copy(update={"totals": "matched"})
    (finding,) = total_checks.findings(rows, encoding, model, are_left_out=True)
    assert words in finding.text

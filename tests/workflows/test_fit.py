import errno
import json
import shutil

import numpy as np
import pandas as pd
import pytest

import deepspat_cli
from deepspat_cli import ComputationError, InputError, Run, check, fit, load_spec, predict
from deepspat_cli.runs.folder import digest
from deepspat_cli.workflows import fit as fit_module
from tests.cases import ROOT, spec_for

FLAT = ("warp.space=[]", "model.anisotropy=false")
QUICK = (*FLAT, "model.covariance=exponential")
FILES = {"run.json", "spec.yaml", "model.nc"} | {
    f"{name}.parquet"
    for name in ("parameters", "warped", "history", "predictions", "scores", "left_out")
}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def from_table(tmp_path, table, *overrides):
    table.to_csv(tmp_path / "table.csv", index=False)
    return spec_for(
        "field", f"data.path={tmp_path / 'table.csv'}", "data.select={}", *QUICK, *overrides
    )


@pytest.fixture
def field():
    return pd.read_csv(ROOT / "data" / "field.csv")[:80]


@pytest.fixture
def copy(run, tmp_path):
    return shutil.copytree(run.path, tmp_path / "moved")


def test_a_run_folder_has_what_is_promised(run):
    assert {path.name for path in run.path.iterdir()} == FILES
    record = run.record
    assert (record["format_version"], record["status"], record["device"]) == (5, "complete", "cpu")
    assert record["inputs"]["data"]["sha256"] == digest(ROOT / "data" / "field.csv")
    assert (
        record["rows"]["read"] == record["rows"]["kept"] + record["rows"]["dropped"]["not selected"]
    )
    assert list(run.table("warped")) == ["x", "y", "warped_1", "warped_2"]
    assert list(run.table("history"))[:4] == ["step", "objective", "gradient_norm", "seconds"]
    held_out, scores = run.table("predictions"), run.table("scores").iloc[0]
    assert list(scores.index)[:5] == ["response", "fold", "n", "rmspe", "mae"]
    assert scores["rmspe"] == pytest.approx(((held_out["mean"] - held_out["z"]) ** 2).mean() ** 0.5)


def test_a_moved_run_predicts_as_it_did_in_the_fit(run, copy, tmp_path):
    held_out = run.table("predictions")
    held_out[["x", "y"]].to_parquet(tmp_path / "at.parquet")
    again = predict(copy, at=tmp_path / "at.parquet")
    pd.testing.assert_frame_equal(again[["mean", "sd"]], held_out[["mean", "sd"]], check_exact=True)


def test_the_resolved_spec_gives_the_same_run(run, tmp_path):
    again = fit(run.path / "spec.yaml", tmp_path / "again")
    assert again.record["fingerprint"] == run.record["fingerprint"]
    for name in ("parameters", "predictions"):
        pd.testing.assert_frame_equal(again.table(name), run.table(name), check_exact=True)


@pytest.mark.parametrize("blocks", ["false", "true"])
def test_folds_predict_each_row_once_and_keep_the_fit_to_all(tmp_path, field, blocks):
    spec = from_table(tmp_path, field, f"validation={{folds: 3, blocks: {blocks}}}")
    run = fit(spec, tmp_path / "run")
    held_out = run.table("predictions")
    assert sorted(held_out["observed"]) == sorted(field["z"])
    assert list(run.table("scores")["fold"]) == [1, 2, 3]
    assert run.record["rows"]["fitted"] == 80
    error = held_out["mean"] - held_out["observed"]
    assert run.scores()["rmspe"][0] == pytest.approx((error**2).mean() ** 0.5)


def test_blocks_hold_out_rows_that_are_far_from_the_rest():
    def gap(blocks):
        job = check(spec_for("field", "data.select={}", f"validation.blocks={blocks}"))
        training, held_out, *_ = job.split()
        return np.linalg.norm(held_out.coords[:, None] - training.coords, axis=2).min(axis=1).mean()

    assert gap("true") > 2 * gap("false")


@pytest.mark.parametrize("by", ["replicates", "sites"])
@pytest.mark.parametrize(
    ("sample", "score"), [("maxima", "pairwise_log_likelihood"), ("events", "gradient_score")]
)
def test_extremes_are_scored_on_replicates_or_sites(tmp_path, sample, score, by):
    def scored(name, *more):
        spec = spec_for(sample, *FLAT, f"validation={{fraction: 0.4, by: {by}}}", *more)
        return fit(spec, tmp_path / name).scores().iloc[0]

    good, bad = scored("good"), scored("bad", "model.fixed={range: 30, smoothness: 1}")
    assert good["coefficient_error"] < bad["coefficient_error"]
    assert (good[score] > bad[score]) == (sample == "maxima")


def test_rows_that_lack_something_are_counted_and_keep_their_place(tmp_path, field, caplog):
    field = field.assign(soil=np.tile(["clay", "sand"], 40), mean=1.0, error=0.01)
    field.loc[0, "z"] = field.loc[1, "x"] = field.loc[2, "soil"] = np.nan
    spec = from_table(tmp_path, field, "data.covariates=[soil]", "data.error_sd=error")
    run = fit(spec, tmp_path / "run")
    assert run.record["rows"]["dropped"] == {
        "no response": 1,
        "no coordinate": 1,
        "no covariate": 1,
    }
    assert "no coordinate" in caplog.text
    assert "beta.soil.sand" in set(run.table("parameters")["name"])
    predicted = predict(run, at=tmp_path / "table.csv")
    assert list(predicted["mean"].isna()[:4]) == [False, True, True, False]
    assert (predicted["mean_input"] == 1).all()
    drawn = deepspat_cli.simulate(run).merge(field, on=["x", "y"])
    assert (drawn[["soil_x", "error_x"]].to_numpy() == drawn[["soil_y", "error_y"]]).all(axis=None)


def test_too_few_steps_give_a_warning(tmp_path, field, caplog):
    run = fit(from_table(tmp_path, field, "training.max_steps=1"), tmp_path / "run")
    assert run.record["converged"] is False
    assert "training.max_steps" in caplog.text


def test_an_exact_fit_beyond_the_allocation_is_refused_at_once(tmp_path, monkeypatch):
    table = pd.DataFrame(np.random.default_rng(0).random((20_000, 3)), columns=list("xyz"))
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "4000")
    assert check(from_table(tmp_path, table)).spec.model.solver == "nngp"
    with pytest.raises(InputError, match=r"GiB.*3.9 GiB.*nngp"):
        fit(from_table(tmp_path, table, "model.solver=exact"), tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_two_stations_at_one_place_are_named(tmp_path):
    table = pd.read_csv(ROOT / "data" / "maxima.csv").assign(station="Ely")
    pd.concat([table, table[:1].assign(station="Wye", z=9)]).to_csv(
        tmp_path / "twice.csv", index=False
    )
    with pytest.raises(
        InputError, match=r"(?s)twice.csv: two sites.*row 1: .*Ely.*row 1801: .*Wye"
    ):
        check(spec_for("maxima", f"data.path={tmp_path / 'twice.csv'}"))


def test_a_fold_that_cannot_be_fitted_is_refused_before_any_fit(tmp_path, field):
    table = field.assign(soil=["peat"] + ["clay"] * 79)
    with pytest.raises(InputError, match=r"without fold \d.*soil"):
        check(from_table(tmp_path, table, "data.covariates=[soil]", "validation={folds: 3}"))


def test_results_never_replace_a_runs_files_or_an_input(copy, tmp_path):
    at = shutil.copy(ROOT / "data" / "field.csv", tmp_path)
    for out in (copy / "model.nc", at, Run(copy).spec.data.path):
        with pytest.raises(InputError, match="choose another --out"):
            predict(copy, at=at, out=out)


def test_collinear_covariates_are_named(tmp_path, field):
    with pytest.raises(InputError, match=r"table.csv: the covariate 'feet'.*metres"):
        table = field.assign(metres=field["y"] ** 2, feet=3.3 * field["y"] ** 2)
        check(from_table(tmp_path, table, "data.covariates=[metres, feet]"))


def test_a_finished_run_is_replaced_only_by_force_and_other_files_stay(copy):
    spec = spec_for("field", *QUICK, "validation=null")
    (copy / "summary").mkdir()
    for name in ("notes.txt", "summary/mine.png", "summary/report.html"):
        (copy / name).write_text("text")
    with pytest.raises(InputError, match="--force"):
        fit(spec, copy)
    assert fit(spec, copy, force=True).table("scores") is None
    assert set(contents(copy)) == FILES - {"scores.parquet", "predictions.parquet"} | {
        "left_out.parquet",
        "notes.txt",
    }
    assert set(contents(copy / "summary")) == {"mine.png"}


@pytest.mark.parametrize("name", ["thesis.tex", "run.json", "checkpoints/epoch-1.pt"])
def test_force_never_writes_into_another_folder(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("{}")
    with pytest.raises(InputError, match="not a run folder"):
        fit(spec_for("field"), tmp_path, force=True)
    assert (tmp_path / name).read_text() == "{}"


def test_a_full_disk_leaves_the_old_run_whole(copy, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = contents(copy)
    monkeypatch.setattr("pyarrow.parquet.write_table", full)
    with pytest.raises(ComputationError, match="No space left"):
        fit(spec_for("field", *QUICK), copy, force=True)
    assert contents(copy) == before
    assert Run(copy).record["status"] == "complete"


@pytest.mark.parametrize("name", ["model.nc", "run.json"])
def test_a_damaged_run_is_refused(copy, name):
    (copy / name).write_bytes((copy / name).read_bytes()[:-40])
    with pytest.raises(InputError, match=f"damaged: {name}"):
        Run(copy)


def test_a_run_from_a_newer_format_is_refused(copy):
    (copy / "run.json").write_text(json.dumps(Run(copy).record | {"format_version": 99}))
    with pytest.raises(InputError, match="install a newer"):
        Run(copy)


def test_resume_skips_a_finished_run_and_refuses_changes(copy, tmp_path, monkeypatch):
    monkeypatch.setattr(fit_module, "_fit", lambda *_: pytest.fail("it was fitted again"))
    moved = shutil.copy(ROOT / "data" / "field.csv", tmp_path)
    fit(spec_for("field", f"data.path={moved}", "compute.threads=1"), copy, resume=True)
    with pytest.raises(InputError, match="spec has changed"):
        fit(spec_for("field", "seed=2"), copy, resume=True)
    pd.read_csv(moved)[1:].to_csv(moved, index=False)
    with pytest.raises(InputError, match="data have changed"):
        fit(spec_for("field", f"data.path={moved}"), copy, resume=True)


def test_the_time_between_checkpoints_is_no_change_to_the_spec(tmp_path, field):
    first = fit(from_table(tmp_path, field), tmp_path / "run")
    spec = spec_for("field", "training={}")
    assert (
        check(spec).fingerprint
        == check(spec_for("field", "training={checkpoint_seconds: 5}")).fingerprint
    )
    again = fit(
        from_table(tmp_path, field, "training.checkpoint_seconds=5"), first.path, resume=True
    )
    assert again.record == first.record


@pytest.mark.parametrize("name", ["model.nc", "scores.parquet"])
def test_resume_does_not_call_a_damaged_run_complete(tmp_path, name, caplog):
    folder = fit(spec := spec_for("field", *QUICK), tmp_path / "run").path
    caplog.set_level("INFO", "deepspat")
    caplog.clear()
    (folder / name).write_bytes((folder / name).read_bytes()[:-40])
    with pytest.raises(InputError, match=f"damaged: {name}"):
        fit(spec, folder, resume=True)
    assert "complete" not in caplog.text
    assert len(fit(spec, folder, resume=True, force=True).scores()) == 1


def test_a_gpu_that_is_not_there_is_an_error(tmp_path):
    from deepspat_cli.backend import tf

    if tf.config.list_physical_devices("GPU"):
        pytest.skip("this machine has a GPU")
    with pytest.raises(InputError, match="finds no GPU"):
        fit(spec_for("field", "compute.device=gpu"), tmp_path / "run")
    assert fit(spec_for("field", *QUICK), tmp_path / "run").record["status"] == "complete"


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/**/*.yaml")), ids=lambda path: path.stem)
def test_every_shipped_config_is_valid(path, request, monkeypatch):
    if path.parent.name == "studies":
        monkeypatch.setenv("DEEPSPAT_DATA", str(request.getfixturevalue("outside")))
    spec = load_spec(path)
    if spec.simulate and not spec.data.path.exists():
        assert len(deepspat_cli.simulate(spec)) == spec.simulate.sites
    else:
        assert len(check(spec).training) > 100

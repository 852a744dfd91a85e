"""Checkpoints of other formats and other algorithms."""

import shutil

import numpy as np
import pytest

from deepspat_cli import InputError, Spec, check, fit, load_spec
from deepspat_cli.runs.checkpoints import Checkpoints
from deepspat_cli.runs.migrations import fingerprints
from tests.cases import ROOT, spec_for
from tests.past_formats import FORMAT_1


@pytest.fixture
def interrupted(tmp_path):
    return shutil.copytree(FORMAT_1 / "interrupted", tmp_path / "run")


def its_spec():
    return load_spec(FORMAT_1 / "exact/spec.yaml", [f"data.path={ROOT / 'data/field.csv'}"])


def test_a_format_1_checkpoint_starts_each_stage_where_it_had_got_to(interrupted, tmp_path, caplog):
    with np.load(next(interrupted.glob("checkpoints/*.npz"))) as stored:
        reached = {str(stored[f"{k}.name"]): float(stored[f"{k}.value"]) for k in range(3)}
    warm, cold = (
        fit(its_spec(), folder, resume=True).table("history").groupby("stage")["objective"].first()
        for folder in (interrupted, tmp_path / "cold")
    )
    assert "resuming fit warm" in caplog.text
    # The first stage has the neighbours that it had. The last has those of a nearby point.
    assert warm["stationary start"] == pytest.approx(reached["stationary start"], rel=1e-9)
    assert warm["pilot 1"] == pytest.approx(reached["pilot 1"], abs=0.05)
    assert cold["pilot 1"] > reached["pilot 1"] + 5


def test_a_default_fit_that_format_1_began_goes_on_with_its_own_model(tmp_path, caplog):
    folder = shutil.copytree(FORMAT_1.with_name("begun-in-format-1"), tmp_path / "run")
    with np.load(next(folder.glob("checkpoints/*.npz"))) as stored:
        last = int(stored["stages"]) - 1
        name, reached = str(stored[f"{last}.name"]), float(stored[f"{last}.value"])
    arguments = {"overrides": ["data.select={x: {max: -0.2}}"], "resume": True}
    run = fit(ROOT / "configs/demo.yaml", folder, **arguments)
    assert "that release's default model" in caplog.text
    assert (run.spec.model.transform, run.spec.model.mixture) == ("none", "none")
    assert run.table("history").groupby("stage")["objective"].first()[name] == pytest.approx(
        reached, abs=0.3
    )
    assert fit(ROOT / "configs/demo.yaml", folder, **arguments).record == run.record


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("globe", {"coords": ["lon", "lat"], "geographic": True}),
        ("volume", {"coords": ["lon", "lat", "depth"]}),
    ],
)
def test_a_fit_that_format_3_began_stays_in_its_box(name, keys, tmp_path, caplog):
    caplog.set_level("INFO", "deepspat")
    begun = FORMAT_1.with_name("begun-in-format-3")
    folder = shutil.copytree(begun / name, tmp_path / "run")
    spec = Spec(data={"path": begun / "wide.csv", "response": "z", **keys})
    run = fit(spec, folder, resume=True)
    assert "resuming" in caplog.text
    assert "that release's default model" in caplog.text
    assert not (run.encoding.sphere or run.encoding.own_vertical)
    assert fit(spec, folder, resume=True).record == run.record


def test_a_checkpoint_from_a_newer_format_is_refused_and_kept(interrupted):
    old = next(interrupted.glob("checkpoints/*.npz"))
    newer = old.rename(old.with_name(old.name.replace("deepspat-1-", "deepspat-99-")))
    with pytest.raises(InputError, match="install a newer"):
        fit(its_spec(), interrupted, resume=True)
    assert newer.exists()


def test_a_damaged_old_checkpoint_is_named(interrupted):
    old = next(interrupted.glob("checkpoints/*.npz"))
    old.write_bytes(old.read_bytes()[:100])
    with pytest.raises(InputError, match=f"{old.name} is damaged"):
        fit(its_spec(), interrupted, resume=True)


def test_a_finished_format_1_run_is_complete_for_its_spec(tmp_path):
    folder = shutil.copytree(FORMAT_1 / "exact", tmp_path / "run")
    assert fit(its_spec(), folder, resume=True).record["format_version"] == 1


def test_the_fingerprints_that_format_1_gave_are_still_known():
    """The values are those of the release that wrote format 1."""
    for changes, released in (
        ([], "f98e158e3234f5ad"),
        (["training.checkpoint_seconds=5"], "abfc81644ee9a539"),
    ):
        job = check(ROOT / "configs/demo.yaml", changes)
        assert released in job.fingerprints
        assert released not in fingerprints(
            *[job.spec.model_copy(update={"seed": 2})] * 2, ["other"]
        )


def test_folds_that_another_algorithm_scored_are_fitted_again(run, tmp_path, monkeypatch):
    checkpoints = Checkpoints(tmp_path, check(spec_for("field")).fingerprints)
    checkpoints.save("fold 1", {"scores": run.table("scores")})
    assert checkpoints.load("fold 1")["scores"].equals(run.table("scores"))
    monkeypatch.setattr("deepspat_cli.runs.checkpoints.ALGORITHM", 99)
    assert checkpoints.load("fold 1") is None


def test_an_r_pareto_fit_that_format_2_began_keeps_its_method():
    """The fingerprint is the one that format 2 gave this spec."""
    job = check(ROOT / "configs/r_pareto.yaml", ["model={type: r_pareto, threshold_quantile: 0.5}"])
    assert job.spec.model.method == "wls"
    assert job.versions["96566357272b5900"].model.method == "score_matching"

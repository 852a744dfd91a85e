"""Real processes, stopped and killed at chosen points."""

import json
import os
import shutil
import signal
import threading

import pandas as pd
import pytest

from deepspat_cli import InputError, Run, fit, load_spec
from deepspat_cli.runs import lock
from tests import forks
from tests.cases import CONFIGS, ROOT, overrides_for
from tests.past_formats import FIXTURES

SABOTAGED = """
import logging, os, pathlib, sys
from deepspat_cli.cli.app import main

number, trigger = int(sys.argv.pop(1)), sys.argv.pop(1)

def watch(text):
    if trigger in str(text):
        os.kill(os.getpid(), number)
    return True

logging.getLogger("deepspat").addFilter(lambda record: watch(record.getMessage()))
rename = pathlib.Path.replace
pathlib.Path.replace = lambda source, target: watch(target) and rename(source, target)
main()
"""
"""The command, which signals itself on a given message, or just before it renames a given file."""
AUTOMATIC = ["warp.shrinkage=auto", "training.checkpoint_seconds=0", "training.max_steps=200"]
ONE_MODEL = "model.covariance=exponential"
"""A spec that names its covariance is spared the variants that the default model compares."""
STATIONARY = [ONE_MODEL, "model.anisotropy=false", "warp.space=[]"]


def case(sample, *more):
    return ROOT / "configs" / f"{CONFIGS[sample]}.yaml", [*overrides_for(sample), *AUTOMATIC, *more]


def stopped(number, trigger, path, overrides, out, *flags):
    arguments = [int(number), trigger, "fit", path, "--out", out, *flags]
    arguments += [f"--set={override}" for override in overrides]
    return forks.run(SABOTAGED, *arguments)


def assert_same(first, second):
    for name in ("parameters", "scores"):
        pd.testing.assert_frame_equal(first.table(name), second.table(name), check_exact=True)
    steps = [run.table("history").drop(columns="seconds") for run in (first, second)]
    pd.testing.assert_frame_equal(*steps, check_exact=True)


@pytest.mark.parametrize(
    ("number", "trigger", "sample", "more"),
    [
        (
            signal.SIGTERM,
            "pilot 1: 2 ",
            "drift",
            [ONE_MODEL, "model.site_effect=auto", "training.checkpoint_seconds=999"],
        ),
        (
            signal.SIGTERM,
            "transformed stationary 1: 1 ",
            "field",
            [f"data.path={FIXTURES / 'format-2/censored.csv'}"],
        ),
        (signal.SIGUSR1, "shrinkage 4: 1 ", "maxima", []),
        (
            signal.SIGINT,
            "fold 2, stationary: 1 ",
            "events",
            ["validation={folds: 2}", "warp.space=[]"],
        ),
        (
            signal.SIGKILL,
            "fit: 5 ",
            "field",
            [ONE_MODEL, "training.optimizer=adam", "training.max_steps=20"],
        ),
        (signal.SIGKILL, ".incoming/model.nc", "field", STATIONARY),
    ],
)
def test_a_stopped_fit_resumes_to_the_unbroken_result(
    tmp_path, caplog, number, trigger, sample, more
):
    caplog.set_level("INFO", "deepspat")
    path, overrides = case(sample, *more)
    result = stopped(number, trigger, path, overrides, tmp_path / "run")
    assert result.returncode == (-9 if number == signal.SIGKILL else 75), result.stderr
    assert "Traceback" not in result.stderr

    spec = load_spec(path, overrides)
    with pytest.raises(InputError, match="has not finished"):
        Run(tmp_path / "run")
    with pytest.raises(InputError, match="--resume or --force"):
        fit(spec, tmp_path / "run")
    with pytest.raises(InputError, match="spec has changed"):
        fit(load_spec(path, [*overrides, "seed=9"]), tmp_path / "run", resume=True)
    resumed = fit(spec, tmp_path / "run", resume=True)
    assert "resuming fit after" in caplog.text
    assert_same(resumed, fit(spec, tmp_path / "unbroken", resume=True))
    assert {p.name for p in resumed.path.iterdir()} == {"run.json", *resumed.record["files"]}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """Unbroken runs, by their seed."""
    folder = tmp_path_factory.mktemp("whole")
    specs = {seed: load_spec(*case("field", *STATIONARY, f"seed={seed}")) for seed in (1, 2)}
    return {seed: fit(spec, folder / str(seed)) for seed, spec in specs.items()}


@pytest.mark.parametrize(
    ("trigger", "seed"), [(".incoming/run.json", 1), ("run/scores.parquet", 2)]
)
def test_a_kill_during_replacement_leaves_one_whole_run(whole, tmp_path, trigger, seed):
    path, overrides = case("field", *STATIONARY)
    shutil.copytree(whole[1].path, tmp_path / "run")
    result = stopped(
        signal.SIGKILL, trigger, path, [*overrides, "seed=2"], tmp_path / "run", "--force"
    )
    assert result.returncode == -9
    assert_same(Run(tmp_path / "run"), whole[seed])


def test_two_jobs_cannot_write_one_folder(tmp_path):
    path, overrides = case("field")
    with lock.locked(tmp_path), pytest.raises(InputError, match="another job"):
        fit(path, tmp_path, overrides=overrides, force=True)


def test_a_lock_from_another_machine_holds_only_while_its_heart_beats(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT", 0.1)
    foreign, done = tmp_path / ".lock.1", threading.Event()
    foreign.write_text(json.dumps(["another-node", 1, 0]))

    def beat():
        while not done.wait(0.02):
            os.utime(foreign)

    threading.Thread(target=beat).start()
    try:
        with pytest.raises(InputError, match="another job"), lock.locked(tmp_path):
            pass
    finally:
        done.set()
    with lock.locked(tmp_path):
        assert [path.name for path in tmp_path.iterdir()] == [".lock.2"]

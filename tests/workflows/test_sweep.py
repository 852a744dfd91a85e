"""Sweeps and tiled predictions, on a real local Dask cluster."""

import contextlib
import json
import os
import signal
import threading
import time
from unittest.mock import Mock

import pandas as pd
import psutil
import pytest
from distributed import KilledWorker

from deepspat_cli import Cluster, InputError, Run, predict, sweep
from deepspat_cli.jobs import inputs
from deepspat_cli.runtime import queues
from deepspat_cli.workflows.sweep import _error_of
from tests.cases import ROOT, by_address, spec_for
from tests.forks import forking_workers

SERIAL = Cluster("none")
QUICK = ["warp.space=[]", "model.covariance=exponential", "model.anisotropy=false"]


def small_sweep(values, *overrides):
    return spec_for("field", *QUICK, f"sweep={values}", *overrides)


def listening():
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    sockets = []
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):  # a lock's heartbeat comes and goes
            sockets += process.net_connections("tcp")
    return {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN}


def test_a_cluster_that_loses_a_worker_equals_the_serial_sweep(tmp_path):
    values = "{model.covariance: [exponential, matern], model.fixed.range: [0.1, -1]}"
    spec = small_sweep(values, "validation={folds: 2}")
    seen, ended = {}, threading.Event()

    def kill_the_first_writer():
        while not (seen or ended.is_set()):
            for lock in tmp_path.glob("cluster/*/.lock.*"):
                if not seen and (content := lock.read_text()):
                    os.kill(json.loads(content)[1], signal.SIGSTOP)
                    seen["addresses"] = listening()
                    os.kill(json.loads(content)[1], signal.SIGKILL)
            time.sleep(0.01)

    threading.Thread(target=kill_the_first_writer, daemon=True).start()
    with forking_workers():
        spread = sweep(spec, tmp_path / "cluster", cluster=Cluster(workers=2))
    ended.set()
    serial = sweep(spec, tmp_path / "serial", cluster=SERIAL)
    assert seen["addresses"] == {"127.0.0.1"}
    assert list(serial["error"].notna()) == [False, True, False, True]
    assert "model.fixed.range" in serial["error"][1]
    pd.testing.assert_frame_equal(
        *(t.drop(columns="seconds") for t in (spread, serial)), check_exact=True
    )
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "cluster/scores.parquet"), spread)
    assert "exponential" in (tmp_path / "cluster/report.html").read_text()


def test_a_job_array_fills_the_sweep_and_finished_runs_are_skipped(tmp_path):
    two, three = (small_sweep(f"{{seed: {seeds}}}") for seeds in ([1, 2], [3, 1, 2]))
    folders = [tmp_path / sweep(two, tmp_path, index=index)["run"][0] for index in (0, 1)]
    before = [Run(folder).record for folder in folders]
    assert list(sweep(three, tmp_path, cluster=SERIAL)["seed"]) == ["3", "1", "2"]
    assert [Run(folder).record for folder in folders] == before
    changed = two.model_copy(update={"validation": None})
    with pytest.raises(InputError, match="--force"):
        sweep(changed, tmp_path, cluster=SERIAL)
    assert "rmspe" not in sweep(changed, tmp_path, force=True, cluster=SERIAL)
    with pytest.raises(InputError, match="0 to 1"):
        sweep(two, tmp_path, index=2)


def test_finished_runs_share_one_reading_and_one_hash_of_their_data(tmp_path, monkeypatch):
    spec = small_sweep("{seed: [1, 2]}")
    sweep(spec, tmp_path, cluster=SERIAL)
    spies = {name: Mock(wraps=getattr(inputs, name)) for name in ("digest", "read_training")}
    for name, spy in spies.items():
        monkeypatch.setattr(inputs, name, spy)
    assert len(sweep(spec, tmp_path, cluster=SERIAL)) == 2
    assert [spy.call_count for spy in spies.values()] == [1, 1]


def test_the_largest_run_limits_the_local_workers(tmp_path, monkeypatch):
    """The first run needs 0.7 GiB, and the second 1.4."""
    spec = spec_for("field", "model.basis=1900", "sweep={model.solver: [exact, frk]}")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "2048")
    monkeypatch.setattr(Cluster, "client", client := Mock(side_effect=KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        sweep(spec, tmp_path)
    assert client.call_args.args[0] == 1


def test_a_run_that_keeps_losing_its_worker_is_told_the_cure():
    future = Mock(status="error", exception=lambda: KilledWorker("run", Mock(), 20))
    assert "memory or walltime" in _error_of(future)


def test_a_swept_key_cannot_be_set(tmp_path):
    with pytest.raises(InputError, match=r"model\.covariance is swept"):
        sweep(ROOT / "configs/sweep.yaml", tmp_path, overrides=["model.covariance=matern"])


def test_tiles_go_to_a_scheduler_that_is_given_by_its_address(run, monkeypatch):
    """This worker starts afresh, as a user's does."""
    monkeypatch.setattr("deepspat_cli.jobs.tiles.TILE", 40)
    with Cluster(workers=1).client(tasks=1) as client:
        spread = predict(run, grid=[10, 10], cluster=by_address(client.cluster))
        assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) == 3
    pd.testing.assert_frame_equal(spread, predict(run, grid=[10, 10]), check_exact=True)


@pytest.mark.parametrize(("kind", "line"), [("slurm", "--cpus-per-task=6"), ("pbs", "ncpus=6")])
def test_a_queued_worker_has_all_its_jobs_cores_for_one_task(kind, line):
    with queues.cluster_in(kind, {"cores": 6, "queue": "short"}) as cluster:
        script = cluster.job_script()
        assert listening() == {"127.0.0.1"}
    assert all(part in script for part in (line, "short", "--nthreads 1"))

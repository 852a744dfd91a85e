"""Real Dask workers on loopback. A queue is two scripts, which start and stop them here."""

import os
import signal
import time
from pathlib import Path

import dask
import psutil
import pytest
from distributed import LocalCluster

from deepspat_cli import Cluster, ComputationError, InputError
from deepspat_cli.runtime import gpus, queues, resources, upkeep
from deepspat_cli.runtime.cluster import worker_environments
from tests.cases import ROOT

PATIENCE = 60


def assert_closed_to_others(client):
    """Dask's own ports ask for a key, and neither they nor any other is beyond loopback."""
    workers = client.scheduler_info()["workers"]
    nannies = [worker["nanny"] for worker in workers.values() if worker["nanny"]]
    assert all(each.startswith("tls://") for each in [client.scheduler.address, *workers, *nannies])
    processes = map(psutil.Process, [os.getpid(), *client.run(os.getpid).values()])
    sockets = [each for process in processes for each in process.net_connections("tcp")]
    assert {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN} == {"127.0.0.1"}


def test_gpus_are_dealt_out_and_shared_only_if_too_few(monkeypatch):
    monkeypatch.setattr(resources, "cores", lambda: 8)
    dealt = [
        (each[gpus.VISIBLE], each[gpus.SHARERS], each[resources.THREADS])
        for each in worker_environments(3, ["4", "7"])
    ]
    assert dealt == [("4", "2", "2"), ("7", "1", "2"), ("4", "2", "2")]
    assert [each[gpus.VISIBLE] for each in worker_environments(2, [])] == ["", ""]


def test_a_local_cluster_has_a_worker_on_each_gpu(nvidia_smi, monkeypatch):
    nvidia_smi("GPU 0: A100 (UUID: GPU-aa)\nGPU 1: A100 (UUID: GPU-bb)")
    monkeypatch.setattr(resources, "cores", lambda: 8)
    with Cluster().client(tasks=5) as client:
        assert sorted(client.run(os.getenv, gpus.VISIBLE).values()) == ["GPU-aa", "GPU-bb"]
        assert_closed_to_others(client)
        key = Path(client.security.tls_client_key)
    assert not key.parent.exists()


def test_a_job_that_ends_is_replaced_though_the_queue_refuses_at_first(
    command, tmp_path, monkeypatch, caplog
):
    command(
        "sbatch",
        f"""
        cd {tmp_path}
        if [ -e full ]; then rm full; echo QOSMaxSubmitJobPerUserLimit >&2; exit 1; fi
        PYTHONPATH={ROOT} setsid bash -c "$(cat "$1")" >/dev/null 2>&1 &
        echo $! | tee job
        """,
    )
    command("scancel", 'kill -KILL -- "-$1"')
    command("squeue", "true")
    monkeypatch.setattr(upkeep, "ROUND_SECONDS", 0.1)
    monkeypatch.setattr(upkeep, "IDLE_SECONDS", 0.1)
    cluster = Cluster("slurm", workers=1, options={"nanny": False, "local_directory": tmp_path})
    quick = dask.config.set({"distributed.deploy.lost-worker-timeout": "0.1s"})
    with quick, cluster.client(tasks=1) as client:
        first = client.submit(os.getpid, pure=False).result(PATIENCE)
        (tmp_path / "full").touch()
        os.killpg(int((tmp_path / "job").read_text()), signal.SIGKILL)
        assert client.submit(os.getpid, pure=False).result(PATIENCE) != first
        (worker,) = client.scheduler_info()["workers"].values()
        assert not worker["memory_limit"]
        assert_closed_to_others(client)
        assert client.cluster.scheduler.allowed_failures == queues.ALLOWED_LOSSES
    assert "QOSMaxSubmitJobPerUserLimit" in caplog.text
    assert "no worker has joined" in caplog.text


@pytest.fixture
def numbered_jobs(command, tmp_path, monkeypatch):
    """A queue that starts nothing, and is asked often. Returns a file with a line for each job."""
    (submitted := tmp_path / "submitted").touch()
    command("sbatch", f'echo "[$SLURM_MEM_PER_CPU]" >>{submitted}; wc -l <{submitted}')
    command("scancel", "true")
    monkeypatch.setattr(upkeep, "ROUND_SECONDS", 0.02)
    monkeypatch.setattr(upkeep, "ASKING_SECONDS", 0)
    return submitted


def test_jobs_that_end_before_they_join_are_replaced_but_not_for_ever(numbered_jobs, command):
    command("squeue", "echo 1 CANCELLED; echo 2 FAILED; echo 3 FAILED")
    stopped = pytest.raises(ComputationError, match=r"before their workers joined.* job 3 \(FAILED")
    with stopped, Cluster("slurm").client(tasks=1) as client:
        client.submit(os.getpid).result(5)
    assert len(numbered_jobs.read_text().split()) == 3


@pytest.mark.parametrize("answer", ["echo 1 PENDING", "echo 7 FAILED", "exit 1"])
def test_a_job_is_kept_unless_slurm_says_that_it_has_ended(numbered_jobs, command, answer):
    (asked := numbered_jobs.with_name("asked")).touch()
    command("squeue", f"echo >>{asked}; {answer}")
    with Cluster("slurm").client(tasks=1):
        deadline = time.monotonic() + PATIENCE
        while len(asked.read_text()) < 2:
            assert time.monotonic() < deadline
            time.sleep(0.01)
    assert len(numbered_jobs.read_text().split()) == 1


def test_a_job_does_not_inherit_the_memory_of_the_commands_own_job(
    numbered_jobs, command, monkeypatch
):
    command("squeue", "true")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "500")
    with Cluster("slurm").client(tasks=1):
        assert numbered_jobs.read_text() == "[]\n"


def test_a_queue_that_takes_no_job_is_an_error(command):
    command("sbatch", "echo invalid partition >&2; exit 1")
    with pytest.raises(InputError, match="invalid partition"), Cluster("slurm").client(tasks=2):
        pass


def test_the_users_own_worker_arguments_are_kept():
    options = {"worker_extra_args": ["--lifetime", "1h"]}
    with queues.cluster_in("slurm", options) as cluster:
        assert "--host 127.0.0.1 --lifetime 1h" in cluster.job_script()


def test_the_interface_may_come_from_dasks_configuration(caplog):
    interface = dask.config.set({"jobqueue.slurm.interface": "lo"})
    with interface, queues.cluster_in("slurm", {}) as cluster:
        assert "--host" not in cluster.job_script()  # a worker refuses to have both
    assert "listens on loopback" not in caplog.text


def test_the_memory_limit_of_anothers_workers_is_warned_of(caplog):
    keys = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, processes=False, memory_limit="16GiB", **keys) as theirs,
        Cluster(theirs.scheduler_address).client(tasks=1),
    ):
        assert "--memory-limit 0" in caplog.text

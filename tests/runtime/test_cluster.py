"""Real Dask workers on loopback. A queue is two scripts, which start and stop them here."""

import os
import signal
from pathlib import Path

import dask
import psutil
import pytest
from distributed import LocalCluster

from deepspat_cli import Cluster, InputError
from deepspat_cli.runtime import gpus, queues, resources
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
    monkeypatch.setattr(queues, "ROUND_SECONDS", 0.1)
    monkeypatch.setattr(queues, "IDLE_SECONDS", 0.1)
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

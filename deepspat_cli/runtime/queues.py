"""Dask workers as jobs in a Slurm or PBS queue. Each runs one task at a time on all its cores."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Iterator, Mapping
from typing import Any

from deepspat_cli.errors import InputError, log
from deepspat_cli.runtime import dask_settings, process
from deepspat_cli.runtime.dask_settings import LOOPBACK, extra

QUEUES = {"slurm": "SLURMCluster", "pbs": "PBSCluster"}
DEFAULTS = {"cores": 4, "memory": "16GiB"}
ALLOWED_LOSSES = 20
"""How often a task may lose its worker. Dask allows 3, but a long fit loses one to each walltime,
and goes on from its checkpoint. The limit is for a task that kills every worker itself."""
ROUND_SECONDS = 10.0
"""Between two looks for jobs that have ended."""
IDLE_SECONDS = 600.0
"""With no worker for so long, the user is told where to look."""


def cluster_in(kind: str, options: Mapping[str, Any]) -> Any:
    """A dask-jobqueue cluster with the user's `options`, and no jobs yet."""
    options = {**DEFAULTS, **options}
    scheduler = {**dask_settings.SCHEDULER, "allowed_failures": ALLOWED_LOSSES}
    scheduler["dashboard_address"] = f"{LOOPBACK}:0"
    arguments = ["--preload", process.__name__, "--memory-limit", str(dask_settings.NO_LIMIT)]
    if "interface" not in options:
        scheduler["host"] = LOOPBACK
        arguments += ["--host", LOOPBACK]
        log.warning(
            "the scheduler listens on loopback, so only jobs on this machine can join; "
            "name the cluster's network with --cluster-option interface=ib0"
        )
    cluster = getattr(extra("dask_jobqueue"), QUEUES[kind])
    try:
        options["worker_extra_args"] = arguments + options.get("worker_extra_args", [])
        allotment = _allotment(kind, options.pop("cores"), options["memory"])
        return cluster(
            job_cls=_closing(cluster.job_cls),
            cores=1,
            processes=1,
            scheduler_options=scheduler,
            **(allotment | options),
        )
    except (TypeError, ValueError) as fault:
        raise InputError(f"--cluster-option: {fault}") from None


@contextlib.contextmanager
def keeping_jobs(cluster: Any, jobs: int) -> Iterator[None]:
    """Submit so many `jobs`, and another for each that ends, as at its walltime."""
    for _ in range(jobs):
        cluster.worker_spec.update(cluster.new_worker_spec())
    refusal = cluster.sync(_submit_missing, cluster)
    if refusal and not cluster.workers:
        raise InputError(f"the queue takes no job; check each --cluster-option. {refusal}")
    done = threading.Event()
    keeper = threading.Thread(target=_keep_up, args=(cluster, done), daemon=True)
    keeper.start()
    try:
        yield
    finally:
        done.set()
        keeper.join()


def _keep_up(cluster: Any, done: threading.Event) -> None:
    """dask-jobqueue notes that a job is lost, and does nothing about it."""
    idle_since, earlier_refusal = time.monotonic(), None
    while not done.wait(ROUND_SECONDS):
        refusal = cluster.sync(_submit_missing, cluster)
        if refusal and not earlier_refusal:
            log.warning("the queue refused a job, which will be offered again. %s", refusal)
        earlier_refusal = refusal
        if cluster.observed:
            idle_since = time.monotonic()
        elif time.monotonic() - idle_since > IDLE_SECONDS:
            idle_since = time.monotonic()
            log.warning(
                "no worker has joined for a while; if the jobs are not waiting in the queue, "
                "stop this command and read their logs"
            )


async def _submit_missing(cluster: Any) -> str | None:
    """Submit each planned job that is not in the queue. Returns the queue's refusal, if any."""
    try:
        await cluster
    except (OSError, RuntimeError, ValueError) as fault:
        refused = [name for name, job in cluster.workers.items() if job.job_id is None]
        for name in refused:
            await cluster.workers.pop(name).close()
        return " ".join(str(fault).split())
    return None


def _closing(job_class: Any) -> type:
    """dask-jobqueue's jobs never say that they have closed, which Dask asserts at its own end."""

    class Job(job_class):
        async def close(self) -> None:
            await super().close()
            self.status = extra("distributed.core").Status.closed

    return Job


def _allotment(kind: str, cores: int, memory: str) -> dict[str, Any]:
    """Ask the queue for all the `cores`, though Dask is told of one."""
    if kind == "slurm":
        return {"job_cpu": cores}
    mebibytes = extra("dask.utils").parse_bytes(memory) // 2**20
    return {"resource_spec": f"select=1:ncpus={cores}:mem={mebibytes}MB"}

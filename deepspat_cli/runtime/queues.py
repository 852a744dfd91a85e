"""Dask workers as jobs in a Slurm or PBS queue. Each runs one task at a time on all its cores."""

from __future__ import annotations

import contextlib
import os
import shlex
import threading
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from deepspat_cli.errors import ComputationError, InputError, log
from deepspat_cli.runtime import dask_settings, process, slurm, tls
from deepspat_cli.runtime.dask_settings import HTTP_ADDRESS, LOOPBACK, extra
from deepspat_cli.runtime.gpu_requests import with_a_gpu

QUEUES = {"slurm": "SLURMCluster", "pbs": "PBSCluster"}
DEFAULTS = {"cores": 4, "memory": "16GiB"}
ALLOWED_LOSSES = 20
"""How often a task may lose its worker. Dask allows 3, but a long fit loses one to each walltime,
and goes on from its checkpoint. The limit is for a task that kills every worker itself."""
ROUND_SECONDS = 10.0
"""Between two looks for jobs that have ended."""
ASKING_SECONDS = 30.0
"""Between two questions to Slurm about the jobs whose workers have yet to join."""
MOST_FALSE_STARTS = 3
"""How often in a row jobs may be found to have ended unjoined, while there is no worker at all."""
IDLE_SECONDS = 600.0
"""With no worker for so long, the user is told where to look."""
WHAT_A_JOB_NEEDS = (
    "check that a job can reach the scheduler (--cluster-option interface=NAME) and see the keys "
    "(--cluster-option shared_temp_directory=FOLDER)"
)


@contextlib.contextmanager
def cluster_in(kind: str, options: Mapping[str, Any], needs_gpus: bool = False) -> Iterator[Any]:
    """A dask-jobqueue cluster with the user's `options`, keys of its own, and no jobs yet."""
    options = {**DEFAULTS, **options}
    for name in ("protocol", "security"):
        if options.pop(name, None):
            log.warning("--cluster-option %s is ignored, as the run has TLS keys of its own", name)
    # Slurm's jobs start in the working folder and write their logs there, so they can see it.
    shared = _setting(kind, options, "shared_temp_directory") or "."
    folder = Path(os.path.expandvars(shared)).expanduser().absolute()
    with contextlib.ExitStack() as stack:
        try:
            keys = stack.enter_context(tls.fresh_keys(folder))
        except OSError as fault:
            raise InputError(
                f"cannot keep the cluster's keys in {folder}: {fault.strerror or fault}; name a "
                "folder that the jobs can see with --cluster-option shared_temp_directory=FOLDER"
            ) from None
        yield stack.enter_context(_new_cluster(kind, options, keys, needs_gpus))


def _setting(kind: str, options: Mapping[str, Any], name: str) -> Any:
    """The user's option, or else what Dask's configuration has for it."""
    return options.get(name) or extra("dask").config.get(f"jobqueue.{kind}.{name}", None)


def _new_cluster(kind: str, options: dict[str, Any], keys: Any, needs_gpus: bool) -> Any:
    scheduler = {**dask_settings.SCHEDULER, "allowed_failures": ALLOWED_LOSSES}
    scheduler["dashboard_address"] = HTTP_ADDRESS
    arguments = ["--preload", process.__name__, "--memory-limit", str(dask_settings.NO_LIMIT)]
    arguments += ["--no-dashboard", "--dashboard-address", HTTP_ADDRESS]
    # dask-jobqueue would write these paths without quotes.
    arguments += ["--tls-ca-file", shlex.quote(keys.tls_ca_file)]
    arguments += ["--tls-cert", shlex.quote(keys.tls_worker_cert)]
    arguments += ["--tls-key", shlex.quote(keys.tls_worker_key)]
    if not _setting(kind, options, "interface"):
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
        with dask_settings.without_pages():
            return cluster(
                job_cls=_adapted(cluster.job_cls, kind, needs_gpus),
                cores=1,
                processes=1,
                security=keys,
                scheduler_options=scheduler,
                **(allotment | options),
            )
    except (TypeError, ValueError) as fault:
        raise InputError(f"--cluster-option: {fault}") from None


@contextlib.contextmanager
def keeping_jobs(client: Any, kind: str, jobs: int) -> Iterator[None]:
    """Submit so many `jobs`, and another for each that ends, as at its walltime."""
    cluster = client.cluster
    for _ in range(jobs):
        cluster.worker_spec.update(cluster.new_worker_spec())
    refusal = cluster.sync(_submit_missing, cluster)
    if refusal and not cluster.workers:
        raise InputError(f"the queue takes no job; check each --cluster-option. {refusal}")
    keeper = _Keeper(client, kind)
    thread = threading.Thread(target=keeper.keep_up, daemon=True)
    thread.start()
    try:
        yield
    finally:
        keeper.done.set()
        thread.join()
        if keeper.failure:  # whatever the closed client has made the block raise
            raise keeper.failure from None


class _Keeper:
    """dask-jobqueue notes that a worker is lost, and does nothing about it. Of a job that ends
    before its worker joins, it knows nothing."""

    def __init__(self, client: Any, kind: str) -> None:
        self.done = threading.Event()
        self.failure: ComputationError | None = None
        self._client, self._cluster, self._kind = client, client.cluster, kind
        self._joined: set[str] = set()
        self._false_starts = 0
        self._asked = self._idle_since = time.monotonic()

    def keep_up(self) -> None:
        earlier_refusal = None
        while not self.done.wait(ROUND_SECONDS):
            self._drop_ended_jobs()
            if self.failure:
                self._client.close()  # which ends every wait for a task
                return
            refusal = self._cluster.sync(_submit_missing, self._cluster)
            if refusal and not earlier_refusal:
                log.warning("the queue refused a job, which will be offered again. %s", refusal)
            earlier_refusal = refusal
            self._warn_if_idle()

    def _drop_ended_jobs(self) -> None:
        """Those whose workers never joined. Dask drops the others."""
        present, jobs = self._cluster.observed, dict(self._cluster.workers)
        self._joined |= {job.job_id for name, job in jobs.items() if name in present}
        awaited = {job.job_id: name for name, job in jobs.items() if job.job_id not in self._joined}
        if present:
            self._false_starts = 0
        if self._kind != "slurm" or not awaited or time.monotonic() - self._asked < ASKING_SECONDS:
            return
        self._asked = time.monotonic()
        ended = {job: state for job, state in slurm.ended_jobs().items() if job in awaited}
        if not ended:
            return
        for job in ended:
            self._cluster.sync(_drop, self._cluster, awaited[job])
        self._false_starts += 1
        example = "job {} ({})".format(*ended.popitem())
        if self._false_starts < MOST_FALSE_STARTS:
            log.warning("%s ended before its worker joined, and is replaced", example)
        else:
            self.failure = ComputationError(
                f"jobs ended again and again before their workers joined; read the log of {example}"
                f", and {WHAT_A_JOB_NEEDS}"
            )

    def _warn_if_idle(self) -> None:
        if self._cluster.observed:
            self._idle_since = time.monotonic()
        elif time.monotonic() - self._idle_since > IDLE_SECONDS:
            self._idle_since = time.monotonic()
            log.warning(
                "no worker has joined for a while; if the jobs are not waiting in the queue, "
                "stop this command, read their logs, and %s",
                WHAT_A_JOB_NEEDS,
            )


async def _drop(cluster: Any, name: str) -> None:
    """Forget a job but not its plan, so that another is submitted."""
    if name in cluster.workers:
        await cluster.workers.pop(name).close()


async def _submit_missing(cluster: Any) -> str | None:
    """Submit each planned job that is not in the queue. Returns the queue's refusal, if any."""
    try:
        await cluster
    except (OSError, RuntimeError, ValueError) as fault:
        refused = [name for name, job in cluster.workers.items() if job.job_id is None]
        for name in refused:
            await _drop(cluster, name)
        return " ".join(str(fault).split())
    return None


def _adapted(job_class: Any, kind: str, needs_gpus: bool) -> type:
    """dask-jobqueue's class of jobs, with what it has no option for."""

    class Job(job_class):
        submit_command = slurm.SUBMIT if kind == "slurm" else job_class.submit_command

        def __init__(self, *arguments: Any, security: Any, **options: Any) -> None:
            """The paths of the `security` are among the worker's arguments already."""
            super().__init__(*arguments, **options)
            if needs_gpus:
                self.job_header: str = with_a_gpu(kind, self.job_header, self.job_directives_skip)

        async def close(self) -> None:
            """The original never says that it has closed, which Dask asserts at its own end."""
            await super().close()
            self.status = extra("distributed.core").Status.closed

    return Job


def _allotment(kind: str, cores: int, memory: str) -> dict[str, Any]:
    """Ask the queue for all the `cores`, though Dask is told of one."""
    if kind == "slurm":
        return {"job_cpu": cores}
    mebibytes = extra("dask.utils").parse_bytes(memory) // 2**20
    return {"resource_spec": f"select=1:ncpus={cores}:mem={mebibytes}MB"}

"""Dask workers as jobs in a Slurm or PBS queue. Each runs one task at a time on all its cores."""

from __future__ import annotations

import contextlib
import os
import shlex
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from deepspat_cli.errors import InputError, log
from deepspat_cli.runtime import dask_settings, process, slurm, tls
from deepspat_cli.runtime.dask_settings import HTTP_ADDRESS, LOOPBACK, extra
from deepspat_cli.runtime.gpu_requests import with_a_gpu

QUEUES = {"slurm": "SLURMCluster", "pbs": "PBSCluster"}
DEFAULTS = {"cores": 4, "memory": "16GiB"}
ALLOWED_LOSSES = 20
"""How often a task may lose its worker. Dask allows 3, but a long fit loses one to each walltime,
and goes on from its checkpoint. The limit is for a task that kills every worker itself."""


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

"""Where tasks run: in this process, or on a Dask cluster that is local, queued or already there."""

from __future__ import annotations

import contextlib
import importlib
import logging
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

from deepspat_cli.errors import ComputationError, InputError
from deepspat_cli.runtime import process, resources

log = logging.getLogger("deepspat")

LOOPBACK = "127.0.0.1"
QUEUES = {"slurm": "SLURMCluster", "pbs": "PBSCluster"}


@dataclass(frozen=True)
class Cluster:
    kind: str = "local"
    """local, slurm, pbs, none (this process), or a scheduler's address such as tcp://node:8786."""
    workers: int | None = None
    """Left out: one for each core here, or one job for each task, up to 10, in a queue."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """For slurm and pbs, dask-jobqueue's arguments: queue, cores, memory, walltime, interface."""

    def __post_init__(self) -> None:
        if self.kind not in ("local", "none", *QUEUES) and ":" not in self.kind:
            raise InputError(
                f"--cluster {self.kind}: give local, slurm, pbs, none, or a scheduler's address"
            )
        if self.options and self.kind not in QUEUES:
            raise InputError("--cluster-option goes with --cluster slurm or pbs")

    @property
    def serial(self) -> bool:
        return self.kind == "none"

    @contextlib.contextmanager
    def client(self, tasks: int) -> Iterator[Any]:
        """A `distributed.Client`. A cluster that is started for it is stopped with it."""
        distributed = _extra("distributed")
        with contextlib.ExitStack() as stack:
            target: Any = self.kind
            try:
                if self.kind == "local":
                    scratch = stack.enter_context(tempfile.TemporaryDirectory())
                    target = stack.enter_context(self._local(distributed, tasks, scratch))
                elif self.kind in QUEUES:
                    target = stack.enter_context(self._queued(tasks))
                client = stack.enter_context(distributed.Client(target, set_as_default=False))
            except (OSError, RuntimeError) as fault:
                raise ComputationError(f"cannot start on --cluster {self.kind}: {fault}") from fault
            yield client

    def _local(self, distributed: ModuleType, tasks: int, scratch: str) -> Any:
        workers = self.workers or min(tasks, resources.cores())
        return distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host=LOOPBACK,
            dashboard_address=f"{LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
            local_directory=scratch,
            silence_logs=logging.CRITICAL,
            preload=[process.__name__],
            env={resources.THREADS: str(max(1, resources.cores() // workers))},
        )

    def _queued(self, tasks: int) -> Any:
        """Each job is one worker, which runs one task at a time on all the job's cores."""
        options = {"cores": 4, "memory": "16GiB", **self.options}
        scheduler = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
        if "interface" not in options:
            scheduler["host"] = LOOPBACK
            options["worker_extra_args"] = ["--host", LOOPBACK]
            log.warning(
                "the scheduler listens on loopback, so only jobs on this machine can join; "
                "name the cluster's network with --cluster-option interface=ib0"
            )
        extra = options.get("worker_extra_args", [])
        options["worker_extra_args"] = [*extra, "--preload", process.__name__]
        kind = getattr(_extra("dask_jobqueue"), QUEUES[self.kind])
        cores = options.pop("cores")
        allotment = {"job_cpu": cores} if self.kind == "slurm" else {}
        if self.kind == "pbs":
            memory = _extra("dask.utils").parse_bytes(options["memory"]) // 2**20
            allotment = {"resource_spec": f"select=1:ncpus={cores}:mem={memory}MB"}
        try:
            return kind(
                n_workers=self.workers or min(tasks, 10),
                cores=1,
                processes=1,
                scheduler_options=scheduler,
                **(allotment | options),
            )
        except (TypeError, ValueError) as fault:
            raise InputError(f"--cluster-option: {fault}") from None


def _extra(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            "Dask is not installed; install deepspat's `cluster` extra, or use --cluster none"
        ) from None

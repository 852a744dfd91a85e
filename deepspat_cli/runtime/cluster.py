"""Where tasks run: in this process, or on a Dask cluster that is local, queued or already there."""

from __future__ import annotations

import contextlib
import logging
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import cycle, islice
from pathlib import Path
from typing import Any

from deepspat_cli.errors import ComputationError, InputError, log
from deepspat_cli.runtime import dask_settings, gpus, process, queues, resources, tls, upkeep
from deepspat_cli.runtime.dask_settings import HTTP_ADDRESS, LOOPBACK, extra
from deepspat_cli.runtime.queues import QUEUES

MOST_JOBS = 10
"""That are put in a queue unasked."""


@dataclass(frozen=True)
class Cluster:
    kind: str = "local"
    """local, slurm, pbs, none (this process), or a scheduler's address such as tls://node:8786."""
    workers: int | None = None
    """Left out: one for each GPU or else each core here, or one job for each task in a queue."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """For slurm and pbs, dask-jobqueue's arguments: queue, cores, memory, walltime, interface.
    For a tls:// address, the files of the keys: tls_ca_file, tls_client_cert, tls_client_key."""

    def __post_init__(self) -> None:
        if self.kind not in ("local", "none", *QUEUES) and ":" not in self.kind:
            raise InputError(
                f"--cluster {self.kind}: give local, slurm, pbs, none, or a scheduler's address"
            )
        if self.kind.startswith("tls://"):
            if unknown := sorted(set(self.options) - set(tls.FILE_OPTIONS)):
                raise InputError(
                    f"--cluster-option {unknown[0]}: a tls:// scheduler takes only "
                    + ", ".join(tls.FILE_OPTIONS)
                )
        elif self.options and self.kind not in QUEUES:
            raise InputError("--cluster-option goes with --cluster slurm, pbs or a tls:// address")

    @property
    def serial(self) -> bool:
        return self.kind == "none"

    def size(self, tasks: int, use_gpus: bool = True) -> int | None:
        """How many workers `client` starts. Of a cluster that is already there, `workers`."""
        if self.kind in QUEUES:
            return self.workers or min(tasks, MOST_JOBS)
        if self.kind == "local":
            devices = gpus.visible() if use_gpus else []
            return self.workers or min(tasks, resources.cores(), len(devices) or tasks)
        return self.workers

    @contextlib.contextmanager
    def client(self, tasks: int, use_gpus: bool = True, needs_gpus: bool = False) -> Iterator[Any]:
        """A `distributed.Client`. A cluster that is started for it is stopped with it.

        tasks: the most workers that could be kept busy.
        use_gpus: whether local workers are given this machine's GPUs, if it has any.
        needs_gpus: whether each job in a queue asks for a GPU.
        """
        distributed, size = extra("distributed"), self.size(tasks, use_gpus) or 0
        with contextlib.ExitStack() as stack:
            target: Any = self.kind
            keys = None  # a cluster that is started here gives the client its own
            try:
                if self.kind == "local":
                    scratch = stack.enter_context(tempfile.TemporaryDirectory())
                    fresh = stack.enter_context(tls.fresh_keys(Path(scratch)))
                    with dask_settings.without_pages():
                        local = self._local(size, use_gpus, scratch, fresh)
                    target = stack.enter_context(local)
                elif self.kind in QUEUES:
                    queued = queues.cluster_in(self.kind, self.options, needs_gpus)
                    target = stack.enter_context(queued)
                else:
                    tls.warn_if_open(self.kind)
                    keys = tls.users_keys(self.kind, self.options)
                client = distributed.Client(target, security=keys, set_as_default=False)
                stack.enter_context(client)
            except (OSError, RuntimeError) as fault:
                cure = f"; if it runs with other keys, {tls.HOW_TO_GIVE_KEYS}" if keys else ""
                raise ComputationError(
                    f"cannot start on --cluster {self.kind}: {fault}{cure}"
                ) from fault
            if self.kind in QUEUES:
                stack.enter_context(upkeep.keeping_jobs(client, self.kind, size))
            _warn_of_memory_limits(client)
            yield client

    def _local(self, workers: int, use_gpus: bool, scratch: str, keys: Any) -> Any:
        devices = gpus.visible() if use_gpus else []
        cluster = extra("distributed").LocalCluster(
            n_workers=0,
            threads_per_worker=1,
            host=LOOPBACK,
            security=keys,
            dashboard_address=HTTP_ADDRESS,
            scheduler_kwargs=dask_settings.SCHEDULER,
            memory_limit=dask_settings.NO_LIMIT,
            local_directory=scratch,
            silence_logs=logging.CRITICAL,
            preload=[process.__name__],
        )
        # LocalCluster would make its workers alike. These start when it is entered.
        template = cluster.new_spec
        for number, environment in enumerate(worker_environments(workers, devices)):
            options = template["options"] | {"env": environment}
            cluster.worker_spec[number] = template | {"options": options}
        return cluster


def worker_environments(workers: int, devices: Sequence[str]) -> list[dict[str, str]]:
    """The variables that give each of this machine's workers its part of the cores and GPUs.

    Each sees one of the `devices`, or none. Where they are too few, it is told how many share it.
    """
    threads = str(max(1, resources.cores() // workers))
    dealt = list(islice(cycle(devices or [""]), workers))
    return [
        {resources.THREADS: threads, gpus.VISIBLE: device, gpus.SHARERS: str(dealt.count(device))}
        for device in dealt
    ]


def _warn_of_memory_limits(client: Any) -> None:
    """Workers that someone else started have one by default."""
    if any(worker["memory_limit"] for worker in client.scheduler_info()["workers"].values()):
        log.warning(
            "Dask pauses these workers at 80% of their memory limit and kills them at 95%, which "
            "a fit's own check does not foresee; start them with --memory-limit 0"
        )

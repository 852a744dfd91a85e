"""Keeping a cluster's jobs in the queue: submitting them, and replacing those that end."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Iterator
from typing import Any

from deepspat_cli.errors import ComputationError, InputError, log
from deepspat_cli.runtime import slurm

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

"""How a fit is divided among a cluster's workers: its objective in shards, and its folds whole."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

from deepspat_cli.backend import computing
from deepspat_cli.errors import ComputationError, InputError, log
from deepspat_cli.jobs import validation
from deepspat_cli.jobs.job import BASE_MEMORY, Job, check
from deepspat_cli.runs.folder import RunFolder
from deepspat_cli.runtime import progress, resources
from deepspat_cli.runtime.cluster import Cluster
from deepspat_cli.runtime.dask_settings import extra
from deepspat_cli.runtime.shards import Workers
from deepspat_cli.spec import Spec

MOST_WARNINGS = 1000
"""That are brought back from a fold."""


def if_needed(job: Job, given: Spec, cluster: Cluster | None) -> Cluster | None:
    """None if one process is to do all. Refuses a cluster that the spec leaves nothing to do."""
    if cluster is None or cluster.serial:
        return None
    reason = job.spec.model.why_not_sharded()
    if job.folds or not reason:
        return cluster
    if job.spec.model.spares_a_cluster(given.model):
        log.warning("--cluster %s is not used, as %s", cluster.kind, reason)
        return None
    raise InputError(
        f"--cluster {cluster.kind} has nothing to share out: there are no validation.folds, "
        f"and {reason}; change one of those, or leave out --cluster"
    )


@contextlib.contextmanager
def started(job: Job, given: Spec, cluster: Cluster, folder: Path) -> Iterator[Crew]:
    compute, sharded = job.compute, job.spec.model.why_not_sharded() is None
    tasks, use_gpus = len(job.training) if sharded else job.folds, compute.device != "cpu"
    if cluster.kind == "local":
        each = BASE_MEMORY if sharded else job.memory
        tasks = max(1, min(tasks, (resources.memory() - job.memory) // each))
    with cluster.client(tasks, use_gpus, needs_gpus=compute.device == "gpu") as client:
        workers = Workers(client, cluster.size(tasks, use_gpus), partial(computing, compute))
        crew = Crew(job, given, cluster.kind, workers, folder.absolute(), sharded)
        if sharded:
            workers.warm_up()
        else:  # they would be idle during the main fit
            crew.hand_out_folds()
        yield crew


@dataclass
class Crew:
    """The workers of one fit."""

    job: Job
    given: Spec
    kind: str
    workers: Workers
    folder: Path
    sharded: bool
    _folds: Sequence[Any] = ()

    def hand_out_folds(self) -> None:
        # From the spec as written, so that a worker comes to the same fingerprint.
        fit = partial(_fold_with_warnings, self.given, self.folder)
        folds = range(1, self.job.folds + 1)
        self._folds = [self.workers.client.submit(fit, fold, pure=False) for fold in folds]

    def finish(self) -> dict[str, Any]:
        """After the main fit: leave the folds among the checkpoints. Returns facts for run.json.

        Folds that are too large for a worker are left to this process, which shards each in turn.
        """
        if self.sharded and self.job.folds and self.job.memory <= self._room():
            self.hand_out_folds()
        for done, fold in enumerate(self._folds, 1):
            for warning in _result(fold, done):
                log.warning("%s", warning)
            progress.report("validation", done, len(self._folds), "folds")
        shards = self.workers.count if self.sharded else 0
        return {"kind": self.kind, "shards": shards, "folds": len(self._folds)}

    def _room(self) -> int:
        """The bytes that one worker may take."""
        if self.kind == "local":
            return (resources.memory() - self.job.memory) // self.workers.count
        return self.workers.client.submit(resources.memory, pure=False).result()


def fit_fold(spec: Spec, folder: Path, fold: int) -> None:
    """Leave a fold's results among the run's checkpoints, where its fit will find them."""
    RunFolder(folder).check_writable()
    job = check(spec).as_begun_in(folder)
    with computing(job.compute) as device:
        job.check_memory(device)
        validation.cross_validated(job, job.checkpoints_in(folder), fold)


def _fold_with_warnings(spec: Spec, folder: Path, fold: int) -> list[str]:
    """Nobody reads a worker's log."""
    kept = BufferingHandler(MOST_WARNINGS)
    kept.setLevel(logging.WARNING)
    log.addHandler(kept)
    try:
        fit_fold(spec, folder, fold)
    finally:
        log.removeHandler(kept)
    return [record.getMessage() for record in kept.buffer]


def _result(task: Any, fold: int) -> list[str]:
    try:
        return task.result()
    except extra("distributed").KilledWorker:
        raise ComputationError(
            f"fold {fold} lost its worker again and again, as when memory or walltime runs out; "
            "add --resume, with more of either"
        ) from None

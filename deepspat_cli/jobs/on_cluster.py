"""How a fit is divided among a cluster's workers: its objective in shards, and its folds whole."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

from deepspat_cli.backend import Compute, computing
from deepspat_cli.errors import ComputationError, InputError
from deepspat_cli.jobs import validation
from deepspat_cli.jobs.job import BASE_MEMORY, Job, check
from deepspat_cli.runs.folder import RunFolder
from deepspat_cli.runtime import progress, resources
from deepspat_cli.runtime.cluster import Cluster
from deepspat_cli.runtime.dask_settings import extra
from deepspat_cli.runtime.shards import Workers
from deepspat_cli.spec import Spec

log = logging.getLogger("deepspat")

MOST_WARNINGS = 1000
"""That are brought back from a fold."""


def divided(job: Job, given: Spec, cluster: Cluster | None) -> Division | None:
    """None for a fit in this process. Refuses a cluster that would have nothing to do."""
    if cluster is None or cluster.serial:
        return None
    reason = job.spec.model.why_not_sharded()
    if reason and not job.folds:
        raise InputError(
            f"--cluster {cluster.kind} has nothing to share out: there are no validation.folds, "
            f"and {reason}; change one of those, or leave out --cluster"
        )
    return Division(job, given, cluster, sharded=reason is None)


@dataclass(frozen=True)
class Division:
    job: Job
    given: Spec
    """Before its defaults were filled in, so that a worker comes to the same fingerprint."""
    cluster: Cluster
    sharded: bool

    def own_compute(self) -> Compute:
        """Of this process, which leaves the GPUs to the workers that hold shards."""
        compute = self.job.spec.compute
        return compute.model_copy(update={"device": "cpu"}) if self.sharded else compute

    @contextlib.contextmanager
    def started(self, folder: Path) -> Iterator[Crew]:
        compute = self.job.spec.compute
        tasks, use_gpus = self._most_workers(), compute.device != "cpu"
        with self.cluster.client(tasks, use_gpus) as client:
            workers = Workers(
                client, self.cluster.size(tasks, use_gpus), partial(computing, compute)
            )
            crew = Crew(self, workers, folder.absolute())
            if self.sharded:
                workers.warm_up()
            else:  # they would be idle during the main fit
                crew.hand_out_folds()
            yield crew

    def _most_workers(self) -> int:
        useful = len(self.job.training) if self.sharded else self.job.folds
        if self.cluster.kind != "local":
            return useful
        each = BASE_MEMORY if self.sharded else self.job.memory
        return max(1, min(useful, (resources.memory() - self.job.memory) // each))


class Crew:
    """The workers of one fit."""

    def __init__(self, division: Division, workers: Workers, folder: Path) -> None:
        self._division, self._workers, self._folder = division, workers, folder
        self._folds: list[Any] = []
        self.for_shards = workers if division.sharded else None

    def hand_out_folds(self) -> None:
        fit = partial(_fold_with_warnings, self._division.given, self._folder)
        folds = range(1, self._division.job.folds + 1)
        self._folds = [self._workers.client.submit(fit, fold, pure=False) for fold in folds]

    def finish(self) -> dict[str, Any]:
        """After the main fit: leave the folds among the checkpoints. Returns facts for run.json.

        Folds that are too large for a worker are left to this process, which shards each in turn.
        """
        division = self._division
        if division.sharded and division.job.folds and division.job.memory <= self._room():
            self.hand_out_folds()
        for done, fold in enumerate(self._folds, 1):
            for warning in _result(fold, done):
                log.warning("%s", warning)
            progress.report("validation", done, len(self._folds), "folds")
        shards = self._workers.count if division.sharded else 0
        return {"kind": division.cluster.kind, "shards": shards, "folds": len(self._folds)}

    def _room(self) -> int:
        """The bytes that one worker may take."""
        if self._division.cluster.kind == "local":
            return (resources.memory() - self._division.job.memory) // self._workers.count
        return self._workers.client.submit(resources.memory, pure=False).result()


def fit_fold(spec: Spec, folder: Path, fold: int) -> None:
    """Leave a fold's results among the run's checkpoints, where its fit will find them."""
    RunFolder(folder).check_writable()
    job = check(spec).as_begun_in(folder)
    with computing(spec.compute) as device:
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

"""Scores and predictions for held-out rows."""

import numpy as np

from deepspat_cli.data.columns import result_frame
from deepspat_cli.errors import log
from deepspat_cli.jobs.job import Job, Split, naming
from deepspat_cli.models.base import Finding, Fitted
from deepspat_cli.runs.checkpoints import Checkpoints, Tables
from deepspat_cli.runtime.shards import Workers
from deepspat_cli.training.checkpoint import Status
from deepspat_cli.training.trainer import Trainer


def assessed(job: Job, fitted: Fitted, split: Split, fold: int) -> Tables:
    noise_free = bool(job.spec.validation and job.spec.validation.truth)
    scores, columns = fitted.assess(split.held_out, noise_free)
    scores.insert(1, "fold", fold)
    if columns is None:
        return {"scores": scores}
    frame, kept = split.table.frame, split.table.kept
    if split.mask is not None:
        frame = frame.iloc[np.flatnonzero(kept)[split.mask]]
        kept = np.ones(len(frame), dtype=bool)
    observed = split.held_out.values
    columns = columns | {"observed": observed, "fold": np.full(observed.shape, fold)}
    block = ("response", fitted.encoding.responses)
    return {"scores": scores, "predictions": result_frame(frame, kept, columns, block)}


def convergence(name: str, fitted: Fitted, trainer: Trainer) -> list[Finding]:
    """A doubt if the fit called `name` did not converge."""
    if fitted.details["converged"]:
        return []
    cause = f"; raise training.max_steps from {trainer.options.max_steps}."
    if any(stage.status == Status.STALLED for stage in trainer.journal):
        cause = (
            ": it stopped where every further step makes the objective undefined, as a singular "
            "covariance does; try other values in model.init, or hold fewer in model.fixed."
        )
    return [Finding.doubt(f"{name} did not converge{cause}")]


def cross_validated(
    job: Job, checkpoints: Checkpoints, fold: int, workers: Workers | None = None
) -> Tables:
    """The tables of fold number `fold`, from 1: as they were saved, or from a fit of its own."""
    name, spec, split = f"fold {fold}", job.spec, job.split(fold - 1)
    if tables := checkpoints.load(name):
        return tables
    assert split
    with (
        naming(spec.data.title, job.table),
        checkpoints.trainer(spec.training, name, workers) as trainer,
    ):
        fitted = spec.model.fit(split.training, spec.warp, trainer, spec.seed)
        tables = assessed(job, fitted, split, fold)
    for doubt in convergence(name, fitted, trainer):
        log.warning("%s", doubt.text)
    checkpoints.save(name, tables)
    return tables

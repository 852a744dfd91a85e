"""`deepspat fit`: from a spec to a run folder."""

from __future__ import annotations

import contextlib
import platform
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

import pandas as pd

from deepspat_cli import backend
from deepspat_cli.data.cells import by_reason
from deepspat_cli.data.columns import make_room
from deepspat_cli.errors import InputError, log
from deepspat_cli.geometry.projection import to_user_coords, user_table
from deepspat_cli.io.atomic import write_text
from deepspat_cli.io.tables import write_frame
from deepspat_cli.jobs import on_cluster, validation, verdict
from deepspat_cli.jobs.job import Job, as_spec, check
from deepspat_cli.models.base import Fitted
from deepspat_cli.models.warps import warped_columns
from deepspat_cli.runs.checkpoints import Checkpoints, Tables
from deepspat_cli.runs.folder import MODEL, RECORD, RunFolder, RunRecord
from deepspat_cli.runs.run import Run, save_model
from deepspat_cli.runtime.cluster import Cluster
from deepspat_cli.runtime.shards import Workers
from deepspat_cli.runtime.timer import Timer
from deepspat_cli.spec import Spec, dump_spec
from deepspat_cli.version import VERSION


def fit(
    spec: Spec | Path | str,
    out: Path | str | None = None,
    *,
    overrides: Sequence[str] = (),
    force: bool = False,
    resume: bool = False,
    cluster: Cluster | None = None,
) -> Run:
    """Fit `spec`, and write the run folder `out`: by default, runs/<the spec's name>.

    overrides: changes to the spec, each `dotted.key=value`.
    force: replace a run that is there. It stays whole until the new one is.
    resume: go on from the checkpoints, if there are any.
    cluster: whose workers share the objective, and fit the folds. Left out, this process does all.
    """
    timer = Timer()
    folder = RunFolder(Path(out or default_folder(spec)))
    folder.check_writable()
    with timer.phase("read"):
        given = as_spec(spec, overrides)
        job = check(given)
    if resume:
        job = job.as_begun_in(folder.path)
    checkpoints = job.checkpoints_in(folder.path)
    if job.spec.sweep:
        log.warning("fit ignores the spec's sweep section; `deepspat sweep` runs it")
    cluster = on_cluster.if_needed(job, given, cluster)
    with folder.claimed():
        if _is_wanted(folder, checkpoints, job, force, resume):
            checkpoints.clear(resume)
            _fit(job, given, folder, cluster, timer)
        else:
            log.info("%s is already complete", folder.path)
    return Run(folder.path)


def default_folder(spec: Spec | Path | str) -> Path:
    return Path("runs", (spec.data.files()[0] if isinstance(spec, Spec) else Path(spec)).stem)


def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("numpy", "scipy", "pandas")}
    return {"deepspat": VERSION, "python": platform.python_version(), **libraries}


def _is_wanted(
    folder: RunFolder, checkpoints: Checkpoints, job: Job, force: bool, resume: bool
) -> bool:
    """Whether there is a fit to do. Refuses one that would lose earlier work."""
    if force and not resume:
        return True
    checkpoints.check_readable()
    record = folder.record() if folder.file(RECORD).exists() else {}
    status = record.get("status")
    if not resume:
        if status == "complete":
            raise InputError(f"{folder.path} holds a finished run; use --force, or another --out")
        if status == "running" or checkpoints.any_of_this_job():
            raise InputError(f"{folder.path} holds an unfinished fit; use --resume or --force")
        return True
    if checkpoints.any_of_this_job():
        return True
    if record.get("fingerprint") in job.fingerprints:
        return status != "complete" or folder.is_damaged(record, refuse=not force)
    earlier_work = status == "complete" or (
        checkpoints.fingerprints_present() and status != "failed"
    )
    if earlier_work and not force:
        same_data = _digests(record.get("inputs", {})) == _digests(job.inputs)
        raise InputError(
            f"cannot resume {folder.path}: the {'spec has' if same_data else 'data have'} changed "
            "since it began; undo the change, or start afresh with --force"
        )
    return True


def _digests(inputs: dict[str, dict[str, str]]) -> list[str]:
    return [file["sha256"] for file in inputs.values()]


def _fit(job: Job, given: Spec, folder: RunFolder, cluster: Cluster | None, timer: Timer) -> None:
    record, spec, checkpoints = _record(job), job.spec, job.checkpoints_in(folder.path)
    log.info("%s", job.plan.description)
    if job.table.dropped.keys() - {"not selected"}:
        reasons = by_reason(job.table.dropped)
        log.warning("rows left out of %s: %s", spec.data.title, reasons)
    of_layout = job.findings()
    verdict.warn_of_doubts(finding for finding in of_layout if finding not in job.of_codes)
    with _recording_progress(folder, record), contextlib.ExitStack() as stack:
        with timer.phase("start_up"):
            crew = cluster and stack.enter_context(
                on_cluster.started(job, given, cluster, folder.path)
            )
            workers, compute = None, job.compute
            if crew and crew.sharded:  # the GPUs are left to the workers
                workers, compute = crew.workers, compute.model_copy(update={"device": "cpu"})
            device = stack.enter_context(backend.computing(compute))
        job.check_memory(device)
        record |= {"device": device, "threads": backend.threads()}
        record["versions"]["tensorflow"] = backend.tf.version.VERSION
        with timer.phase("fit"), checkpoints.trainer(spec.training, "fit", workers) as trainer:
            fitted = spec.model.fit(job.training, spec.warp, trainer, spec.seed)
        with timer.phase("validation"):
            if crew:
                record["cluster"] = crew.finish()
            tables = _validated(job, fitted, checkpoints, workers)
        tables |= {"history": trainer.history(), **_described(fitted)}
        findings = []
        if fitted.predicts:
            findings = verdict.of_predictions(tables, job.data, spec, fitted.is_coarse)
        findings += validation.convergence("The fit", fitted, trainer) + fitted.findings()
    findings = [job.with_side_effects(finding) for finding in findings]
    verdict.warn_of_doubts(findings)
    record["verdict"] = [finding._asdict() for finding in findings + of_layout]
    steps = sum(stage.steps for stage in trainer.journal)
    record |= fitted.details | {"steps": steps, "seconds": timer.seconds()}
    with folder.replacing(record) as staging:
        write_text(staging / "spec.yaml", dump_spec(spec))
        save_model(staging, spec, fitted)
        for name, table in tables.items():
            write_frame(table, staging / f"{name}.parquet")


@contextlib.contextmanager
def _recording_progress(folder: RunFolder, record: RunRecord) -> Iterator[None]:
    """Say in run.json that a fit is running, or has failed, unless a finished run stands there."""
    if folder.file(MODEL).exists():
        yield
        return
    folder.write_record(record)
    try:
        yield
    except Exception:
        folder.write_record(record | {"status": "failed"})
        raise


def _record(job: Job) -> RunRecord:
    table = job.table
    return {
        "status": "running",
        "model": job.plan.description,
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": versions(),
        "fingerprint": job.fingerprint,
        "inputs": job.inputs,
        "suits_a_gpu": job.compute.device != "cpu",
        "rows": {
            "read": len(table.frame),
            "kept": len(table.data),
            "dropped": table.dropped,
            "fitted": len(job.training),
        },
    }


def _validated(
    job: Job, fitted: Fitted, checkpoints: Checkpoints, workers: Workers | None
) -> Tables:
    parts = [validation.cross_validated(job, checkpoints, k + 1, workers) for k in range(job.folds)]
    if not parts and (split := job.split()):
        parts = [validation.assessed(job, fitted, split, fold=1)]
    names = parts[0] if parts else {}
    return {name: pd.concat([part[name] for part in parts], ignore_index=True) for name in names}


def _described(fitted: Fitted) -> Tables:
    """The model's own tables, with coordinates as the user has them."""
    encoding, warped = fitted.encoding, warped_columns(fitted, fitted.sites)
    sites = user_table(fitted.sites, encoding)
    sites = sites.rename(columns=make_room(encoding.coords, warped))
    tables = fitted.tables()
    for table in () if encoding.sphere else tables.values():
        for suffix in ("", "_1", "_2"):
            if set(names := [name + suffix for name in encoding.coords]) <= set(table):
                table[names] = to_user_coords(table[names].to_numpy(), encoding)
    return tables | {"parameters": fitted.parameters(), "warped": sites.assign(**warped)}

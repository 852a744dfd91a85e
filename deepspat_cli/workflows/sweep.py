"""`deepspat sweep`: a fit for each combination of the values in a spec's `sweep` section."""

from __future__ import annotations

import contextlib
import hashlib
import json
import math
import re
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from deepspat_cli.errors import DeepspatError, InputError, log
from deepspat_cli.io.tables import write_frame
from deepspat_cli.jobs.inputs import InputFiles
from deepspat_cli.jobs.job import BASE_MEMORY, as_spec, checked
from deepspat_cli.jobs.on_cluster import fit_fold
from deepspat_cli.report.comparison import compare, summary, write_comparison
from deepspat_cli.runs.folder import RunFolder
from deepspat_cli.runs.run import Run
from deepspat_cli.runtime import progress, resources
from deepspat_cli.runtime.cluster import Cluster
from deepspat_cli.spec import Spec, with_values
from deepspat_cli.workflows.fit import default_folder, fit

MAX_RUNS = 10_000


class Variant(NamedTuple):
    spec: Spec
    folder: Path
    values: dict[str, str]


def sweep(
    spec: Spec | Path | str,
    out: Path | str | None = None,
    *,
    overrides: Sequence[str] = (),
    index: int | None = None,
    force: bool = False,
    cluster: Cluster | None = None,
) -> pd.DataFrame:
    """Fit every combination into a folder of `out`, going on from whatever is there.

    Returns the score table, in which a run that failed has its message under `error`.
    index: fit only this combination, counted from 0, in this process, and write no table.
    force: fit again the runs whose spec or data have changed.
    cluster: left out, a local one.
    """
    base = Path.cwd() if isinstance(spec, Spec) else Path(spec).absolute().parent
    out = Path(out or default_folder(spec)).absolute()
    if (out / "run.json").exists() or out.is_file():
        raise InputError(f"{out} is a run or a file; give the sweep a folder of its own with --out")
    spec = as_spec(spec, overrides)
    overridden = {override.partition("=")[0] for override in overrides}
    if swept := sorted(overridden.intersection(spec.sweep or ())):
        raise InputError(
            f"{swept[0]} is swept, so --set cannot change it; change the sweep section"
        )
    variants = _variants(spec, base, out)
    if index is not None:
        if not 0 <= index < len(variants):
            raise InputError(f"--index is {index}; this sweep has 0 to {len(variants) - 1}")
        fit(variants[index].spec, variants[index].folder, force=force, resume=True)
        return _table(variants[index : index + 1], {})
    waiting = _waiting(variants, force)
    errors = {}
    for done, (variant, error) in enumerate(_outcomes(waiting, cluster or Cluster(), force), 1):
        progress.report("sweep", done, len(waiting), "runs")
        if error:
            errors[variant.folder] = error
            log.warning("%s failed: %s", variant.folder.name, error)
    table = _table(variants, errors)
    write_frame(table, out / "scores.parquet")
    runs = {v.folder.name: Run(v.folder) for v in variants if v.folder not in errors}
    paired, findings = compare(runs) if runs else (table, [])
    gaps = paired.filter(regex="^run$|^response$|_gap")
    write_comparison(table.merge(gaps, how="left"), findings, out)
    return table


def _variants(spec: Spec, base: Path, out: Path) -> list[Variant]:
    if not spec.sweep or not all(spec.sweep.values()):
        raise InputError("add a sweep section with values, as in `sweep: {seed: [1, 2, 3]}`")
    if (count := math.prod(map(len, spec.sweep.values()))) > MAX_RUNS:
        raise InputError(f"the sweep has {count:,} runs and the limit is {MAX_RUNS:,}; split it")
    plain, variants = spec.model_copy(update={"sweep": None}), {}
    for combination in product(*spec.sweep.values()):
        values = dict(zip(spec.sweep, combination, strict=True))
        texts = {k: v if isinstance(v, str) else json.dumps(v) for k, v in values.items()}
        name = _name(texts)
        variants[name] = Variant(with_values(plain, values, base), out / name, texts)
    return list(variants.values())


def _name(values: dict[str, str]) -> str:
    """It depends on the values alone, so a sweep can grow without losing its finished runs."""
    words = "-".join(re.findall(r"[A-Za-z0-9_]+(?:\.\d+)?", " ".join(values.values())))
    code = hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()
    return f"{words[:48]}-{code[:8]}".lstrip("-")


def _outcomes(
    waiting: list[Variant], cluster: Cluster, force: bool
) -> Iterator[tuple[Variant, str | None]]:
    """Each variant as it ends, with its error."""
    if cluster.serial or not waiting:
        yield from ((v, _run(v.spec, v.folder, force)) for v in waiting)
        return
    folds = [getattr(variant.spec.validation, "folds", None) or 0 for variant in waiting]
    tasks = sum(max(1, count) for count in folds)
    devices: set[str] = {variant.spec.compute.device for variant in waiting}
    if cluster.kind == "local":  # the workers share this machine's memory, and its GPUs
        memory, devices = _needs(waiting)
        tasks = min(tasks, max(1, resources.memory() // memory))
    with cluster.client(tasks, use_gpus=devices != {"cpu"}, needs_gpus="gpu" in devices) as client:
        from distributed import as_completed

        futures = {}
        for variant, count in zip(waiting, folds, strict=True):
            task = (variant.spec, variant.folder)
            parts = [client.submit(_fold, *task, k + 1, pure=False) for k in range(count)]
            futures[client.submit(_run, *task, force, *parts, pure=False)] = variant
        for future in as_completed(futures, loop=client.loop):
            yield futures[future], _error_of(future)


def _needs(variants: list[Variant]) -> tuple[int, set[str]]:
    """The memory of the largest run, and the devices that runs of their sizes take."""
    files, largest, devices = InputFiles(), BASE_MEMORY, {"cpu"}
    for variant in variants:
        with contextlib.suppress(InputError):  # which its own task will report
            job = checked(variant.spec, files)
            largest = max(largest, job.memory)
            devices.add(job.compute.device)
    return largest, devices


def _error_of(future: Any) -> str | None:
    from distributed import KilledWorker

    if future.status == "finished":
        return future.result()
    if isinstance(future.exception(), KilledWorker):
        return (
            "its worker was lost again and again, as when memory or walltime runs out; "
            "run the sweep again with more of either, and it goes on from its checkpoint"
        )
    return repr(future.exception())


def _waiting(variants: list[Variant], force: bool) -> list[Variant]:
    files = InputFiles()
    return [variant for variant in variants if _is_waiting(variant, files, force)]


def _is_waiting(variant: Variant, files: InputFiles, force: bool) -> bool:
    """Whether the variant is to be fitted. Without `force`, refuses to replace a finished run."""
    folder = RunFolder(variant.folder)
    record = folder.parsed_record() or {}
    if record.get("status") != "complete":
        return True
    if checked(variant.spec, files).has_made(record.get("fingerprint", "")):
        return folder.is_damaged(record, refuse=not force)
    if not force:
        raise InputError(
            f"the spec or the data have changed since {variant.folder} was fitted; "
            "undo the change, or fit such runs again with --force"
        )
    return True


def _fold(spec: Spec, folder: Path, fold: int) -> str | None:
    """Leave a fold's results among the run's checkpoints, where its fit will find them."""
    try:
        fit_fold(spec, folder, fold)
    except Exception as fault:
        return _message(fault)
    return None


def _run(spec: Spec, folder: Path, force: bool, *fold_errors: str | None) -> str | None:
    if any(fold_errors):
        return next(filter(None, fold_errors))
    try:
        fit(spec, folder, force=force, resume=True)
    except Exception as fault:
        return _message(fault)
    return None


def _message(fault: Exception) -> str:
    return str(fault) if isinstance(fault, DeepspatError) else repr(fault)


def _table(variants: list[Variant], errors: dict[Path, str]) -> pd.DataFrame:
    rows: list[dict[Any, Any]] = []
    for variant in variants:
        known = {"run": variant.folder.name, **variant.values}
        if variant.folder in errors:
            rows.append(known | {"error": errors[variant.folder]})
        else:
            scores = summary(Run(variant.folder))
            rows += [known | row for row in scores.to_dict("records")]
    table = pd.DataFrame(rows)
    return table.assign(error=table.pop("error") if errors else None)

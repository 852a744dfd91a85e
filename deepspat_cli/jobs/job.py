"""A spec with its data read, split and checked: all of a fit that needs no TensorFlow."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli.backend import Compute
from deepspat_cli.data.cells import facts
from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.errors import InputError, RowsError, log
from deepspat_cli.jobs import layout_checks, splits
from deepspat_cli.jobs.inputs import InputFiles
from deepspat_cli.jobs.screening import REASONS, of_test_rows, screened
from deepspat_cli.models.base import Finding, Model, Plan, verdict_table
from deepspat_cli.readers import Table
from deepspat_cli.runs import migrations
from deepspat_cli.runs.checkpoints import Checkpoints
from deepspat_cli.runs.folder import RunFolder
from deepspat_cli.runtime import gpus, resources
from deepspat_cli.spec import Spec, load_spec

BASE_MEMORY = 700 * 2**20
"""Python, TensorFlow and the other libraries."""


class Split(NamedTuple):
    training: Dataset
    held_out: Dataset
    table: Table
    """The file that the held-out rows came from."""
    mask: Array | None
    """Which of the file's usable rows they are. None for all."""


@dataclass(frozen=True)
class Job:
    spec: Spec
    """With every default filled in."""
    plan: Plan
    table: Table
    data: Dataset
    """The rows of `table`, as the model has prepared them."""
    masks: list[Array]
    test: Split | None
    inputs: dict[str, dict[str, str]]
    """The path and SHA-256 of each file that was read."""
    versions: dict[str, Spec]
    """This job's fingerprint, then those that earlier releases gave it, each with its spec."""
    written: Spec
    """As the user gave it."""
    of_screening: list[Finding]
    of_codes: Sequence[Finding]
    """Of which the user was warned as the data were read."""

    @property
    def folds(self) -> int:
        """How many fits there are besides the main one."""
        return len(self.masks) if len(self.masks) > 1 else 0

    @property
    def training(self) -> Dataset:
        return _training(self.data, self.masks)

    @property
    def compute(self) -> Compute:
        return self.spec.compute.for_steps_of(self.plan.step_work)

    @property
    def memory(self) -> int:
        """An estimate of the host's peak in bytes, on the device that the fit is likely to get."""
        device = self.compute.device
        return self._host_memory(device == "gpu" or (device == "auto" and bool(gpus.visible())))

    def split(self, number: int = 0) -> Split | None:
        if not self.masks:
            return self.test
        mask = self.masks[number]
        return Split(self.data.take(~mask), self.data.take(mask), self.table, mask)

    @property
    def fingerprints(self) -> list[str]:
        return list(self.versions)

    @property
    def fingerprint(self) -> str:
        return self.fingerprints[0]

    def checkpoints_in(self, folder: Path) -> Checkpoints:
        is_screened = not REASONS.isdisjoint(self.table.dropped)
        return Checkpoints(folder, self.fingerprints, is_screened)

    def as_begun_in(self, folder: Path) -> Job:
        """If an earlier release began this job in `folder`, the job as it was begun."""
        present = self.checkpoints_in(folder).fingerprints_present()
        recorded = (RunFolder(folder).parsed_record() or {}).get("fingerprint")
        job = self._known_as([*present, *filter(None, [recorded])])
        if begun := next((known for known in job.fingerprints if known in present), None):
            spec = job.versions[begun]
            job = replace(job, spec=spec, versions={begun: spec} | job.versions)
        if begun and job.spec != self.spec:
            log.warning(
                f"an earlier release began {folder}, so the fit goes on with that release's "
                "default model; for today's, start afresh with --force"
            )
        return job

    def has_made(self, fingerprint: str) -> bool:
        """Whether a run with this `fingerprint` is of this job, in any release."""
        return fingerprint in self._known_as([fingerprint]).versions

    def _known_as(self, fingerprints: list[str]) -> Job:
        """This job, or what its spec once meant if only that has one of the `fingerprints`."""
        if not fingerprints or self.versions.keys() & fingerprints:
            return self
        for spec in migrations.earlier_specs(self.written, self.data.encoding):
            with contextlib.suppress(InputError):
                if (earlier := check(spec)).versions.keys() & fingerprints:
                    return earlier
        return self

    def overview(self) -> dict[str, pd.DataFrame]:
        """What a fit would do, as a table under its title."""
        warp, split = self.spec.warp, self.split()
        stacks = {name: getattr(warp, name) for name in ("space", "time", "align")}
        about = {
            "file": self.spec.data.title,
            **({"files read": len(self.table.parts)} if self.table.parts else {}),
            "rows read": len(self.table.frame),
            **{f"rows dropped: {why}": count for why, count in self.table.dropped.items()},
            "rows kept": len(self.table.data),
            "rows to fit": len(self.training),
            "rows held out": len(self.data if self.folds else split.held_out if split else ()),
            "model": self.plan.description,
            **({"warp.domain": "sphere"} if self.data.encoding.sphere else {}),
            **{f"warp.{k}": ", ".join(layer.type for layer in v) for k, v in stacks.items() if v},
            "memory, GiB": round(self.memory / 2**30, 1),
        }
        if doubts := [finding for finding in self.findings() if finding.doubtful]:
            return {"What would be fitted": facts(about), "Verdict": verdict_table(doubts)}
        return {"The spec and the data are sound": facts(about)}

    def findings(self) -> list[Finding]:
        """What is doubtful before anything is fitted."""
        of_layout = layout_checks.findings(self.table, self.spec.data.short_title)
        return [*self.of_codes, *self.of_screening, *of_layout]

    def with_side_effects(self, finding: Finding) -> Finding:
        """As `Model.with_side_effects`."""
        text = self.written.model.with_side_effects(finding.text, self.data, self.spec.warp)
        return finding._replace(text=text)

    def check_memory(self, device: str | None = None) -> None:
        """Refuse a fit that is too large. Until its `device` is known, only for the host."""
        on_host = self._host_memory(device == "gpu") if device else self.memory
        self._check_room("memory", on_host, resources.memory())
        if device == "gpu":
            self._check_room("GPU memory", self.plan.device_memory, gpus.memory())

    def _host_memory(self, with_gpu: bool) -> int:
        return BASE_MEMORY + self.plan.memory - (self.plan.device_memory if with_gpu else 0)

    def _check_room(self, kind: str, needed: int, available: int) -> None:
        if needed > available:
            raise InputError(
                f"{self.spec.data.title}: this fit ({self.plan.description}) needs about "
                f"{needed / 2**30:,.1f} GiB of {kind}, and {available / 2**30:,.1f} GiB are "
                f"allotted; {self.plan.remedy}, or ask for more {kind}"
            )


def check(spec: Spec | Path | str, overrides: Sequence[str] = ()) -> Job:
    """Check a spec and its data as a fit would, and say what the fit would do."""
    return checked(as_spec(spec, overrides), InputFiles())


def _check_simulated(spec: Spec) -> None:
    """A spec that can draw its own data, as `init`'s example can, may not have done so yet."""
    if spec.simulate and not (path := spec.data.files()[0]).exists():
        raise InputError(
            f"{path} does not exist; check the path or, to draw the data from this spec, first run "
            f"`deepspat simulate SPEC --out {path}`"
        )


def checked(spec: Spec, files: InputFiles) -> Job:
    model, validation = spec.model, spec.validation
    _check_simulated(spec)
    table = files.training(spec)
    with naming(spec.data.title, table):
        model.check_values(table.data)
    table, of_screening, of_codes = screened(table, spec, spec.data.short_title)
    with naming(spec.data.title, table):
        data, masks = _prepared(model, splits.grouped(table, validation)), []
        if validation and not validation.test:
            by = splits.unit(model.holdouts(data), validation)
            validation = validation.model_copy(update={"by": by})
            masks = splits.held_out(data, validation, by, spec.seed)
        with splits.explaining_absent_levels(training := _training(data, masks)):
            plan = model.plan(training, spec.warp)
    for fold, mask in enumerate(masks if len(masks) > 1 else [], 1):
        title, training = (
            f"{spec.data.title}, without fold {fold} of validation.folds",
            data.take(~mask),
        )
        with naming(title, table), splits.explaining_absent_levels(training):
            plan.model.plan(training, plan.warp)
    resolved = {"model": plan.model, "warp": plan.warp, "validation": validation}
    test = _test(spec, table, data, files)
    inputs = files.described(spec, [*table.rasters, *(test.table.rasters if test else ())])
    if test and validation and validation.test:
        of_screening += of_test_rows(test.table, table.data, validation.test.name)
    filled, digests = spec.model_copy(update=resolved), [file["sha256"] for file in inputs.values()]
    versions = migrations.fingerprints(spec, filled, digests)
    job = Job(
        filled, plan, table, data, masks, test, inputs, versions, spec, of_screening, of_codes
    )
    job.check_memory()
    return job


def as_spec(spec: Spec | Path | str, overrides: Sequence[str]) -> Spec:
    if not isinstance(spec, Spec):
        return load_spec(spec, overrides)
    if overrides:
        raise InputError("overrides go with the path of a spec, not with a Spec")
    return spec


@contextlib.contextmanager
def naming(path: Path | str, table: Table) -> Iterator[None]:
    """Add the file's name, and any rows that are meant, to a model's refusal."""
    try:
        yield
    except InputError as fault:
        meant = list(fault.rows if isinstance(fault, RowsError) else ())
        rows = np.flatnonzero(table.kept)[meant]
        shown = [
            f"\n  row {number}: "
            + ", ".join(f"{name} {cell}" for name, cell in list(table.frame.iloc[row].items())[:8])
            for row, number in zip(rows, table.row_numbers(meant), strict=True)
        ]
        raise InputError(f"{path}: {fault}{''.join(shown)}") from None


def _prepared(model: Model, data: Dataset) -> Dataset:
    if data.censoring is not None and not model.takes_censored:
        raise RowsError(
            f"model.type: {model.type} does not take censored values; "
            "correct them, or list them in data.missing",
            (int(data.censoring.any(axis=1).argmax()),),
        )
    return model.prepare(data)


def _training(data: Dataset, masks: list[Array]) -> Dataset:
    return data.take(~masks[0]) if len(masks) == 1 else data


def _test(spec: Spec, training: Table, data: Dataset, files: InputFiles) -> Split | None:
    if not (spec.validation and spec.validation.test):
        return None
    path, truth, encoding = spec.validation.test, spec.validation.truth, training.data.encoding
    if truth and len(truth) != len(encoding.responses):
        raise InputError("validation.truth should name one column for each response")
    table = files.test(path, spec.data, encoding, truth or [])
    held_out = table.data
    if truth:
        held_out = replace(
            held_out, values=table.frame.loc[table.kept, truth].to_numpy(float), censoring=None
        )
    with naming(path, table):
        spec.model.check_values(table.data)
        return Split(data, _prepared(spec.model, held_out), table, None)

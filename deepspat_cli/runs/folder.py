"""A run folder: its record, and how its files are replaced all at once.

New files are first written to a folder inside, with the record last. From that moment they are
the run, and readers look there first, so they can be moved into place one at a time.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import math
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from deepspat_cli.errors import ComputationError, InputError
from deepspat_cli.io.atomic import write_text
from deepspat_cli.runs import lock

FORMAT_VERSION = 5
"""Of the run folder and its checkpoints. Raising it takes a migration, and new fixtures."""
RECORD = "run.json"
MODEL = "model.nc"
STAGING = ".incoming"
CHECKPOINTS = "checkpoints"
SUMMARY = "summary"
FIGURES = (
    "return_levels",
    "return_plots",
    "effects",
    "importance",
    "applicability",
    "residuals",
    "variogram",
    "warp",
    "local_scale",
    "vertical_warp",
    "time_warp",
    "dependence",
    "distance",
    "chi",
    "prediction",
    "components",
    "calibration",
    "quantile_residuals",
    "reliability",
    "training",
)

RunRecord = dict[str, Any]


@dataclass(frozen=True)
class RunFolder:
    path: Path

    def file(self, name: str) -> Path:
        staged = self.path / STAGING / name
        return staged if staged.with_name(RECORD).exists() and staged.exists() else self.path / name

    def record(self) -> RunRecord:
        """run.json, if this release can read it."""
        if not self.file(RECORD).is_file():
            raise InputError(
                f"{self.path} is not a run folder, as it has no {RECORD}; "
                "give the --out of `deepspat fit`"
            )
        if (record := self.parsed_record()) is None:
            raise self.damaged(RECORD)
        check_format(record["format_version"], self.path)
        return record

    def parsed_record(self) -> RunRecord | None:
        with contextlib.suppress(OSError, ValueError, TypeError, KeyError, RecursionError):
            record = json.loads(self.file(RECORD).read_bytes())
            if isinstance(record["format_version"], int) and isinstance(record["status"], str):
                return record
        return None

    def verified(self, name: str, record: RunRecord) -> Path:
        """A file of the run, which must be as it was written."""
        path = self.file(name)
        if not path.is_file() or digest(path) != record["files"].get(name):
            raise self.damaged(name)
        return path

    def is_damaged(self, record: RunRecord, refuse: bool) -> bool:
        """Whether any file of a finished run is not as it was written; or `refuse` if so."""
        try:
            if not isinstance(record.get("files"), dict):
                raise self.damaged(RECORD)
            for name in record["files"]:
                self.verified(name, record)
        except InputError:
            if refuse:
                raise
            return True
        return False

    def damaged(self, name: str) -> InputError:
        return InputError(
            f"the run folder {self.path} is damaged: {name} is missing or is not as it was "
            "written; copy the folder again, or fit it again with --force"
        )

    def check_writable(self) -> None:
        """Refuse to write among anything but the files of a run."""
        if not self.path.exists():
            return
        if not self.path.is_dir():
            raise InputError(f"{self.path} is a file; give a folder with --out")
        names = {entry.name for entry in self.path.iterdir()}
        ours = {name for name in names if name.startswith(lock.PREFIX) or name.endswith(".partial")}
        record = self.parsed_record()
        is_run = (record and "deepspat" in record.get("versions", {})) or (
            {RECORD, "spec.yaml", MODEL} <= names
        )
        others = names - ours - {STAGING}
        if others == {CHECKPOINTS}:
            files = (self.path / CHECKPOINTS).iterdir()
            is_run = is_run or all(path.name.lstrip(".").startswith("deepspat-") for path in files)
        if others and not is_run:
            raise InputError(
                f"{self.path} is not a run folder and is not empty, so not even --force writes "
                "there; choose another --out"
            )

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Be the folder's only writer, and tidy up after one that was killed."""
        self.check_writable()
        with contextlib.ExitStack() as stack:
            try:
                self.path.mkdir(parents=True, exist_ok=True)
                stack.enter_context(lock.locked(self.path))
            except OSError as fault:
                raise InputError(
                    f"cannot write {self.path}: {fault.strerror}; choose another --out"
                ) from None
            self._settle()
            yield

    def write_record(self, record: RunRecord, folder: Path | None = None) -> None:
        content = _plain({"format_version": FORMAT_VERSION} | record)
        write_text((folder or self.path) / RECORD, json.dumps(content, indent=2) + "\n")

    @contextlib.contextmanager
    def replacing(self, record: RunRecord) -> Iterator[Path]:
        """A folder to fill. At the end of the block its files become the run, with `record`."""
        staging = self.path / STAGING
        try:
            yield staging
            files = {path.name: digest(path) for path in sorted(staging.iterdir())}
            self.write_record(record | {"status": "complete", "files": files}, staging)
        finally:
            self._settle()

    def _settle(self) -> None:
        """Move complete staged files into place, or drop incomplete ones."""
        staging = self.path / STAGING
        try:
            if (staging / RECORD).exists():
                self._remove_outdated(self.record()["files"])
                for staged in sorted(staging.iterdir(), key=lambda path: path.name == RECORD):
                    staged.replace(self.path / staged.name)
            for leftover in self.path.glob(".*.partial"):
                leftover.unlink()
        except OSError as fault:
            raise ComputationError(f"cannot write {self.path}: {fault.strerror}") from fault
        shutil.rmtree(staging, ignore_errors=True)

    def _remove_outdated(self, kept: dict[str, str]) -> None:
        written: dict[str, str] = {}
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            written = dict(json.loads((self.path / RECORD).read_bytes())["files"])
        for entry in self.path.iterdir():
            if entry.name in written and entry.name not in kept:
                entry.unlink()
        summary = [f"{name}.png" for name in FIGURES]
        summary += [f"{name}.parquet" for name in ("components", "effects", "importance")]
        summary += ["dependence.nc", "report.html"]
        for name, patterns in ((SUMMARY, summary), (CHECKPOINTS, ["*deepspat-*"])):
            for path in (path for pattern in patterns for path in (self.path / name).glob(pattern)):
                path.unlink()
            with contextlib.suppress(OSError):  # it is absent, or holds files of the user's
                (self.path / name).rmdir()


def check_format(version: int, path: Path) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release "
            f"reads up to {FORMAT_VERSION}; install a newer deepspat"
        )


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _plain(value: Any) -> Any:
    """`value` in strict JSON, which has no NaN."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

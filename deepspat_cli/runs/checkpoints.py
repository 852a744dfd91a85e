"""What an unfinished run keeps: the journal of each fit, and the results of finished folds.

A file is called deepspat-<format>-<fingerprint>.<fit>.<ending>. The fingerprint is the job's, so
that none can be mistaken for another job's.
"""

from __future__ import annotations

import contextlib
import re
import time
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from deepspat_cli.errors import ComputationError, InputError, log
from deepspat_cli.io.atomic import write_bytes
from deepspat_cli.io.parquet import read_frame
from deepspat_cli.io.tables import write_frame
from deepspat_cli.runs import migrations
from deepspat_cli.runs.folder import CHECKPOINTS, FORMAT_VERSION, check_format
from deepspat_cli.runtime import progress, signals
from deepspat_cli.runtime.shards import Workers
from deepspat_cli.training.checkpoint import ALGORITHM, Checkpoint, Stage
from deepspat_cli.training.trainer import Trainer, Training

Tables = dict[str, pd.DataFrame]

NAME = re.compile(r"deepspat-(?P<format>\d+)-(?P<fingerprint>\w+)\..+")


class _File(NamedTuple):
    path: Path
    format_version: int
    fingerprint: str


class Checkpoints:
    def __init__(self, run: Path, fingerprints: Sequence[str], screened: bool = False) -> None:
        """The first of `fingerprints` is the job's; earlier releases gave it the others.

        screened: whether the job leaves out values that earlier releases fitted.
        """
        self._screened = screened
        self._folder, self._fingerprints = run / CHECKPOINTS, fingerprints

    def fingerprints_present(self) -> set[str]:
        """Be they the job's or not."""
        return {file.fingerprint for file in self._files()}

    def any_of_this_job(self) -> bool:
        return not self.fingerprints_present().isdisjoint(self._fingerprints)

    def check_readable(self) -> None:
        for file in self._files():
            check_format(file.format_version, file.path)

    def clear(self, resuming: bool) -> None:
        """A job that is `resuming` keeps its files."""
        kept = self._fingerprints if resuming else ()
        stale = [file.path for file in self._files() if file.fingerprint not in kept]
        for path in [*stale, *self._folder.glob(".deepspat-*.partial")]:
            path.unlink(missing_ok=True)

    @contextlib.contextmanager
    def trainer(self, options: Training, name: str, workers: Workers | None) -> Iterator[Trainer]:
        """A trainer that goes on from its checkpoint, and saves it now and then, and last."""
        path, saved = self._path(name, "npz"), time.monotonic()

        def on_step(trainer: Trainer, stage: Stage) -> None:
            nonlocal saved
            task = stage.name if name == "fit" else f"{name}, {stage.name}"
            note = f"steps, objective {stage.state.value:.6g}"
            progress.report(task, stage.steps, options.max_steps, note)
            if time.monotonic() - saved >= options.checkpoint_seconds:
                write_bytes(path, trainer.checkpoint().to_bytes())
                saved = time.monotonic()
            signals.check()

        trainer = Trainer(options, self._resumed(name), on_step, workers)
        try:
            yield trainer
        finally:
            try:
                write_bytes(path, trainer.checkpoint().to_bytes())
            except ComputationError as fault:
                log.warning("no checkpoint was saved: %s", fault)

    def load(self, name: str) -> Tables | None:
        """The tables of a finished fold. Another algorithm's would not score this one's model."""
        if not self._table_path(name, "scores").exists():
            return None
        paths = self._folder.glob(self._table_path(name, "*").name)
        return {path.name.split(".")[-2]: read_frame(path) for path in paths}

    def save(self, name: str, tables: Tables) -> None:
        """The scores go last, as they stand for all."""
        for kind in sorted(tables, key=lambda kind: kind == "scores"):
            write_frame(tables[kind], self._table_path(name, kind))

    def _resumed(self, name: str) -> Checkpoint | None:
        """The fit's checkpoint in the newest format that has one."""
        files = [
            f for f in self._files(f".{_slug(name)}.npz") if f.fingerprint in self._fingerprints
        ]
        if not files:
            return None
        checkpoint = _read(max(files, key=lambda file: file.format_version))
        steps = sum(stage.steps for stage in checkpoint.stages)
        if self._screened and migrations.predates_screening(checkpoint):
            log.warning(
                f"starting {name} afresh, as its checkpoint was misled by values now left out"
            )
            return None
        if checkpoint.algorithm != ALGORITHM:
            log.warning(
                f"resuming {name} warm, from its parameters after {steps} steps: another version "
                "of the fitting algorithm wrote the checkpoint, so the result may differ a little "
                "from an unbroken fit's"
            )
        elif checkpoint.stages:
            log.info("resuming %s after %d steps", name, steps)
        return checkpoint

    def _path(self, name: str, ending: str) -> Path:
        job = f"deepspat-{FORMAT_VERSION}-{self._fingerprints[0]}"
        return self._folder / f"{job}.{_slug(name)}.{ending}"

    def _table_path(self, name: str, kind: str) -> Path:
        return self._path(name, f"algorithm-{ALGORITHM}.{kind}.parquet")

    def _files(self, ending: str = "") -> Iterator[_File]:
        for path in self._folder.glob(f"deepspat-*{ending}"):
            name = NAME.fullmatch(path.name) or {"format": "0", "fingerprint": ""}
            yield _File(path, int(name["format"]), name["fingerprint"])


def _slug(name: str) -> str:
    return name.replace(" ", "-")


def _read(file: _File) -> Checkpoint:
    path = file.path
    check_format(file.format_version, path)
    try:
        return migrations.read_checkpoint(path.read_bytes(), file.format_version)
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        raise InputError(f"the checkpoint {path} is damaged; start afresh with --force") from None

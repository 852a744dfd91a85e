"""What an unfinished run keeps: the journal of each fit, and the results of finished folds.

Every file's name holds the job's fingerprint, so none can be mistaken for another job's.
"""

from __future__ import annotations

import contextlib
import logging
import time
import zipfile
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from deepspat_cli.errors import ComputationError, InputError
from deepspat_cli.io.atomic import write_bytes
from deepspat_cli.io.tables import write_frame
from deepspat_cli.runs.folder import CHECKPOINTS, FORMAT_VERSION
from deepspat_cli.runtime import progress, signals
from deepspat_cli.training import checkpoint
from deepspat_cli.training.checkpoint import Stage
from deepspat_cli.training.trainer import Trainer, Training

log = logging.getLogger("deepspat")

Tables = dict[str, pd.DataFrame]


class Checkpoints:
    def __init__(self, run: Path, fingerprint: str) -> None:
        self._folder, self._prefix = run / CHECKPOINTS, f"deepspat-{FORMAT_VERSION}-{fingerprint}"

    def any_own(self) -> bool:
        return any(self._folder.glob(f"{self._prefix}.*"))

    def any_foreign(self) -> bool:
        return any(not path.name.startswith(self._prefix) for path in self._files())

    def clear(self, keep_own: bool) -> None:
        for path in [*self._files(), *self._folder.glob(".deepspat-*.partial")]:
            if not (keep_own and path.name.startswith(self._prefix)):
                path.unlink(missing_ok=True)

    @contextlib.contextmanager
    def trainer(self, options: Training, name: str) -> Iterator[Trainer]:
        """A trainer that goes on from its checkpoint, and saves it now and then, and last."""
        path, saved = self._path(name, "npz"), time.monotonic()

        def on_step(trainer: Trainer, stage: Stage) -> None:
            nonlocal saved
            task = stage.name if name == "fit" else f"{name}, {stage.name}"
            note = f"steps, objective {stage.state.value:.6g}"
            progress.report(task, len(stage.history) - 1, options.max_steps, note)
            if time.monotonic() - saved >= options.checkpoint_seconds:
                write_bytes(path, checkpoint.dump(trainer.journal))
                saved = time.monotonic()
            signals.check()

        trainer = Trainer(options, _journal(path), on_step)
        if trainer.journal:
            log.info("resuming %s after %d steps", name, len(trainer.history()))
        try:
            yield trainer
        finally:
            try:
                write_bytes(path, checkpoint.dump(trainer.journal))
            except ComputationError as fault:
                log.warning("no checkpoint was saved: %s", fault)

    def load(self, name: str) -> Tables | None:
        if not self._path(name, "scores.parquet").exists():
            return None
        paths = self._folder.glob(self._path(name, "*.parquet").name)
        return {path.name.split(".")[-2]: pd.read_parquet(path) for path in paths}

    def save(self, name: str, tables: Tables) -> None:
        """The scores go last, as they stand for all."""
        for kind in sorted(tables, key=lambda kind: kind == "scores"):
            write_frame(tables[kind], self._path(name, f"{kind}.parquet"))

    def _path(self, name: str, ending: str) -> Path:
        return self._folder / f"{self._prefix}.{name.replace(' ', '-')}.{ending}"

    def _files(self) -> list[Path]:
        return list(self._folder.glob("deepspat-*"))


def _journal(path: Path) -> list[Stage]:
    try:
        return checkpoint.load(path.read_bytes()) if path.exists() else []
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        raise InputError(f"the checkpoint {path} is damaged; start afresh with --force") from None

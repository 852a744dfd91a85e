"""A finished run, opened for reading."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import pandas as pd

from deepspat_cli.backend import Compute, computing
from deepspat_cli.data.cells import facts
from deepspat_cli.data.dataset import Encoding
from deepspat_cli.errors import InputError
from deepspat_cli.io.parquet import read_frame
from deepspat_cli.models.base import Fitted
from deepspat_cli.runs import migrations
from deepspat_cli.runs.folder import MODEL, RECORD, RunFolder
from deepspat_cli.runs.model_file import StoredModel
from deepspat_cli.spec import Spec

SHOWN = ("events", "objective", "coefficient_error", "converged", "steps", "device")


class Run:
    """The run folder at `path`. Opening it checks its files and runs no code from them."""

    def __init__(self, path: Path | str) -> None:
        self.path, self._folder = Path(path), RunFolder(Path(path))
        self.record = self._folder.record()
        """The content of run.json."""
        if self.record["status"] != "complete":
            raise InputError(f"the fit in {path} has not finished; go on with `fit --resume`")
        if not isinstance(self.record.get("files"), dict):
            raise self._folder.damaged(RECORD)
        stored = StoredModel.read(self._folder.verified(MODEL, self.record))
        self._stored = migrations.current_model(stored)
        try:
            self.spec = Spec.model_validate(self._stored.spec)
            self.encoding = Encoding.model_validate(self._stored.encoding)
        except ValueError as fault:
            raise InputError(
                f"{path} needs something that is not installed, such as a plug-in: {fault}"
            ) from None

    def table(self, name: str) -> pd.DataFrame | None:
        """`<name>.parquet`, such as `parameters` or `scores`, if the run has it."""
        file = f"{name}.parquet"
        if file not in self.record["files"]:
            return None
        return read_frame(self._folder.verified(file, self.record))

    def scores(self) -> pd.DataFrame | None:
        """The scores of each response, pooled over any folds."""
        scores = self.table("scores")
        return None if scores is None else _pooled(scores)

    def overview(self) -> dict[str, pd.DataFrame]:
        """The tables that describe the run, by title."""
        record = self.record
        about = {
            "model": record["model"],
            "rows fitted": record["rows"]["fitted"],
            **{name: record.get(name) for name in SHOWN if name in record},
            "seconds": record["seconds"]["total"],
        }
        tables = {
            "Run": facts(about),
            "Chosen from the data": facts(record["selection"]) if "selection" in record else None,
            "Parameters": self.table("parameters"),
            "Scores": self.scores(),
        }
        return {title: table for title, table in tables.items() if table is not None}

    @contextlib.contextmanager
    def restored(self) -> Iterator[Fitted]:
        """The fitted model, to be used inside the block.

        A run moves between machines, so `compute` binds it only where it asked for the CPU.
        """
        with computing(Compute(device="cpu" if self.spec.compute.device == "cpu" else "auto")):
            yield self._fitted

    @cached_property
    def _fitted(self) -> Fitted:
        arrays, details = self._stored.arrays, self._stored.details
        return self.spec.model.restore(self.encoding, self.spec.warp, arrays, details)


def _pooled(scores: pd.DataFrame) -> pd.DataFrame:
    """A row for each response: the scores of all its folds together."""
    measures = scores.drop(columns=["response", "fold", "n"])
    powers = [2 if name in ("rmspe", "coefficient_error") else 1 for name in measures]
    totals = (measures**powers).mul(scores["n"], axis=0).groupby(scores["response"], sort=False)
    counts = scores.groupby("response", sort=False)["n"].sum()
    means = totals.sum().div(counts, axis=0) ** [1 / power for power in powers]
    return pd.concat([counts, means], axis=1).reset_index()


def save_model(folder: Path, spec: Spec, fitted: Fitted) -> None:
    stored = StoredModel(
        spec=spec.model_dump(mode="json", exclude_none=True),
        encoding=fitted.encoding.model_dump(mode="json"),
        details=fitted.details,
        arrays=fitted.arrays(),
    )
    stored.write(folder / MODEL)


def as_run(run: Run | Path | str) -> Run:
    return run if isinstance(run, Run) else Run(run)

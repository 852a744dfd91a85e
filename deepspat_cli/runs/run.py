"""A finished run, opened for reading."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import pandas as pd

from deepspat_cli.backend import Compute, computing
from deepspat_cli.data.cells import facts
from deepspat_cli.data.dataset import Array, Encoding
from deepspat_cli.errors import InputError
from deepspat_cli.geometry.projection import to_model_coords
from deepspat_cli.io.parquet import read_frame
from deepspat_cli.models.base import Finding, Fitted, verdict_table
from deepspat_cli.runs import migrations
from deepspat_cli.runs.folder import MODEL, RECORD, RunFolder
from deepspat_cli.runs.model_file import StoredModel
from deepspat_cli.spec import Spec
from deepspat_cli.warp.anisotropy import VERTICAL_RANGE

SHOWN = (
    "events",
    "run_length",
    "objective",
    "aic",
    "bic",
    "margins_log_likelihood",
    "coefficient_error",
    "converged",
    "steps",
    "device",
)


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

    def inputs(self) -> list[Path]:
        """The files that were fitted. A pattern in the spec may match others by now."""
        return [Path(file["path"]) for file in self.record["inputs"].values()]

    def scores(self) -> pd.DataFrame | None:
        """The scores of each response, pooled over any folds."""
        scores = self.table("scores")
        return None if scores is None else _pooled(scores)

    def verdict(self) -> list[Finding]:
        """What the fit found about itself. Runs before format 3 have none."""
        return [Finding(**finding) for finding in self.record.get("verdict", [])]

    def overview(self) -> dict[str, pd.DataFrame]:
        """The tables that describe the run, by title. The inner workings come last."""
        record = self.record
        about = {
            "model": record["model"],
            "rows fitted": record["rows"]["fitted"],
            **{name: record.get(name) for name in SHOWN if name in record},
            "seconds": record["seconds"]["total"],
        }
        tables = {
            "Verdict": verdict_table(self.verdict()) if self.verdict() else None,
            "Scores": self.scores(),
            "Parameters": self._parameters_with_units(),
            "Run": facts(about),
            "Chosen from the data": facts(record["selection"]) if "selection" in record else None,
        }
        return {title: table for title, table in tables.items() if table is not None}

    @property
    def suits_a_gpu(self) -> bool:
        """Unless it asked for the CPU, or its fit was too small for a GPU."""
        return bool(self.record.get("suits_a_gpu", self.spec.compute.device != "cpu"))

    @contextlib.contextmanager
    def restored(self) -> Iterator[Fitted]:
        """The fitted model, to be used inside the block.

        A run moves between machines, so it never insists on a GPU.
        """
        with computing(Compute(device="auto" if self.suits_a_gpu else "cpu")):
            yield self._fitted

    def _parameters_with_units(self) -> pd.DataFrame | None:
        if (table := self.table("parameters")) is None:
            return None
        if "penalised" in table:
            table = table[~table.pop("penalised")].reset_index(drop=True)
        encoding = self.encoding
        length = encoding.length_unit or f"as {encoding.coords[0]}"
        units = dict.fromkeys(("range", "lasting_range", "seasonal_range"), length)
        if encoding.own_vertical:
            vertical = encoding.coords[-1]
            units[VERTICAL_RANGE] = encoding.units.get(vertical) or f"as {vertical}"
        if axis := encoding.time:
            time = axis.unit or f"as {axis.column}"
            units |= dict.fromkeys(("time_range", "common_time_range", "local_time_range"), time)
            units |= {f"velocity_{k}": f"{length} / {time}" for k in (1, 2, 3)}
        kinds = table["name"].str.replace(r"^(presence|amount)\.", "", regex=True)  # of a hurdle
        kinds = kinds.str.replace(r"^seasonal_range_.*", "seasonal_range", regex=True)
        return table.assign(unit=kinds.map(units))

    @cached_property
    def _fitted(self) -> Fitted:
        arrays, details = self._stored.arrays, self._stored.details
        return self.spec.model.restore(self.encoding, self.spec.warp, arrays, details)


def coordinates(table: pd.DataFrame, coords: list[str]) -> Array:
    """[N, D], from one of a run's tables. A coordinate may have made room for a result."""
    names = [f"{name}_input" if f"{name}_input" in table else name for name in coords]
    return table[names].to_numpy(float)


def places(table: pd.DataFrame, encoding: Encoding) -> Array:
    """Where each row of such a table is on the map, in coordinates that have no seam."""
    return to_model_coords(coordinates(table, encoding.coords[:2]), encoding)


def _pooled(scores: pd.DataFrame) -> pd.DataFrame:
    """A row for each response: the scores of all its folds together."""
    measures = scores.drop(columns=["response", "fold", "n"])
    powers = [2 if name in ("rmspe", "coefficient_error") else 1 for name in measures]
    totals = (measures**powers).mul(scores["n"], axis=0).groupby(scores["response"], sort=False)
    counts = scores.groupby("response", sort=False)["n"].sum()
    # A fold with no success has no AUC.
    scored = measures.notna().mul(scores["n"], axis=0).groupby(scores["response"], sort=False)
    means = (totals.sum() / scored.sum()) ** [1 / power for power in powers]
    return pd.concat([counts, means], axis=1).reset_index()


def save_model(folder: Path, spec: Spec, fitted: Fitted) -> None:
    unused = {key for key in ("effort", "groups") if not getattr(fitted.encoding, key)}
    stored = StoredModel(
        spec=spec.model_dump(mode="json", exclude_none=True),
        encoding=fitted.encoding.model_dump(mode="json", exclude=unused),
        details=fitted.details,
        arrays=fitted.arrays(),
    )
    stored.write(folder / MODEL)


def as_run(run: Run | Path | str) -> Run:
    return run if isinstance(run, Run) else Run(run)

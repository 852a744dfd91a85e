"""What the benchmarks share: fitting and timing, choosing parts, and printing a table."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import yaml

import deepspat_cli
from deepspat_cli.data.cells import cell

ROOT = Path(__file__).parents[2]
STUDIES = ROOT / "configs" / "studies"
DEEPSPAT = [sys.executable, "-m", "deepspat_cli"]
DATA = Path(os.environ.get("DEEPSPAT_DATA", "."))
"""The folder of data sets that are not the project's own."""
XYZ = {"coords": ["x", "y"], "response": "z"}
KRIGING = {"warp": {"space": []}, "model": {"variance": "constant", "anisotropy": False}}
"""The sections of a spec for a stationary and isotropic Matern."""


class Cost(NamedTuple):
    seconds: float
    gib: float
    output: str


def process(*command: object, patience: float = 1e6) -> Cost:
    """The wall-clock time, peak resident memory and standard output of a command.

    After `patience` seconds it is stopped, and has no output.
    """
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as errors:
        began = time.perf_counter()
        child = subprocess.Popen(list(map(str, command)), stdout=out, stderr=errors)
        (alarm := threading.Timer(patience, child.kill)).start()
        _, status, usage = os.wait4(child.pid, 0)
        alarm.cancel()
        seconds, child.returncode = time.perf_counter() - began, status
        out.seek(0), errors.seek(0)
        if seconds > patience:
            return Cost(seconds, usage.ru_maxrss / 2**20, "")
        if status:
            raise SystemExit(f"{command} failed:\n{errors.read()}")
        return Cost(seconds, usage.ru_maxrss / 2**20, out.read())


def fitted(spec: Path, out: Path, *overrides: str) -> tuple[deepspat_cli.Run, Cost]:
    cost = process(
        *DEEPSPAT, "fit", spec, "--out", out, "--force", *(f"--set={o}" for o in overrides)
    )
    return deepspat_cli.Run(out), cost


def peer(script: str, *arguments: str, patience: float = 1e6) -> tuple[dict, Cost]:
    """The JSON that a `script` of this folder prints last, which is empty if it was stopped."""
    cost = process(sys.executable, Path(__file__).with_name(script), *arguments, patience=patience)
    return json.loads(cost.output.splitlines()[-1]) if cost.output else {}, cost


def fitted_here(
    folder: Path,
    train: pd.DataFrame,
    test: pd.DataFrame | None = None,
    data: dict | None = None,
    **sections: dict,
) -> deepspat_cli.Run:
    """A fit in this process to the columns x, y and z, scored on any `test` rows."""
    train.to_csv(path := folder / "train.csv", index=False)
    if test is not None:
        test.to_csv(folder / "test.csv", index=False)
        sections["validation"] = {"test": folder / "test.csv"}
    spec = deepspat_cli.Spec(data={"path": path, **XYZ, **(data or {})}, **sections)
    return deepspat_cli.fit(spec, folder / "run", force=True)


def spec_file(folder: Path, **sections: dict) -> Path:
    (path := folder / "spec.yaml").write_text(yaml.safe_dump(sections))
    return path


def main_scores(run: deepspat_cli.Run) -> pd.Series:
    return run.scores().iloc[0][["rmspe", "crps", "coverage_95"]].astype(float)


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def print_parts(*parts: Callable) -> None:
    """The table of each part that the command line names. A part takes a folder, and gives rows."""
    by_name = {part.__name__: part for part in parts}
    for name in chosen(by_name, sys.argv[1:]):
        with scratch_folder() as folder:
            print_table(list(by_name[name](folder)))


def print_table(rows: list[dict] | pd.DataFrame) -> None:
    """As Markdown."""
    table = pd.DataFrame(rows).convert_dtypes()
    lines = [list(table), ["---"] * table.shape[1], *table.itertuples(index=False)]
    print("\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines), end="\n\n")
    sys.stdout.flush()


def chosen(parts: dict, names: list[str]) -> list[str]:
    """The `names` from the command line, or all `parts`."""
    if unknown := set(names) - set(parts):
        raise SystemExit(f"unknown: {', '.join(unknown)}; choose from {', '.join(parts)}")
    return names or list(parts)

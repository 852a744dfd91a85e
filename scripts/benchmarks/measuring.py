"""What the benchmarks share: running a whole process, and printing a table."""

import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import NamedTuple

import pandas as pd

import deepspat_cli
from deepspat_cli.data.cells import cell

ROOT = Path(__file__).parents[2]
STUDIES = ROOT / "configs" / "studies"
DEEPSPAT = [sys.executable, "-m", "deepspat_cli"]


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

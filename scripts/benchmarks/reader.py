"""Time `read_training` on a large CSV file against pyarrow's own reader.

    .venv/bin/python scripts/benchmarks/reader.py [--rows N] [--repeats K]

The two take turns, and the best time of each counts. Exits with 1 if the ratio passes the target.
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from deepspat_cli.readers import Data, read_training

TARGET = 3.0


def write_table(path: Path, rows: int) -> None:
    """Two coordinates, a covariate in whole numbers, and a response with 1% missing."""
    random = np.random.default_rng(1)
    columns = {
        "x": random.uniform(-100, 100, rows).round(5),
        "y": random.uniform(-50, 50, rows).round(5),
        "elev": random.integers(0, 4000, rows),
        "z": pa.array(random.normal(size=rows).round(6), mask=random.random(rows) < 0.01),
    }
    pyarrow.csv.write_csv(pa.table(columns), path)


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        write_table(path, arguments.rows)
        print(f"{arguments.rows:,} rows, {path.stat().st_size / 2**20:,.0f} MiB")
        options = Data(path=path, coords=["x", "y"], response="z", covariates=["elev"])
        readers = (lambda: pyarrow.csv.read_csv(path), lambda: read_training(options))
        turns = [[seconds(read) for read in readers] for _ in range(arguments.repeats)]
    theirs, ours = np.min(turns, axis=0)
    print(f"pyarrow        {theirs:6.2f} s")
    print(f"read_training  {ours:6.2f} s")
    print(f"ratio          {ours / theirs:6.2f}   (target: at most {TARGET:g})")
    return int(ours / theirs > TARGET)


if __name__ == "__main__":
    sys.exit(main())

"""Do the default's intervals hold inside a gap? The band |x| < 0.1 of `warped_field` is held out.

Each of two disjoint samples of 700 training rows loses its rows in the band, and the fit is scored
on the test file's rows there. DEEPSPAT_DATA names the folder of data sets.
"""

import os
import tempfile
from pathlib import Path

import pandas as pd
from measuring import print_table

import deepspat_cli

ROWS = 700
BAND = "abs(x) < 0.1"


def scored(sample: pd.DataFrame, test: pd.DataFrame, folder: Path) -> dict:
    sample.query(f"not {BAND}").to_csv(folder / "train.csv", index=False)
    test.query(BAND).to_csv(folder / "test.csv", index=False)
    spec = deepspat_cli.Spec(
        data={"path": folder / "train.csv", "coords": ["x", "y"], "response": "z"},
        validation={"test": folder / "test.csv"},
    )
    scores = deepspat_cli.fit(spec, folder / "run", force=True).scores()
    return scores.iloc[0][["rmspe", "crps", "coverage_95"]].to_dict()


if __name__ == "__main__":
    data = Path(os.environ["DEEPSPAT_DATA"])
    train, test = (pd.read_csv(data / f"warped_field_{part}.csv") for part in ("train", "test"))
    with tempfile.TemporaryDirectory() as scratch:
        samples = {f"{k + 1} to {k + ROWS}": train[k : k + ROWS] for k in (0, ROWS)}
        print_table(
            [{"rows": k} | scored(rows, test, Path(scratch)) for k, rows in samples.items()]
        )

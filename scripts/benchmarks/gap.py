"""Do the default's intervals hold inside a gap? The band |x| < 0.1 of `warped_field` is held out.

Each of two disjoint samples of 700 training rows loses its rows in the band, and the fit is scored
on the test file's rows there. DEEPSPAT_DATA names the folder of data sets.
"""

from pathlib import Path

import pandas as pd
from measuring import DATA, fitted_here, main_scores, print_table, scratch_folder

ROWS = 700
BAND = "abs(x) < 0.1"


def scored(sample: pd.DataFrame, test: pd.DataFrame, folder: Path) -> dict:
    run = fitted_here(folder, sample.query(f"not {BAND}"), test.query(BAND))
    return main_scores(run).to_dict()


if __name__ == "__main__":
    train, test = (pd.read_csv(DATA / f"warped_field_{part}.csv") for part in ("train", "test"))
    with scratch_folder() as folder:
        samples = {f"{k + 1} to {k + ROWS}": train[k : k + ROWS] for k in (0, ROWS)}
        print_table([{"rows": k} | scored(rows, test, folder) for k, rows in samples.items()])

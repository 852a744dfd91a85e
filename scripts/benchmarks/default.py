"""The time of the default fit, beside a peer's in the same run. Usage: [PART]...

It needs the `benchmark` extra, and DEEPSPAT_DATA. Each side is a whole process that only fits.
They take turns, and the median counts.
"""

import os
import statistics
import sys
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd
from measuring import DEEPSPAT, chosen, print_table, process

DATA = Path(os.environ.get("DEEPSPAT_DATA", "."))
ROUNDS = int(os.environ.get("ROUNDS", "3"))
MATERN = """
import sys, gpboost, numpy, pandas
rows = pandas.read_csv(sys.argv[1])
sites = rows[["x", "y"]].to_numpy()
model = gpboost.GPModel(gp_coords=sites, cov_function="matern", cov_fct_shape=1.5)
model.fit(y=rows["z"].to_numpy(), X=numpy.ones((len(rows), 1)))
"""


def beside(peer, code, table, folder):
    table.to_csv(path := folder / "rows.csv", index=False)
    (spec := folder / "spec.yaml").write_text("data: {path: rows.csv, coords: [x, y], response: z}")
    ours = [*DEEPSPAT, "fit", spec, "--out", folder / "run", "--force"]
    commands = [ours, [sys.executable, "-c", code, path]]
    times = [[process(*command).seconds for command in commands] for _ in range(ROUNDS)]
    own, theirs = map(statistics.median, zip(*times, strict=True))
    return {"seconds": own, "peer": peer, "its seconds": theirs, "ratio": own / theirs}


def study(name, folder):
    return beside("GPBoost's Matern", MATERN, pd.read_csv(DATA / f"{name}_train.csv"), folder)


def hundred_rows(folder):
    table = pd.read_csv(DATA / "warped_field_train.csv").sample(100, random_state=0)
    return beside("import tensorflow", "import tensorflow", table, folder)


PARTS = {name: partial(study, name) for name in ("holes", "warped_field")}
PARTS["hundred_rows"] = hundred_rows

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        parts = chosen(PARTS, sys.argv[1:])
        print_table([{"data": part} | PARTS[part](Path(scratch)) for part in parts])

"""The time of the default fit, beside a peer's in the same run. Usage: [PART]...

It needs the `benchmark` extra, and DEEPSPAT_DATA. Each side is a whole process that only fits.
They take turns, and the median counts.
"""

import os
import statistics
import sys
from functools import partial

import pandas as pd
from measuring import DATA, DEEPSPAT, XYZ, chosen, print_table, process, scratch_folder, spec_file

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
    spec = spec_file(folder, data={"path": path.name, **XYZ})
    ours = [*DEEPSPAT, "fit", spec, "--out", folder / "run", "--force"]
    commands = [ours, [sys.executable, "-c", code, path]]
    times = [[process(*command).seconds for command in commands] for _ in range(ROUNDS)]
    seconds, theirs = map(statistics.median, zip(*times, strict=True))
    return {"seconds": seconds, "peer": peer, "its seconds": theirs, "ratio": seconds / theirs}


def study(name, folder):
    return beside("GPBoost's Matern", MATERN, pd.read_csv(DATA / f"{name}_train.csv"), folder)


def hundred_rows(folder):
    table = pd.read_csv(DATA / "warped_field_train.csv").sample(100, random_state=0)
    return beside("import tensorflow", "import tensorflow", table, folder)


PARTS = {name: partial(study, name) for name in ("holes", "warped_field")}
PARTS["hundred_rows"] = hundred_rows

if __name__ == "__main__":
    with scratch_folder() as folder:
        parts = chosen(PARTS, sys.argv[1:])
        print_table([{"data": part} | PARTS[part](folder) for part in parts])

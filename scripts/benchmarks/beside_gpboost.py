"""deepspat beside GPBoost's stationary fit, one whole process after the other. Usage: [STUDY]...

It needs the `benchmark` extra, and DEEPSPAT_DATA. Both sides fit, and predict the test file.
"""

import json
import sys
from pathlib import Path

from measuring import chosen, print_table, process
from paper_tables import study

OURS = {
    "warped_field": ["warped_field_exact"],
    "nepal_annual": ["nepal_warped_elevation"],
    "satellite": ["satellite_stationary", "satellite_default"],
}
PATIENCE = {"warped_field": 10, "nepal_annual": 3, "satellite": 30}
"""GPBoost is stopped when it has taken this many times as long as our first fit."""

if __name__ == "__main__":
    for name in chosen(OURS, sys.argv[1:]):
        rows = [row for line in OURS[name] for row in study(line)]
        patience = PATIENCE[name] * rows[0]["process, s"]
        cost = process(
            sys.executable, Path(__file__).with_name("gpboost_fit.py"), name, patience=patience
        )
        theirs = json.loads(cost.output.splitlines()[-1]) if cost.output else {}
        label = f"GPBoost, {name}" + ("" if theirs else ", stopped unfinished")
        rows.append({"study": label, **theirs, "process, s": cost.seconds, "GiB": cost.gib})
        print_table([row | {"time ratio": row["process, s"] / cost.seconds} for row in rows])

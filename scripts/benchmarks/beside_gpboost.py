"""deepspat beside GPBoost's stationary fit, one whole process after the other. Usage: [STUDY]...

It needs the `benchmark` extra, and DEEPSPAT_DATA. Both sides fit, and predict the test file.
"""

import sys

from measuring import chosen, peer, print_table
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
        theirs, cost = peer("gpboost_fit.py", name, patience=patience)
        label = f"GPBoost, {name}" + ("" if theirs else ", stopped unfinished")
        rows.append({"study": label, **theirs, "process, s": cost.seconds, "GiB": cost.gib})
        print_table([row | {"time ratio": row["process, s"] / cost.seconds} for row in rows])

"""The paper's tables and the other studies, each fitted as a whole process. Usage: [TABLE]...

DEEPSPAT_DATA names the folder of data sets. The runs stay in runs/studies, for `summarize`.
"""

import sys
from pathlib import Path

from measuring import STUDIES, chosen, fitted, print_table

SOLVERS = ("exact", "nngp", "frk")
TABLES = {
    "simulation": [f"{data}_{solver}" for data in ("warped_field", "holes") for solver in SOLVERS]
    + ["warped_field_matern"],
    "nepal": [f"nepal_{w}{e}" for w in ("stationary", "warped") for e in ("", "_elevation")]
    + ["nepal_one_year"],
    "default": ["warped_field_default", "holes_default", "holes_variance", "nepal_default"],
    "unseen": [
        "ozone_default",
        "ozone_default warp.space=[] warp.time=[] model.variance=constant",
        "ocean_default",
    ],
    "satellite": ["satellite_stationary", "satellite_default"],
    "multivariate": ["shifted_pair", "trivariate", "ocean", "july_minmax"],
    "extremes": [
        "nepal_extremes",
        "nepal_extremes model.anisotropy=true",
        "us_maxima_complete",
        "us_maxima_gev",
        "us_maxima_default",
        "us_maxima_default warp.space=[]",
        *(f"irish_wind model.risk={risk}" for risk in ("max", "sum", "site")),
    ],
}
SHOWN = ["response", "rmspe", "crps", "coverage_95", "pairwise_log_likelihood", "coefficient_error"]


def study(line: str) -> list[dict]:
    """A config's name, and any changes to it, to a row for each response."""
    name, *changes = line.split()
    run, cost = fitted(
        STUDIES / f"{name}.yaml", Path("runs/studies", "-".join(line.split())), *changes
    )
    scores = run.scores()
    rows = [{}] if scores is None else scores.filter(SHOWN).to_dict("records")
    if "coefficient_error" in run.record:
        rows[0] |= {
            "loss": run.record["objective"],
            "error in sample": run.record["coefficient_error"],
        }
    costs = {"fit, s": run.record["seconds"]["fit"], "process, s": cost.seconds, "GiB": cost.gib}
    return [{"study": line} | row | costs for row in rows]


if __name__ == "__main__":
    for table in chosen(TABLES, sys.argv[1:]):
        print_table([row for line in TABLES[table] for row in study(line)])

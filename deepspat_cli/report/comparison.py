"""Several runs side by side."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from deepspat_cli.io.atomic import write_text
from deepspat_cli.runs.run import Run


def comparison(runs: Sequence[Run]) -> pd.DataFrame:
    """A row for each run and response: its pooled scores, its objective and its time."""
    distinct_names = len({run.path.name for run in runs}) == len(runs)
    parts = []
    for run in runs:
        scores = run.scores()
        responses = pd.DataFrame({"response": run.encoding.responses})
        part = responses if scores is None else scores
        part.insert(0, "run", run.path.name if distinct_names else str(run.path))
        parts.append(
            part.assign(objective=run.record["objective"], seconds=run.record["seconds"]["fit"])
        )
    table = pd.concat(parts, ignore_index=True)
    return table[[*table.columns.drop(["objective", "seconds"]), "objective", "seconds"]]


def write_comparison(table: pd.DataFrame, folder: Path) -> Path:
    from deepspat_cli.report import charts, page

    sections = [page.Section("Scores", page.SCORES, tables=[table])]
    if figure := charts.comparison(table):
        sections.append(page.Section("Side by side", image=figure))
    write_text(folder / "report.html", page.render("Comparison of runs", "", sections))
    return folder / "report.html"

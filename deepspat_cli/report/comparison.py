"""Several runs side by side, and how surely each differs from the best."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli.data.dataset import Array
from deepspat_cli.io.atomic import write_text
from deepspat_cli.models.base import Finding
from deepspat_cli.predictive import paired
from deepspat_cli.runs.run import Run, coordinates, places

OF_THE_FIT = ["objective", "seconds"]
"""Columns that are no scores: each model has its own objective, and it is of the training data."""
LOWER_IS_BETTER = {
    "crps": True,
    "rmspe": True,
    "pairwise_log_likelihood": False,
    "gradient_score": True,
}
"""The scores that are paired. The first that the runs have decides the verdict."""
IN_THE_DATAS_UNITS = ("crps", "rmspe")
SLIGHT = 0.005
"""Two fits that are nearly the same can differ surely, yet by a share too small to matter."""


class ScoreTerms(NamedTuple):
    """One run's held-out scores of one response, for each row or else for each fold."""

    scores: pd.DataFrame
    groups: Array
    identity: Array
    """Equal between two runs if the same data were held out."""
    threshold: float | None = None
    """The quantile above which values are scored, if any."""


def summary(run: Run) -> pd.DataFrame:
    """A row for each response: its pooled scores, and the fit's objective and time."""
    scores = run.scores()
    table = pd.DataFrame({"response": run.encoding.responses}) if scores is None else scores
    return table.assign(objective=run.record["objective"], seconds=run.record["seconds"]["fit"])


def compare(runs: dict[str, Run]) -> tuple[pd.DataFrame, list[Finding]]:
    """A row for each named run and response, with `<score>_gap` to the best, and its `_se`."""
    parts = [summary(run).assign(run=name) for name, run in runs.items()]
    table, findings = pd.concat(parts, ignore_index=True), []
    if unscored := [name for name, run in runs.items() if run.scores() is None]:
        cure = "fit again with a `validation` section, the same in all"
        findings.append(Finding.doubt(f"No rows were held out of {', '.join(unscored)}; {cure}."))
    for response, rows in table.groupby("response", sort=False):
        each = {row: _terms(runs[name], str(response)) for row, name in rows["run"].items()}
        terms = {row: scored for row, scored in each.items() if scored}
        prefix = f"{response}: " * (table["response"].nunique() > 1)
        findings += [f._replace(text=prefix + f.text) for f in _paired(table, terms)]
    last = table.columns.drop(["run", *OF_THE_FIT])
    return table[["run", *last, *OF_THE_FIT]], findings


def scores_of(table: pd.DataFrame) -> pd.DataFrame:
    return table.drop(columns=OF_THE_FIT, errors="ignore")


def write_comparison(table: pd.DataFrame, findings: Sequence[Finding], folder: Path) -> Path:
    from deepspat_cli.report import charts, page

    gaps = " A gap is how much worse a run is than the best, on the same rows; se is its error."
    sections = [page.Section("Verdict", findings=findings)] if findings else []
    sections.append(page.Section("Held-out scores", page.SCORES + gaps, [scores_of(table)]))
    if figure := charts.comparison(table):
        caption = "Bars reach two standard errors of the gap. One that meets the dashes is a tie."
        sections.append(page.Section("Side by side", caption, image=figure))
    if "seconds" in table:
        times = table[["run", "seconds"]].drop_duplicates()
        sections.append(page.Section("Time to fit", tables=[times]))
    write_text(folder / "report.html", page.render("Comparison of runs", "", sections))
    return folder / "report.html"


def _terms(run: Run, response: str) -> ScoreTerms | None:
    if (table := run.table("predictions")) is not None:
        rows = table[table["response"] == response].dropna(subset=["observed", "mean"])
        coords = coordinates(rows, run.encoding.coords)
        identity = np.c_[coords, rows["observed"].to_numpy(float)]
        order = np.lexsort(identity.T)
        errors = rows["error"] if "error" in rows else rows["mean"] - rows["observed"]
        scores = rows.filter(["crps"]).assign(rmspe=errors**2).iloc[order].astype(float)
        groups = paired.neighbourhoods(places(rows, run.encoding)[order])
        return ScoreTerms(scores, groups, identity[order])
    if (folds := run.table("scores")) is None or not (validation := run.spec.validation):
        return None
    digests = [file["sha256"] for file in run.record["inputs"].values()]
    identity = [*digests, run.spec.seed, validation.by, validation.blocks, *folds["n"]]
    scores, threshold = (
        folds.filter(list(LOWER_IS_BETTER)),
        getattr(run.spec.model, "threshold_quantile", None),
    )
    return ScoreTerms(scores, folds["fold"].to_numpy(), np.array(identity, str), threshold)


def _paired(table: pd.DataFrame, terms: dict[int, ScoreTerms]) -> list[Finding]:
    """Add the gaps to `table`, for the rows that `terms` has."""
    if len(terms) < 2:
        return []
    first, *others = terms
    identity = terms[first].identity
    if unlike := [row for row in others if not np.array_equal(terms[row].identity, identity)]:
        doubt = (
            f"{', '.join(table.loc[unlike, 'run'])} held out other data than "
            f"{table.at[first, 'run']}, so their scores cannot be compared. Fit all with the "
            "same data, `validation` and `seed`."
        )
        return [Finding.doubt(doubt)]
    if unlike := [row for row in others if terms[row].threshold != terms[first].threshold]:
        doubt = (
            f"The threshold of {table.at[first, 'run']} is not that of "
            f"{', '.join(table.loc[unlike, 'run'])}, so their scores cannot be compared: a higher "
            "one leaves less to predict. Judge a threshold by each run's verdict, and by whether "
            "the return levels change when it is raised."
        )
        return [Finding.doubt(doubt)]
    shared = [score for score in LOWER_IS_BETTER if all(score in t.scores for t in terms.values())]
    for score in shared:
        _add_gaps(table, terms, score)
    return [_ranking(table.loc[list(terms)], shared[0])] if shared else []


def _add_gaps(table: pd.DataFrame, terms: dict[int, ScoreTerms], score: str) -> None:
    sign = 1 if LOWER_IS_BETTER[score] else -1
    best = (sign * table.loc[list(terms), score]).idxmin()
    for row, rival in terms.items():
        gaps = rival.scores[score].to_numpy() - terms[best].scores[score].to_numpy()
        error = paired.mean(gaps, rival.groups).std_error
        if score == "rmspe":  # the terms are squares
            error /= table.at[row, score] + table.at[best, score]
        table.loc[row, f"{score}_gap"] = abs(table.at[row, score] - table.at[best, score])
        table.loc[row, f"{score}_gap_se"] = error


def _ranking(rows: pd.DataFrame, score: str) -> Finding:
    rows = rows.sort_values(f"{score}_gap", kind="stable")
    best, others = rows["run"].iloc[0], rows.iloc[1:]
    if others[f"{score}_gap_se"].isna().all():
        cure = "set validation.folds for a standard error"
        return Finding.sound(f"{best} has the best {score}, which may be chance; {cure}.")
    slight = SLIGHT * rows[score].iloc[0] if score in IN_THE_DATAS_UNITS else 0
    tied = others[f"{score}_gap"] <= (paired.CLEAR * others[f"{score}_gap_se"]).clip(slight)
    sentences = [f"{best} has the best {score}."]
    if tied.any():
        names = ", ".join(others.loc[tied, "run"])
        sentences.append(f"It ties with {names}: the gap is within chance, or very small.")
    if not tied.all():
        sentences.append(f"It clearly beats {', '.join(others.loc[~tied, 'run'])}.")
    return Finding.sound(" ".join(sentences))

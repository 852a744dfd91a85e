"""`deepspat summarize`: a run's tables, maps and report, or a comparison of runs."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli.data.dataset import Dataset
from deepspat_cli.errors import InputError, log
from deepspat_cli.io.atomic import write_bytes, write_text
from deepspat_cli.io.netcdf import write_netcdf
from deepspat_cli.io.tables import check_output, write_frame
from deepspat_cli.jobs.targets import Targets, table_of
from deepspat_cli.models.base import Fitted, verdict_table
from deepspat_cli.readers import Table, time_labels
from deepspat_cli.readers.labels import label
from deepspat_cli.report import comparison, page, sections
from deepspat_cli.report.dependence import Dependence
from deepspat_cli.report.page import Section
from deepspat_cli.report.scene import GRIDS, Scene, default_grid
from deepspat_cli.runs.folder import SUMMARY
from deepspat_cli.runs.migrations import lacking_verdict
from deepspat_cli.runs.run import Run, as_run
from deepspat_cli.spec import dump_spec

CAPTIONS = {
    "Chosen from the data": (
        "Predictions mix the candidates with these weights; the warp and the parameters above are "
        "the leading model's. A ratio under 1 favours the first model named. A shrinkage s is a "
        "prior sd of 1/s on the raw weights. Gains are over the stationary model. All is estimated "
        "from the training data alone."
    ),
    "Components": (
        "How much each part of the leading model varies over the data's own rows, in the data's "
        "units on the scale of any transform or link. The shares are of the sum of these variances."
    ),
    "Parameters": (
        "In the data's units or, beneath a family, on the scale of its link. A transform is "
        "scaled to keep the response's mean and sd. "
        "Standard errors hold the warp fixed. The weights of cycles, of varying coefficients and "
        "of a nonlinear trend are in parameters.parquet alone."
    ),
    "Scores": page.SCORES,
    "Run": (
        "The objective is of the training data, and no score. AIC and BIC are given where the fit "
        "is one unpenalised likelihood; they compare only models with the same rows and, as that "
        "of normal data is restricted, with the same covariates."
    ),
}
WORKINGS = ("Run", "Chosen from the data")


class Summary(NamedTuple):
    tables: dict[str, pd.DataFrame]
    """By title."""
    report: Path


def summarize(
    *runs: Run | Path | str,
    at: Path | str | None = None,
    grid: Sequence[int] | None = None,
    references: Sequence[Sequence[float]] = (),
    out: Path | str | None = None,
    flat: bool = False,
    level: float | None = None,
) -> Summary:
    """Write dependence.nc, figures and report.html for one run, or compare several.

    at, grid: where to map the dependence. Left out: a grid, or for extremes the data's sites.
    references: the sites to map it about. Left out, two of the data's.
    out: a folder. Left out: `summary` in the run, or `comparison` for several.
    flat: in dependence.nc, a variable for each reference and response instead of dimensions.
    level: for extremes, map chi(u) at this quantile. Left out: the threshold of `exceedances`, and
        for the other models their limit.
    """
    if level is not None and not 0 < level < 1:
        raise InputError("--level should be a quantile between 0 and 1, as in --level 0.99")
    opened = [as_run(run) for run in runs]
    if len(opened) == 1:
        folder = Path(out or opened[0].path / SUMMARY)
        return _summary(opened[0], Targets(at, grid), references, folder, flat, level)
    if not opened or at or grid or references or level:
        raise InputError("give one run for maps; several runs are only compared by their scores")
    named = {run.path.name: run for run in opened}
    if len(named) < len(opened):
        named = {str(run.path): run for run in opened}
    folder = Path(out or "comparison")
    table, findings = comparison.compare(named)
    write_frame(table, folder / "comparison.parquet")
    tables = {"Verdict": verdict_table(findings), "Comparison": comparison.scores_of(table)}
    return Summary(tables, comparison.write_comparison(table, findings, folder))


def _summary(
    run: Run,
    targets: Targets,
    references: Sequence[Sequence[float]],
    folder: Path,
    flat: bool,
    level: float | None,
) -> Summary:
    check_output(folder / "dependence.nc")
    with run.restored() as fitted:
        table = targets.read(run.spec.data, run.encoding, fitted.sites, coords_only=True)
        if table is None:
            at_sites = Dataset.at(run.encoding, fitted.sites)
            table = default_grid(fitted) if fitted.predicts else table_of(at_sites)
        dependence = Dependence.of(
            fitted if level is None else fitted.at_level(level), table, references
        )
        write_netcdf(dependence.dataset(fitted.sites, flat), folder / "dependence.nc")
        scene = Scene(run, fitted, dependence, _with_covariates(run, fitted, targets))
        results = _drawn(sections.RESULTS, scene, folder)
        workings = _drawn(sections.WORKINGS, scene, folder)
        findings = run.verdict() if "verdict" in run.record else lacking_verdict(fitted)
        shares = fitted.decomposition.variances() if fitted.decomposition else None
    tables = {"Verdict": verdict_table(findings)} | run.overview()
    for name, table_of_covariates in scene.covariate_tables.items():
        write_frame(table_of_covariates, folder / f"{name}.parquet")
    if shares is not None:
        write_frame(shares, folder / "components.parquet")
        first = {title: tables[title] for title in ("Verdict", "Scores") if title in tables}
        tables = first | {"Components": shares} | tables
    spec = Section("Spec", "With every default filled in.", listing=dump_spec(run.spec))
    parts = [
        Section("Verdict", findings=findings),
        *_of_tables(tables, ["Scores", "Components"]),
        *results,
        *_of_tables(tables, ["Parameters"]),
        Section("Inner workings", parts=[*_of_tables(tables, WORKINGS), *workings, spec]),
    ]
    html = page.render(run.path.absolute().name, run.record["model"], parts)
    write_text(folder / "report.html", html)
    return Summary(tables, folder / "report.html")


def _with_covariates(run: Run, fitted: Fitted, targets: Targets) -> Table | None:
    """The targets, or a grid, if their file or data.rasters has all that a prediction needs."""
    if not (fitted.predicts and run.encoding.all_covariates):
        return None
    is_expected = targets.at is not None or bool(run.spec.data.rasters)
    if targets.at is None and targets.grid is None:
        targets = targets._replace(grid=GRIDS[len(run.encoding.coords)])
    if targets.at is None:
        targets = targets._replace(replicates=run.encoding.replicates[:1])
    if run.encoding.time and fitted.times is not None:
        middle = np.quantile(fitted.times, [0.5], method="lower")
        times = [label(time) for time in time_labels(middle, run.encoding)]
        targets = targets._replace(defaults={run.encoding.time.column: times})
    try:
        table = targets.read(run.spec.data, run.encoding, fitted.sites)
    except InputError as fault:
        if is_expected:
            log.info("the report maps predictions only at the data's rows, since %s", fault)
        return None
    is_one_map = table is not None and not any(map(np.ptp, table.data.occasions))
    return table if is_one_map else None


def _drawn(figures: dict, scene: Scene, folder: Path) -> list[Section]:
    drawn = {name: section for name, draw in figures.items() if (section := draw(scene))}
    for name, section in drawn.items():
        write_bytes(folder / f"{name}.png", section.image)
    return list(drawn.values())


def _of_tables(tables: dict[str, pd.DataFrame], titles: Sequence[str]) -> list[Section]:
    return [Section(title, CAPTIONS[title], [tables[title]]) for title in titles if title in tables]

"""The rows at which a fitted run is asked for results, and any that it is given."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from deepspat_cli.data.cells import counted
from deepspat_cli.data.dataset import Dataset, Encoding
from deepspat_cli.errors import InputError, log
from deepspat_cli.jobs.job import naming
from deepspat_cli.jobs.screening import screened
from deepspat_cli.jobs.targets import Targets
from deepspat_cli.jobs.verdict import warn_of_doubts
from deepspat_cli.models.base import Fitted
from deepspat_cli.readers import Table, read_given
from deepspat_cli.runs.run import Run

MOST_CHECKED = 2000
LEAST_OUTSIDE, MOST_OUTSIDE = 5, 0.5
"""The number and the share of given values. Near ones err together, so fewer may be chance."""


@dataclass(frozen=True)
class Given:
    """The options --given and --given-response."""

    path: Path
    responses: tuple[str, ...]

    @classmethod
    def of(cls, path: Path | str | None, responses: Sequence[str]) -> Given | None:
        if path is None and responses:
            raise InputError("--given-response goes with --given FILE")
        return None if path is None else cls(Path(path).absolute(), tuple(responses))

    def added_to(self, run: Run, fitted: Fitted) -> Fitted:
        if not fitted.predicts:
            raise InputError("--given is for Gaussian models; leave it out")
        table = read_given(self.path, run.spec.data, fitted.encoding, self.responses)
        table, findings, _ = screened(table, run.spec, self.path.name, fitted.data)
        warn_of_doubts(findings)
        if not len(table.data):
            return fitted
        counts = zip(fitted.encoding.responses, np.isfinite(table.data.values).sum(0), strict=True)
        log.info(
            "given %s", ", ".join(f"{counted(n, 'value')} of {name}" for name, n in counts if n)
        )
        for name in (name for name in fitted.encoding.groups if name not in table.frame):
            log.warning(
                f"{self.path.name} has no '{name}', so each row is taken to have a level of its "
                "own. If they share one, the results are too sure; add that column, with a new "
                "label for a level that was not fitted"
            )
        with naming(self.path.name, table):
            wider = fitted.given(table.data)
        _warn_of_contradiction(fitted, table.data, self.path.name)
        return wider


def _warn_of_contradiction(fitted: Fitted, given: Dataset, name: str) -> None:
    """The parameters are held, so the intervals do not widen for rows that belie them."""
    rows = given.take(slice(None, None, len(given) // MOST_CHECKED + 1))
    predicted, is_measured = fitted.predict(rows), np.isfinite(rows.values)
    if rows.censoring is not None:
        is_measured &= rows.censoring == 0
    outside = ((rows.values < predicted["lower"]) | (rows.values > predicted["upper"]))[is_measured]
    if outside.sum() >= LEAST_OUTSIDE and outside.mean() > MOST_OUTSIDE:
        log.warning(
            f"{outside.mean():.0%} of the values in {name} lie outside the run's 95% intervals, so "
            "the results may be far off and too sure. Check their unit; if they are right, fit "
            "again with them among the data."
        )


def note_unused_responses(table: Table, targets: Targets) -> None:
    if names := [name for name in table.data.encoding.responses if name in table.frame]:
        log.warning(
            f"{targets.files[0]} has values of {', '.join(names)}, which are not used; to "
            "condition on them, add --given, with --given-response for only some"
        )


def rows_for(run: Run, fitted: Fitted, targets: Targets, encoding: Encoding | None) -> Table | None:
    """With the columns of `encoding` or, without one, only their places."""
    options = run.spec.data
    if encoding is None:
        return targets.read(options, run.encoding, fitted.sites, coords_only=True)
    if encoding.time is None:  # the data's times have become replicates
        options = options.model_copy(update={"time": None})
    return targets.read(options, encoding, fitted.sites)

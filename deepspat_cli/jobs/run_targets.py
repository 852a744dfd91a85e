"""The rows at which a fitted run is asked for results, and any that it is given."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from deepspat_cli.data.dataset import Encoding
from deepspat_cli.errors import InputError
from deepspat_cli.jobs.job import naming
from deepspat_cli.jobs.screening import screened
from deepspat_cli.jobs.targets import Targets
from deepspat_cli.jobs.verdict import warn_of_doubts
from deepspat_cli.models.base import Fitted
from deepspat_cli.readers import Table, read_given
from deepspat_cli.runs.run import Run

log = logging.getLogger("deepspat")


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
        log.info("given %s", ", ".join(f"{n:,} values of {name}" for name, n in counts if n))
        with naming(self.path.name, table):
            return fitted.given(table.data)


def note_unused_responses(table: Table, at: Path | str | None) -> None:
    if names := [name for name in table.data.encoding.responses if name in table.frame]:
        log.warning(
            f"{at} has values of {', '.join(names)}, which are not used; to condition on them, "
            "add --given, with --given-response for only some"
        )


def rows_for(run: Run, fitted: Fitted, targets: Targets, encoding: Encoding | None) -> Table | None:
    """With the columns of `encoding` or, without one, only their places."""
    options = run.spec.data
    if encoding is None:
        return targets.read(options, run.encoding, fitted.sites, coords_only=True)
    if encoding.time is None:  # the data's times have become replicates
        options = options.model_copy(update={"time": None})
    return targets.read(options, encoding, fitted.sites)

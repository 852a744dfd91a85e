"""The rows at which a fitted run is asked for results."""

from __future__ import annotations

from deepspat_cli.data.dataset import Encoding
from deepspat_cli.jobs.targets import Targets
from deepspat_cli.models.base import Fitted
from deepspat_cli.readers import Table
from deepspat_cli.runs.run import Run


def rows_for(run: Run, fitted: Fitted, targets: Targets, encoding: Encoding | None) -> Table | None:
    """With the columns of `encoding` or, without one, only their places."""
    options = run.spec.data
    if encoding is None:
        return targets.read(options, run.encoding, fitted.sites, coords_only=True)
    if encoding.time is None:  # the data's times have become replicates
        options = options.model_copy(update={"time": None})
    return targets.read(options, encoding, fitted.sites)

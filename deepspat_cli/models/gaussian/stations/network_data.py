"""Normal observations from stations through time."""

from __future__ import annotations

from deepspat_cli.models.gaussian.candidate import Candidate
from deepspat_cli.models.gaussian.normal import NormalData
from deepspat_cli.models.gaussian.observation_model import Search, Task
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.models.gaussian.selection.holdouts import Holdout
from deepspat_cli.models.gaussian.stations import pilot, search


class NetworkData(NormalData):
    """All that other normal data leave to nearest neighbours is done by the network solver."""

    def search(self, task: Task) -> Search:
        return search.search(task, judge=self)

    def handicap(self, holdout: Holdout, rows: int) -> float:
        """None is needed, as the weights are fitted again without the stations that are scored."""
        return 0.0

    def matched(self, candidate: Candidate, rows: Observations, field: Field) -> Observations:
        return pilot.matched(rows, field, candidate.posterior.penalty)

    def rough(self, candidate: Candidate) -> Candidate:
        return candidate

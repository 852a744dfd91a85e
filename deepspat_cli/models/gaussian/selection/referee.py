"""Who leaves rows out of a proposal and predicts them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.selection import holdouts, left_out
from deepspat_cli.models.gaussian.selection.holdouts import Holdout
from deepspat_cli.models.gaussian.selection.left_out import LeftOut, Predictions
from deepspat_cli.models.gaussian.selection.pilot import JITTER, MOST_ROWS, Neighbourhood, Pilot
from deepspat_cli.models.gaussian.selection.weights import Proposal

ALL_UP_TO = 2000
"""With more rows a fit is costly and its choice is surer. The leader is then mixed with just one
other: a stationary model if it is warped, and a warped one if it is not. A rival with
the other trend may join them."""


@dataclass(frozen=True)
class Referee:
    """This one predicts from nearest neighbours."""

    pilot: Pilot

    @property
    def seed(self) -> int:
        return self.pilot.solver.seed

    def mixes_all(self, observations: Observations) -> bool:
        """Whether every proposal that earns some weight is worth finishing."""
        return observations.size <= ALL_UP_TO

    def holdouts(self, observations: Observations) -> list[Holdout]:
        return holdouts.holdouts(observations, self.seed)

    def left_out(self, proposal: Proposal, ways: Sequence[Holdout], linearised: bool) -> LeftOut:
        """As if the rows had not been fitted to."""
        start, rows = proposal.start, proposal.observations.jittered(JITTER)
        is_finished = proposal.beta is not None
        if is_finished and rows.size > MOST_ROWS:  # too many for any to have pulled it
            predictions = [self.as_fitted(proposal, way) for way in ways]
            return LeftOut(predictions, root=np.empty((len(start.raw), 0)))
        blocks = self.pilot.blocks(start.features, start.raw, rows)
        near = Neighbourhood(start.features, start.raw, rows, blocks)
        return left_out.predictions(
            near, start.strengths, ways, proposal.factor, linearised, rough=not is_finished
        )

    def remember(self, proposal: Proposal, holdout: Holdout, predicted: Predictions) -> None:
        """Take note of what a contest has for them, which may have come from a checkpoint."""

    def as_fitted(self, proposal: Proposal, holdout: Holdout) -> Predictions:
        """With the parameters of a finished `proposal` held."""
        assert proposal.beta is not None
        start, rows = proposal.start, proposal.observations.jittered(JITTER)
        return left_out.as_fitted(start.features, start.raw, rows, proposal.beta, holdout)

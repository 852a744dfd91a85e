"""Which approximation a fit takes: Laplace's, which is cheap, for as much as it can be trusted.

Where few rows are above zero, Laplace's likelihood has a false peak at a huge variance and no
range, and its means are then many times too high. Expectation propagation has no such peak.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from deepspat_cli.models.gaussian.components.log_sd import BUMPS
from deepspat_cli.models.gaussian.laplace.finished import finish
from deepspat_cli.models.gaussian.laplace.likelihood import (
    FAR_OFF,
    LaplaceLikelihood,
    LatentLikelihood,
    PropagatedLikelihood,
    RoughlyPropagatedLikelihood,
)
from deepspat_cli.models.gaussian.laplace.link import with_best_link
from deepspat_cli.models.gaussian.laplace.pilot import pilot_of
from deepspat_cli.models.gaussian.observation_model import Search, Task
from deepspat_cli.models.gaussian.selection.judge import Judge
from deepspat_cli.models.gaussian.selection.pilot import Pilot
from deepspat_cli.models.gaussian.selection.referee import Referee
from deepspat_cli.models.gaussian.selection.search import Proposals, propose
from deepspat_cli.models.gaussian.selection.weights import Proposal

ROUGH = 0.05
"""The `LaplaceLikelihood.error` from which simulated variances and means were a fifth off."""


def search(task: Task, judge: Judge) -> Search:
    model = task.solver.options
    assert model.law
    asked = model.approximation
    if asked == "auto" and not model.law.suits_laplace(task.observations.data.efforts):
        asked = "propagation"
    is_laplace = asked != "propagation"
    first = LaplaceLikelihood if is_laplace else RoughlyPropagatedLikelihood
    if model.link == "auto":
        task = with_best_link(task, judge, first)
    full = task.full
    if model.variance == "auto" and model.mixture != "auto":
        # Its bumps can end up fitting the mean, which only a contest would show.
        full = full.keeping(set(full.parameters.names) - set(BUMPS))

    def proposed(approximation: type[LatentLikelihood], prefix: str = "") -> Proposals:
        return propose(pilot_of(task, approximation).named(prefix), full, model, task.warp)

    proposals = proposed(first)
    if asked == "auto":
        error = np.max([_error(proposals.pilot, each) for each in proposals.by_kind.values()])
        is_laplace = error < ROUGH
        if not error < FAR_OFF:
            proposals = proposed(RoughlyPropagatedLikelihood, "propagated ")
    last_stages = LaplaceLikelihood if is_laplace else PropagatedLikelihood
    return Search(proposals.by_kind, Referee(proposals.pilot), partial(finish, task, last_stages))


def _error(pilot: Pilot, proposal: Proposal) -> float:
    start = proposal.start
    near = pilot.near(start.features, start.raw, proposal.observations)
    assert isinstance(near.likelihood, LaplaceLikelihood)
    return near.likelihood.error(start.raw)

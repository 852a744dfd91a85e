"""A proposal of the pilot, fitted by the chosen solver to all the rows."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from deepspat_cli.models.gaussian.candidate import Candidate
from deepspat_cli.models.gaussian.inference.estimate import estimate
from deepspat_cli.models.gaussian.inference.reml import loss_constant
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.selection.pilot import Pilot
from deepspat_cli.models.gaussian.selection.search import Kind
from deepspat_cli.models.gaussian.selection.weights import Proposal
from deepspat_cli.models.gaussian.solvers.solver import Solver
from deepspat_cli.predictive.curves import Line
from deepspat_cli.training.trainer import Trainer


class Finished(NamedTuple):
    candidate: Candidate
    proposal: Proposal
    """At the final estimate, and on all the rows."""
    details: dict[str, Any]

    def information_criteria(self) -> dict[str, float]:
        """If the objective is the maximum of a likelihood with a known number of parameters."""
        observations, start = self.candidate.observations, self.proposal.start
        shrunk = self.details["penalty"] or start.holds_weights
        curved = any(not isinstance(own.curve, Line) for own in observations.transforms)
        if shrunk or curved or observations.censoring.any():
            return {}
        contrasts = observations.size - observations.design.shape[1]
        return aic_and_bic(self.details["objective"], start.features.parameters.size, contrasts)


def aic_and_bic(objective: float, parameters: int, rows: int) -> dict[str, float]:
    deviance = 2 * objective
    return {"aic": deviance + 2 * parameters, "bic": deviance + parameters * math.log(rows)}


def akaike_factor(effective_weights: float, rows: int) -> float:
    """On variances: fitted weights make errors in sample look smaller, and new ones larger."""
    return 1 + 2 * effective_weights / rows


def finish(
    kind: Kind,
    proposal: Proposal,
    pilot: Pilot,
    solver: Solver,
    observations: Observations,
    trainer: Trainer,
    leads: bool,
) -> Finished:
    start = proposal.start
    observations = observations.under(proposal.observations.transforms)
    if observations.censoring.any():
        observations = pilot.near(start.features, start.raw, observations).observations
    found, optimum = estimate(start, solver, observations, trainer, kind.prefix, leads)
    details = {
        "objective": optimum.loss + loss_constant(observations, found.process.scales),
        "penalty": optimum.penalty,
        "converged": optimum.converged,
        "effective_weights": proposal.effective_weights(),
    }
    inflation = akaike_factor(details["effective_weights"], observations.size)
    final = proposal._replace(
        start=start._replace(raw=found.raw), observations=observations.jittered(found.jitter)
    )
    return Finished(Candidate(found, solver, observations, kind.name, inflation), final, details)

"""A proposal of the pilot, fitted by the chosen solver to all the rows."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.candidate import Candidate
from deepspat_cli.models.gaussian.inference import uncertainty
from deepspat_cli.models.gaussian.inference.estimate import estimate
from deepspat_cli.models.gaussian.inference.reml import loss_constant
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.selection.pilot import Pilot
from deepspat_cli.models.gaussian.selection.search import Kind
from deepspat_cli.models.gaussian.selection.weights import Proposal
from deepspat_cli.models.gaussian.solvers.solver import Solver
from deepspat_cli.predictive.curves import Line
from deepspat_cli.training.trainer import Optimum, Trainer


class Finished(NamedTuple):
    candidate: Candidate
    proposal: Proposal
    """At the final estimate, and on all the rows."""
    details: dict[str, Any]

    @classmethod
    def of(
        cls, candidate: Candidate, proposal: Proposal, optimum: Optimum, constant: float = 0.0
    ) -> Finished:
        """`constant` is what the optimum's loss lacks of the negative log-likelihood."""
        found, rows, weights = (
            candidate.estimate,
            candidate.observations,
            proposal.effective_weights(),
        )
        details = {
            "objective": optimum.loss + constant,
            "penalty": optimum.penalty,
            "converged": optimum.converged,
            "effective_weights": weights,
        }
        final = proposal._replace(
            start=proposal.start._replace(raw=found.raw),
            observations=rows.jittered(found.jitter),
            beta=found.trend.beta,
        )
        return cls(replace(candidate, inflation=akaike_factor(weights, rows.size)), final, details)

    def with_error(self, root: Array) -> Candidate:
        """Carrying its parameters' error into predictions, if `root` (see `LeftOut`) has any."""
        if not root.size:
            return self.candidate
        directions = uncertainty.directions(root, self.candidate.solver.seed)
        return replace(self.candidate, inflation=1.0, directions=directions)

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
    candidate = Candidate(found, solver, observations, kind.name)
    constant = loss_constant(observations, found.process.scales)
    return Finished.of(candidate, proposal, optimum, constant)

"""A proposal of the pilot, fitted by the chosen solver to all the rows."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.candidate import Candidate
from deepspat_cli.models.gaussian.inference import uncertainty
from deepspat_cli.models.gaussian.selection.weights import Proposal
from deepspat_cli.training.trainer import Optimum


class Finished(NamedTuple):
    candidate: Candidate
    proposal: Proposal
    """At the final estimate, and on all the rows."""
    details: dict[str, Any]
    criteria: dict[str, float]
    """AIC and BIC, if the objective is the maximum of a likelihood with known parameters."""

    @classmethod
    def of(
        cls, candidate: Candidate, proposal: Proposal, optimum: Optimum, contrasts: int | None
    ) -> Finished:
        """contrasts: how many values the likelihood is of, if it has information criteria."""
        estimate, rows = candidate.estimate, candidate.observations
        weights, criteria = proposal.effective_weights(), {}
        if contrasts and not (optimum.penalty or proposal.start.holds_weights):
            criteria = _aic_and_bic(optimum.loss, estimate.parameters.size, contrasts)
        details = {
            "objective": optimum.loss,
            "penalty": optimum.penalty,
            "converged": optimum.converged,
            "effective_weights": weights,
        }
        final = proposal._replace(
            start=proposal.start._replace(raw=estimate.raw),
            observations=rows.jittered(estimate.jitter),
            beta=estimate.trend.beta,
        )
        inflated = replace(candidate, inflation=_akaike_factor(weights, rows.size))
        return cls(inflated, final, details, criteria)

    def with_error(self, root: Array) -> Candidate:
        """Carrying its parameters' error into predictions, if `root` (see `LeftOut`) has any."""
        if not root.size:
            return self.candidate
        directions = uncertainty.directions(root, self.candidate.solver.seed)
        return replace(self.candidate, inflation=1.0, directions=directions)


def _aic_and_bic(objective: float, parameters: int, rows: int) -> dict[str, float]:
    deviance = 2 * objective
    return {"aic": deviance + 2 * parameters, "bic": deviance + parameters * math.log(rows)}


def _akaike_factor(effective_weights: float, rows: int) -> float:
    """On variances: fitted weights make errors in sample look smaller, and new ones larger."""
    return 1 + 2 * effective_weights / rows

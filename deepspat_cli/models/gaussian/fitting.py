"""A whole fit: selection on a cheap pilot, the chosen solver on all the rows, and calibration."""

from __future__ import annotations

from typing import Any

from deepspat_cli.models.gaussian.candidate import Candidate
from deepspat_cli.models.gaussian.inference.estimate import Estimate, estimate
from deepspat_cli.models.gaussian.inference.reml import loss_constant
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.selection import left_out
from deepspat_cli.models.gaussian.selection.search import select
from deepspat_cli.models.gaussian.solvers.nngp import TIMED_NEIGHBORS
from deepspat_cli.models.gaussian.solvers.solver import Solver
from deepspat_cli.training.trainer import Trainer
from deepspat_cli.warp.options import Warp


def fit(
    full: FeatureMap, solver: Solver, observations: Observations, warp: Warp, trainer: Trainer
) -> tuple[Candidate, dict[str, Any]]:
    """The fitted model, and facts about its fit for run.json."""
    selection = select(full, solver.options, warp, observations, trainer, solver.seed)
    found, optimum = estimate(selection.start, solver, observations, trainer)
    # Akaike's factor: fitted weights make errors in sample look smaller, and new ones larger.
    inflation, calibration = 1 + 2 * selection.effective_weights / observations.size, 1.0
    if selection.facts and selection.effective_weights:
        calibration = _calibration(selection.start.features, found, observations)
    details: dict[str, Any] = {
        "objective": optimum.loss + loss_constant(observations, full.process.scales),
        "penalty": optimum.penalty,
        "converged": optimum.converged,
        "effective_weights": selection.effective_weights,
    }
    if selection.facts:
        details["selection"] = selection.facts
    return Candidate(found, inflation, calibration), details


def _calibration(features: FeatureMap, found: Estimate, observations: Observations) -> float:
    neighbors = TIMED_NEIGHBORS if features.process.time else left_out.NEIGHBORS
    jittered = observations.jittered(found.jitter)
    errors = left_out.errors(features, found.raw, jittered, found.trend.beta, None, neighbors)
    return left_out.calibration(errors)

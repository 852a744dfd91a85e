"""A whole fit: proposals from the pilot, the chosen solver on all the rows, and their blend."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from deepspat_cli.models.gaussian.candidate import Candidate
from deepspat_cli.models.gaussian.finished import Finished, aic_and_bic
from deepspat_cli.models.gaussian.fitted import FittedGaussian
from deepspat_cli.models.gaussian.fitting import choices
from deepspat_cli.models.gaussian.inference import uncertainty
from deepspat_cli.models.gaussian.laplace.baselines import Baselines
from deepspat_cli.models.gaussian.laplace.contest import Contest
from deepspat_cli.models.gaussian.laplace.finished import JITTER, finish
from deepspat_cli.models.gaussian.laplace.fitted import FittedFamily
from deepspat_cli.models.gaussian.laplace.kriging import LatentSolver
from deepspat_cli.models.gaussian.laplace.pilot import LatentPilot
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.selection.blend import Blend
from deepspat_cli.models.gaussian.selection.contest import LEAST_WEIGHT
from deepspat_cli.models.gaussian.selection.search import Kind, propose
from deepspat_cli.models.gaussian.selection.shrinkage import Prior
from deepspat_cli.training.trainer import Trainer
from deepspat_cli.warp.options import Warp

STATIONARY, WARPED = Kind(transformed=False, warped=False), Kind(transformed=False, warped=True)


def fit(
    full: FeatureMap, solver: LatentSolver, rows: Observations, warp: Warp, trainer: Trainer
) -> FittedFamily:
    model = solver.options
    pilot = LatentPilot(model, rows.jittered(JITTER), trainer, solver.seed)
    proposals = propose(pilot, full, model, warp)
    finished = {kind: finish(kind, own, solver, rows, trainer) for kind, own in proposals.items()}
    contest = Contest(pilot, finished, solver.seed, model.uncertainty == "linearised")
    kinds, blend = _blended(contest)
    candidates = [_with_its_error(finished[kind].candidate, contest, kind) for kind in kinds]

    details = finished[kinds[0]].details | {"solver": model.solver, "seed": solver.seed}
    details["converged"] = all(finished[kind].details["converged"] for kind in kinds)
    story = proposals.get(WARPED, proposals[kinds[0]]).facts
    if selection := choices(candidates[0]) | contest.facts() | (story or {}):
        details["selection"] = selection
    is_stationary = all(finished[kind].proposal.is_stationary for kind in kinds)
    if is_stationary and Prior.of(full.parameters, model, warp).tries(full.process.space):
        cost = contest.cost_of_warp()._asdict() if len(finished) > 1 else None
        details["cost_of_unused_warp"] = cost
    if len(kinds) == 1:
        details |= _information_criteria(finished[kinds[0]])
    flat = None if is_stationary else finished.get(STATIONARY)
    baselines = Baselines(contest.at_new_sites, flat.candidate if flat else None)
    return FittedFamily(FittedGaussian(candidates, blend, details), baselines)


def _blended(contest: Contest) -> tuple[list[Kind], Blend]:
    """The leader first, and without a model that counts for little on every holdout."""
    blend = Blend.of(contest.trials)
    order = np.argsort(-contest.at_new_sites.weights, kind="stable")
    kept = order[blend.weights.max(axis=0)[order] >= LEAST_WEIGHT]
    if len(kept) == 1:
        return [contest.kinds[kept[0]]], Blend.of_one(responses=1)
    return [contest.kinds[k] for k in kept], blend._replace(weights=blend.weights[:, kept])


def _with_its_error(candidate: Candidate, contest: Contest, kind: Kind) -> Candidate:
    if not (root := contest.roots[kind]).size:
        return candidate
    directions = uncertainty.directions(root, candidate.solver.seed)
    return replace(candidate, inflation=1.0, directions=directions)


def _information_criteria(only: Finished) -> dict[str, Any]:
    """If the objective is the maximum of a likelihood with a known number of parameters."""
    if only.details["penalty"]:
        return {}
    count, rows = only.candidate.estimate.parameters.size, only.candidate.observations.size
    return aic_and_bic(only.details["objective"], count, rows)

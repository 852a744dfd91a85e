"""A whole fit: proposals from the pilot, the chosen solver on all the rows, and their blend."""

from __future__ import annotations

from typing import Any

import numpy as np

from deepspat_cli.models.gaussian.finished import Finished, aic_and_bic
from deepspat_cli.models.gaussian.fitted import FittedGaussian
from deepspat_cli.models.gaussian.fitting import details_of
from deepspat_cli.models.gaussian.laplace.baselines import Baselines
from deepspat_cli.models.gaussian.laplace.choice import search
from deepspat_cli.models.gaussian.laplace.contest import Contest
from deepspat_cli.models.gaussian.laplace.finished import JITTER, LastStages, sample_of
from deepspat_cli.models.gaussian.laplace.fitted import FittedFamily
from deepspat_cli.models.gaussian.laplace.kriging import LatentSolver
from deepspat_cli.models.gaussian.laplace.pilot import LatentPilot
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.process.variance import BUMPS
from deepspat_cli.models.gaussian.selection.blend import Blend
from deepspat_cli.models.gaussian.selection.contest import LEAST_WEIGHT
from deepspat_cli.models.gaussian.selection.search import Kind
from deepspat_cli.models.gaussian.selection.shrinkage import Prior
from deepspat_cli.training.trainer import Trainer
from deepspat_cli.warp.options import Warp

STATIONARY = Kind(transformed=False, warped=False)


def fit(
    full: FeatureMap, solver: LatentSolver, rows: Observations, warp: Warp, trainer: Trainer
) -> FittedFamily:
    model = solver.options
    if model.variance == "auto" and model.mixture != "auto":
        # Its bumps can end up fitting the mean, which only a contest would show.
        full = full.keeping(
            set(full.parameters.names[~np.isin(full.parameters.penalty_groups, BUMPS)])
        )
    proposals, approximation = search(
        full, model, warp, rows.jittered(JITTER), trainer, solver.seed
    )
    last_stages = LastStages(approximation, solver, rows, trainer)
    favourite = max(proposals)  # a warp is proposed only where the evidence is for it
    finished = {k: last_stages.finish(k, own, leads=k == favourite) for k, own in proposals.items()}
    pilot = LatentPilot(model, rows, trainer, solver.seed)
    contest = Contest(pilot, finished, solver.seed, model.uncertainty == "linearised")
    kinds, blend = _blended(contest)
    if (leader := kinds[0]) != favourite:
        finished[leader] = last_stages.finish(leader, finished[leader].proposal, leads=True)
    candidates = [finished[kind].with_error(contest.roots[kind]) for kind in kinds]

    details = details_of({kind: finished[kind] for kind in kinds}, proposals, contest.facts())
    family = sample_of(candidates[0]).process.family.model_dump()
    details |= {"solver": model.solver, "seed": solver.seed, "suited_family": family}
    if model.approximation == "auto":
        details.setdefault("selection", {})["approximation"] = approximation.name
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


def _information_criteria(only: Finished) -> dict[str, Any]:
    """If the objective is the maximum of a likelihood with a known number of parameters."""
    if only.details["penalty"]:
        return {}
    count, rows = only.candidate.estimate.parameters.size, only.candidate.observations.size
    return aic_and_bic(only.details["objective"], count, rows)

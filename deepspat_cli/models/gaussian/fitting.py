"""A whole fit: proposals from a cheap pilot, the chosen solver on all the rows, and their blend."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from deepspat_cli.models.gaussian import responses
from deepspat_cli.models.gaussian.baselines import Baselines
from deepspat_cli.models.gaussian.candidate import Candidate
from deepspat_cli.models.gaussian.finished import Finished, finish
from deepspat_cli.models.gaussian.inference.estimate import Start
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.selection import calibration, left_out
from deepspat_cli.models.gaussian.selection.blend import Blend
from deepspat_cli.models.gaussian.selection.contest import Contest
from deepspat_cli.models.gaussian.selection.pilot import Pilot
from deepspat_cli.models.gaussian.selection.search import Kind, propose
from deepspat_cli.models.gaussian.selection.shrinkage import Prior
from deepspat_cli.models.gaussian.selection.weights import Proposal
from deepspat_cli.models.gaussian.solvers.nngp import TIMED_NEIGHBORS
from deepspat_cli.models.gaussian.solvers.solver import Solver
from deepspat_cli.predictive.curves import Line
from deepspat_cli.training.trainer import Trainer
from deepspat_cli.warp.options import Warp

PILOT_ABOVE = 500
"""A stationary fit to fewer rows than this is quicker without a pilot."""


class Outcome(NamedTuple):
    candidates: list[Candidate]
    """The leading one first."""
    blend: Blend
    details: dict[str, Any]
    """Facts about the fit, for run.json."""
    baselines: Baselines


def fit(
    full: FeatureMap, solver: Solver, observations: Observations, warp: Warp, trainer: Trainer
) -> Outcome:
    model = solver.options
    observations = observations.under(responses.bounded(model, observations.data))
    pilot = Pilot(model, observations, trainer, solver.seed)
    prior = Prior.of(full.parameters, model, warp)
    if _needs_a_pilot(full, solver, observations, prior, trainer):
        proposals = propose(pilot, full, model, warp)
    else:
        start = Start(full, full.parameters.pack(), prior.given)
        proposals = {Kind(transformed=False, warped=True): Proposal(start, observations)}

    facts: dict[str, Any] = {}
    kinds, cost_of_warp = list(proposals), None
    if len(kinds) > 1:
        heat = Contest(pilot, proposals, solver.seed)
        kinds, facts = heat.survivors(mixed=model.mixture == "auto"), heat.gains()
        cost_of_warp = heat.cost_of_warp(kinds[0].transformed)
    finished = {
        kind: finish(kind, proposals[kind], pilot, solver, observations, trainer, kind == kinds[0])
        for kind in kinds
    }
    trial = None
    if model.mixture == "auto" or model.uncertainty == "linearised":
        candidates, blend, final = _blended(finished, pilot, solver)
        facts, trial = facts | final.weights(), final.at_new_sites
    else:
        candidates, blend = _alone(finished[kinds[0]])

    details = details_of(finished, proposals, facts)
    is_stationary = all(own.proposal.is_stationary for own in finished.values())
    if is_stationary and prior.tries(full.process.space):
        details["cost_of_unused_warp"] = cost_of_warp and cost_of_warp._asdict()
    if len(finished) == 1:
        details |= finished[kinds[0]].information_criteria()
    return Outcome(candidates, blend, details, Baselines(finished, pilot, blend, trial))


def details_of(
    finished: Mapping[Kind, Finished], proposals: Mapping[Kind, Proposal], facts: dict[str, Any]
) -> dict[str, Any]:
    """For run.json, with the `facts` of the contests. The leader is the first of `finished`."""
    kind, leader = next(iter(finished.items()))
    converged = all(own.details["converged"] for own in finished.values())
    details = leader.details | {"converged": converged}
    # The warp's story is told even where a stationary model leads.
    story = proposals.get(kind._replace(warped=True), proposals[kind]).facts
    if selection := choices(leader.candidate) | facts | (story or {}):
        details["selection"] = selection
    return details


def _needs_a_pilot(
    full: FeatureMap, solver: Solver, observations: Observations, prior: Prior, trainer: Trainer
) -> bool:
    model = solver.options
    if model.transform != "none" or observations.censoring.any():
        return True
    chooses = bool(prior.searched) or "auto" in (model.scales, model.site_effect, model.mixture)
    costly = observations.size > PILOT_ABOVE or not full.parameters.reported.all()
    wanted = chooses or (costly and trainer.options.optimizer == "lbfgs")
    return bool(wanted and trainer.options.max_steps and full.parameters.size)


def _alone(only: Finished) -> tuple[list[Candidate], Blend]:
    """A model that the spec names is calibrated only if its weights were chosen from the data."""
    proposal, factor = only.proposal, 1.0
    if proposal.facts and only.details["effective_weights"]:
        features, found = proposal.start.features, only.candidate.estimate
        neighbors = TIMED_NEIGHBORS if features.process.time else left_out.NEIGHBORS
        factor = calibration.of_errors(
            left_out.errors(
                features, found.raw, proposal.observations, found.trend.beta, None, neighbors
            )
        )
    return [only.candidate], Blend.of_one(len(only.candidate.transforms), factor)


def _blended(
    finished: Mapping[Kind, Finished], pilot: Pilot, solver: Solver
) -> tuple[list[Candidate], Blend, Contest]:
    linearised = solver.options.uncertainty == "linearised"
    proposals = {kind: own.proposal for kind, own in finished.items()}
    final = Contest(pilot, proposals, solver.seed, linearised)
    candidates = list(map(Finished.with_error, finished.values(), final.roots))
    blend = Blend.of(final.trials)
    return candidates, blend, final


def choices(leader: Candidate) -> dict[str, Any]:
    """What each `auto` key of the spec came to."""
    model, kernel = leader.solver.options, leader.estimate.process.kernel
    names = leader.observations.data.encoding.responses
    bounds = [
        f"{name}: at least 0" + (" and at most 1" if transform.bounds.high == 1 else "")
        for name, transform in zip(names, leader.transforms, strict=True)
        if transform.bounds.low == 0
    ]
    curved = any(not isinstance(transform.curve, Line) for transform in leader.transforms)
    outcomes = {
        "mixture": ("leading model", leader.name),
        "transform": ("transform", "flexible" if curved else "none"),
        "bounds": ("bounds", "; ".join(bounds) or "none"),
        "scales": ("scales", kernel.correlation.scales),
        "site_effect": ("site effect", kernel.site_effect),
    }
    return dict(outcome for key, outcome in outcomes.items() if getattr(model, key) == "auto")

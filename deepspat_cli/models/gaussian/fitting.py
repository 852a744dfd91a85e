"""A whole fit: proposals from a cheap pilot, the chosen solver on all the rows, and their blend."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from deepspat_cli.models.gaussian import responses
from deepspat_cli.models.gaussian.baselines import Baselines, left_out_table
from deepspat_cli.models.gaussian.candidate import Candidate
from deepspat_cli.models.gaussian.inference import uncertainty
from deepspat_cli.models.gaussian.inference.estimate import Estimate, Start, estimate
from deepspat_cli.models.gaussian.inference.reml import loss_constant
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.selection import calibration, left_out
from deepspat_cli.models.gaussian.selection.blend import Blend, Entry, Trial
from deepspat_cli.models.gaussian.selection.contest import Contest
from deepspat_cli.models.gaussian.selection.holdouts import Holdout, at_new_sites, holdouts
from deepspat_cli.models.gaussian.selection.pilot import JITTER, Pilot
from deepspat_cli.models.gaussian.selection.search import Kind, propose
from deepspat_cli.models.gaussian.selection.shrinkage import Prior
from deepspat_cli.models.gaussian.selection.weights import Proposal
from deepspat_cli.models.gaussian.solvers.nngp import TIMED_NEIGHBORS, NearestNeighbours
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


class _Finished(NamedTuple):
    candidate: Candidate
    proposal: Proposal
    """At the final estimate, and on all the rows."""
    details: dict[str, Any]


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
        kind: _finished(kind, proposals[kind], pilot, solver, observations, trainer)
        for kind in kinds
    }
    if model.mixture == "auto" or model.uncertainty == "linearised":
        candidates, blend, final = _blended(finished, pilot, solver)
        facts, trial = facts | final.weights(), final.at_new_sites
    else:
        candidates, blend = _alone(finished[kinds[0]])
        trial = _trial_of_one(finished[kinds[0]], pilot)

    details = finished[kinds[0]].details
    details["converged"] = all(own.details["converged"] for own in finished.values())
    # The warp's story is told even where a stationary model leads.
    story = proposals.get(kinds[0]._replace(warped=True), proposals[kinds[0]]).facts
    if selection := _choices(candidates[0]) | facts | (story or {}):
        details["selection"] = selection
    if any(not own.proposal.is_stationary for own in finished.values()):
        stationary = _stationary(kinds[0], proposals, finished)
    else:
        stationary = None
        if prior.searched:
            details["cost_of_unused_warp"] = cost_of_warp and cost_of_warp._asdict()
    details |= _information_criteria(candidates, details)
    return Outcome(candidates, blend, details, _baselines(trial, blend, stationary))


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


def _finished(
    kind: Kind,
    proposal: Proposal,
    pilot: Pilot,
    solver: Solver,
    observations: Observations,
    trainer: Trainer,
) -> _Finished:
    start = proposal.start
    observations = observations.under(proposal.observations.transforms)
    if observations.censoring.any():
        observations = pilot.near(start.features, start.raw, observations).observations
    found, optimum = estimate(start, solver, observations, trainer, kind.prefix)
    details = {
        "objective": optimum.loss + loss_constant(observations, found.process.scales),
        "penalty": optimum.penalty,
        "converged": optimum.converged,
        "effective_weights": proposal.effective_weights(),
    }
    # Akaike's factor: fitted weights make errors in sample look smaller, and new ones larger.
    inflation = 1 + 2 * details["effective_weights"] / observations.size
    final = proposal._replace(
        start=start._replace(raw=found.raw), observations=observations.jittered(found.jitter)
    )
    return _Finished(Candidate(found, solver, observations, kind.name, inflation), final, details)


def _alone(only: _Finished) -> tuple[list[Candidate], Blend]:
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
    finished: Mapping[Kind, _Finished], pilot: Pilot, solver: Solver
) -> tuple[list[Candidate], Blend, Contest]:
    linearised = solver.options.uncertainty == "linearised"
    proposals = {kind: own.proposal for kind, own in finished.items()}
    final = Contest(pilot, proposals, solver.seed, linearised)
    candidates = [own.candidate for own in finished.values()]
    for number, root in enumerate(final.roots):
        if root.size:
            directions = uncertainty.directions(root, solver.seed)
            candidates[number] = replace(candidates[number], inflation=1.0, directions=directions)
    blend = Blend.of(final.trials)
    return candidates, blend, final


def _trial_of_one(only: _Finished, pilot: Pilot) -> Trial | None:
    """None where neighbours cannot stand for the solver."""
    proposal, solver = only.proposal, only.candidate.solver
    if not solver.resolves_fine_scales:
        return None
    if proposal.is_stationary or pilot.share < 1:
        ways = holdouts(proposal.observations, solver.seed)
        return _trial_as_fitted(only.candidate, proposal.start.features, ways[at_new_sites(ways)])
    alone = {Kind(transformed=False, warped=True): proposal}
    return Contest(pilot, alone, solver.seed, linearised=False).at_new_sites


def _trial_as_fitted(candidate: Candidate, features: FeatureMap, holdout: Holdout) -> Trial:
    found, observations = candidate.estimate, candidate.observations
    jittered = observations.jittered(found.jitter + JITTER)
    predictions = left_out.as_fitted(features, found.raw, jittered, found.trend.beta, holdout)
    entry = Entry(predictions, candidate.transforms, handicap=0.0)
    return Trial(holdout, observations, [entry], candidate.solver.seed)


def _stationary(
    leader: Kind, proposals: Mapping[Kind, Proposal], finished: Mapping[Kind, _Finished]
) -> tuple[Candidate, FeatureMap] | None:
    """On the leader's scale: as it was finished or, failing that, as the pilot left it."""
    if flat := finished.get(leader._replace(warped=False)):
        return flat.candidate, flat.proposal.start.features
    if (fit := proposals[leader].stationary) is None:
        return None
    warped, features = finished[leader].candidate, fit.features
    found = Estimate(
        features.process, features.parameters, fit.raw, np.empty((0, 0)), warped.estimate.trend, JITTER
    )
    solver = NearestNeighbours(warped.solver.options, warped.solver.seed)
    return Candidate(found, solver, warped.observations, "stationary"), features


def _baselines(
    trial: Trial | None, blend: Blend, stationary: tuple[Candidate, FeatureMap] | None
) -> Baselines:
    candidate = stationary and stationary[0]
    if trial is None:
        return Baselines(candidate)
    of_stationary = stationary and _trial_as_fitted(*stationary, trial.holdout)
    return Baselines(candidate, left_out_table(trial, blend, of_stationary))


def _information_criteria(candidates: list[Candidate], details: dict[str, Any]) -> dict[str, float]:
    """Where the objective is the maximum of one likelihood, with a known number of parameters."""
    only, *others = candidates
    model, observations = only.solver.options, only.observations
    chosen = "auto" in (model.mixture, model.variance) and not only.estimate.parameters.reported.all()
    curved = any(not isinstance(transform.curve, Line) for transform in only.transforms)
    if others or details["penalty"] or chosen or curved or observations.censoring.any():
        return {}
    count, contrasts = only.estimate.parameters.size, observations.size - observations.design.shape[1]
    deviance = 2 * details["objective"]
    return {"aic": deviance + 2 * count, "bic": deviance + count * math.log(contrasts)}


def _choices(leader: Candidate) -> dict[str, Any]:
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

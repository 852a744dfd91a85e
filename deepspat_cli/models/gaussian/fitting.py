"""A whole fit: proposals from a cheap pilot, the chosen solver on all the rows, and their blend."""

from __future__ import annotations

from typing import Any

import numpy as np

from deepspat_cli.models.gaussian.baselines import Baselines
from deepspat_cli.models.gaussian.finished import Finished
from deepspat_cli.models.gaussian.fitted import FittedGaussian
from deepspat_cli.models.gaussian.observation_model import ObservationModel, Task
from deepspat_cli.models.gaussian.process.parts import COMPONENT_ORDER, FOREST, SURFACE
from deepspat_cli.models.gaussian.process.process import Process
from deepspat_cli.models.gaussian.selection import forest
from deepspat_cli.models.gaussian.selection.blend import Blend
from deepspat_cli.models.gaussian.selection.contest import Contest, as_fitted
from deepspat_cli.models.gaussian.selection.referee import Referee
from deepspat_cli.models.gaussian.selection.shrinkage import WeightPrior
from deepspat_cli.predictive.curves import Line


def fit(data_model: ObservationModel, task: Task) -> FittedGaussian:
    model, seed = task.solver.options, task.solver.seed
    proposals, referee, finish = data_model.search(task)
    proposals |= forest.rivals(referee.pilot, proposals)

    kinds, first_round, selection = list(proposals), None, {}
    if len(kinds) > 1:
        first_round = Contest(data_model, referee, proposals, linearised=True)
        kinds = first_round.survivors(mixed=model.mixture == "auto")
        selection = first_round.gains()
    last_stages = task.trainer.side_by_side(
        lambda kind: finish(kind, proposals[kind], kind == kinds[0]), kinds, task.is_small
    )
    finished = dict(zip(kinds, last_stages, strict=True))
    leader, linearised = finished[kinds[0]], model.uncertainty == "linearised"

    if model.mixture == "auto" or linearised:
        finalists = {kind: each.proposal for kind, each in finished.items()}
        final = Contest(data_model, referee, finalists, linearised)
        candidates = list(map(Finished.with_error, finished.values(), final.roots))
        blend, trials = Blend.of(final.trials), final.trials
        selection |= final.weights()
    else:
        candidates, blend, trials = [leader.candidate], _alone(data_model, referee, leader), []

    details = leader.details | {"solver": model.solver, "seed": seed}
    details["converged"] = all(each.details["converged"] for each in finished.values())
    # How the warp was chosen is reported even where a stationary model leads.
    of_warp = proposals.get(kinds[0]._replace(warped=True), leader.proposal).facts
    if selection := _choices(leader) | selection | (of_warp or {}):
        details["selection"] = selection
    is_stationary = all(each.proposal.is_stationary for each in finished.values())
    prior = WeightPrior.of(task.full.parameters, model, task.warp)
    if is_stationary and prior.tries(task.full.process.space):
        cost = first_round.cost_of_warp(kinds[0].transformed) if first_round else None
        details["cost_of_unused_warp"] = cost and cost._asdict()
    if len(finished) == 1:
        details |= leader.criteria
    baselines = Baselines(data_model, finished, referee, blend, trials)
    if model.totals == "matched":
        details["matched_totals"] = matched = baselines.matched_totals()
        details["selection"] = selection | {"factor on the means": matched.told()}
    return FittedGaussian(data_model, candidates, blend, details, baselines)


def _alone(data_model: ObservationModel, referee: Referee, only: Finished) -> Blend:
    """A model that the spec names is calibrated only if its weights were chosen from the data."""
    if not (only.proposal.facts and only.details["effective_weights"]):
        return Blend.of_one(np.ones(len(only.candidate.transforms)))
    single_rows = referee.holdouts(only.proposal.observations)[0]
    return Blend.of_one(as_fitted(data_model, referee, [only.proposal], single_rows).calibration())


def _choices(finished: Finished) -> dict[str, Any]:
    """What each `auto` key of the spec came to."""
    leader = finished.candidate
    model, facts = leader.solver.options, leader.estimate.process.facts()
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
        "scales": ("scales", facts["scales"]),
        "site_effect": ("site effect", facts["site_effect"]),
    }
    if "auto" in (model.components, model.varying):
        process = leader.estimate.process
        present = {"field", *(part.component for part in process.present.values())}
        outcomes["components"] = (
            "components",
            ", ".join(c for c in COMPONENT_ORDER if c in present),
        )
        outcomes["varying"] = ("parts", ", ".join(process.present) or "none")
    outcomes["trend"] = ("trend", _trends(leader.estimate.process))
    if model.family:
        outcomes["approximation"] = ("approximation", finished.details["approximation"])
        outcomes["link"] = ("link", finished.details["link"])
    return dict(outcome for key, outcome in outcomes.items() if getattr(model, key) == "auto")


def _trends(process: Process) -> str:
    """Those that were worth a trial."""
    names = {SURFACE: "smooth", FOREST: "forest"}
    return ", ".join(["linear", *(name for part, name in names.items() if part in process.parts)])

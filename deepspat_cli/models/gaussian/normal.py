"""Normal observations, which may be transformed, bounded or censored."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.models.base import Finding
from deepspat_cli.models.checks import at_bounds
from deepspat_cli.models.gaussian import checks, responses
from deepspat_cli.models.gaussian.candidate import Candidate
from deepspat_cli.models.gaussian.finished import Finished
from deepspat_cli.models.gaussian.inference import censoring
from deepspat_cli.models.gaussian.inference.estimate import Start, estimate
from deepspat_cli.models.gaussian.inference.reml import loss_constant
from deepspat_cli.models.gaussian.observation_model import ObservationModel, Search, Task
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.parameter_table import parameter_table
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.models.gaussian.regression import LineAlone, Regression, line_of
from deepspat_cli.models.gaussian.selection.holdouts import Holdout
from deepspat_cli.models.gaussian.selection.judge import Outlook
from deepspat_cli.models.gaussian.selection.pilot import JITTER, Pilot
from deepspat_cli.models.gaussian.selection.referee import Referee
from deepspat_cli.models.gaussian.selection.search import Kind, Proposals, propose
from deepspat_cli.models.gaussian.selection.shrinkage import WeightPrior
from deepspat_cli.models.gaussian.selection.weights import Proposal, by_squared_error
from deepspat_cli.models.gaussian.semivariances import semivariances
from deepspat_cli.models.gaussian.solvers.nngp import NearestNeighbours
from deepspat_cli.predictive.curves import Line
from deepspat_cli.predictive.law import INTERVAL, Law
from deepspat_cli.predictive.mixture import mixture
from deepspat_cli.predictive.scores import Observed
from deepspat_cli.predictive.transformed import widened

PILOT_ABOVE = 500
"""A stationary fit to fewer rows than this is quicker without a pilot."""
ATOMS = 15
"""The quantiles that stand for each law in a contest. All laws share the small error of so few."""
FACTORS = np.geomspace(1.0, 4.0, 29)
"""Of calibration, in steps of 5%. Too narrow an interval does more harm than too wide a one, and a
few wild rows must not make every interval more than twice as wide."""
SPAN = (np.arange(80) + 0.5) / 80
"""Even steps through a span of levels."""


class NormalData(ObservationModel):
    """A blend is the mixture of its candidates' laws on the data's scale."""

    def law(self, outlooks: Sequence[Outlook], weights: Array, effort: Array) -> Law:
        laws = [widened(each.plug_in, each.wider, each.transforms) for each in outlooks]
        return mixture(laws, weights)

    def losses(self, law_with: Callable[[Array], Law], tried: Array, observed: Observed) -> Array:
        """The CRPS, over its mean with equal weights. It also gives the best means: squared errors
        of skewed data hang on too few rows to choose by.

        It is E|X - y| - E|X - X'| / 2 for independent X and X', and so is quadratic in the weights.
        """
        laws = [law_with(alone) for alone in np.eye(tried.shape[1])]
        atoms = [observed.errors(law.atoms(ATOMS).values)[..., 0] for law in laws]
        distance = [np.abs(errors).mean(axis=0) for errors in atoms]
        crps = np.empty((len(laws), len(laws), len(observed.values)))
        for j, k in product(range(len(laws)), repeat=2):
            apart = np.abs(atoms[j][:, None] - atoms[k]).mean(axis=(0, 1))
            crps[j, k] = (distance[j] + distance[k] - apart) / 2
        return np.tensordot(tried[:, :, None] * tried[:, None], crps / max(crps.mean(), 1e-300))

    def compared(self, loss: float, other: float) -> str:
        return f"CRPS {loss / other:.3f}"

    def handicap(self, holdout: Holdout, rows: int) -> float:
        return holdout.units**-0.5

    def calibration(self, law_with: Callable[[float], Law], observed: Observed) -> float:
        """The least factor with which 95% intervals cover 95%.

        A value at a bound, or a censored one, fits a span of the law's levels. It counts as covered
        by the share of that span within the interval, so it hides no miss at the other end.
        """
        lower, upper = INTERVAL
        for factor in FACTORS:
            below, up_to = observed.probabilities(law_with(factor))
            levels = below + (up_to - below) * SPAN[:, None, None]
            if np.mean((lower <= levels) & (levels <= upper)) >= upper - lower - 1e-9:
                break
        return float(factor)

    def search(self, task: Task) -> Search:
        full, model = task.full, task.solver.options
        rows = task.observations.under(responses.bounded(model, task.observations.data))
        task = task._replace(observations=rows)
        pilot = Pilot.of(task.solver, rows, task.trainer)
        prior = WeightPrior.of(full.parameters, model, task.warp)
        if _needs_a_pilot(task, prior):
            proposals = propose(pilot, full, model, task.warp, temper=by_squared_error)
        else:
            only = Proposal(Start(full, full.parameters.pack(), prior.given), rows)
            proposals = Proposals({Kind(transformed=False, warped=True): only}, pilot)
        return Search(
            proposals.by_kind, Referee(proposals.pilot), partial(_finish, task, proposals.pilot)
        )

    def given(self, candidate: Candidate, data: Dataset) -> Candidate:
        wider = candidate.on(data)
        if wider.observations.censoring.any():  # those of the fit too, as they have new neighbours
            solver, posterior = candidate.solver, candidate.posterior
            rows = wider.observations.jittered(candidate.estimate.jitter + JITTER)
            process, inputs = posterior.process, posterior.process.inputs(rows)
            field = solver.kernel_field(process, posterior.values, inputs, posterior.rescalings)
            pseudo = self.matched(candidate, rows, field).pseudo
            wider = replace(wider, observations=replace(wider.observations, pseudo=pseudo))
        return wider.with_trend(wider.posterior.trend())

    def matched(self, candidate: Candidate, rows: Observations, field: Field) -> Observations:
        """As `censoring.matched`, for more `rows` than the `candidate` has."""
        neighbours = NearestNeighbours(candidate.solver.options, candidate.solver.seed)
        blocks = neighbours.separate_blocks(rows, field)
        return censoring.matched(rows, field, blocks, candidate.posterior.penalty)

    def check_further(self, leader: Candidate, data: Dataset) -> None:
        responses.check_possible(leader.transforms, data)

    def rough(self, candidate: Candidate) -> Candidate:
        solver = NearestNeighbours(candidate.solver.options, candidate.solver.seed)
        return replace(candidate, solver=solver)

    def trend_alone(self, leader: Candidate) -> LineAlone:
        rows = leader.observations
        regression = Regression.least_squares(*line_of(rows), rows.measured)
        return LineAlone(regression, lambda mean, effort: mean)

    def parameters(self, leader: Candidate) -> pd.DataFrame:
        return parameter_table(leader)

    def findings(self, leader: Candidate, details: dict[str, Any]) -> list[Finding]:
        return [
            *checks.of_parameters(leader, self.parameters(leader)),
            *at_bounds(leader.estimate.parameters, leader.estimate.raw),
        ]

    def semivariances(self, leader: Candidate, response: int) -> pd.DataFrame:
        return semivariances(leader, response)


def _needs_a_pilot(task: Task, prior: WeightPrior) -> bool:
    model, parameters, training = task.solver.options, task.full.parameters, task.trainer.options
    if model.transform != "none" or task.observations.censoring.any():
        return True
    keys = (
        model.scales,
        model.site_effect,
        model.mixture,
        model.components,
        model.varying,
        model.trend,
    )
    chooses = bool(prior.searched) or "auto" in keys
    costly = task.observations.size > PILOT_ABOVE or not parameters.reported.all()
    wanted = chooses or (costly and training.optimizer == "lbfgs")
    return bool(wanted and training.max_steps and parameters.size)


def _finish(task: Task, pilot: Pilot, kind: Kind, proposal: Proposal, leads: bool) -> Finished:
    start, rows = proposal.start, task.observations.like(proposal.observations)
    if rows.censoring.any():
        rows = pilot.near(start.features, start.raw, rows).observations
    return finished(task, kind, proposal, rows, leads)


def finished(
    task: Task, kind: Kind, proposal: Proposal, rows: Observations, leads: bool
) -> Finished:
    """By the task's solver, on `rows` that have their pseudo-observations."""
    fitted, optimum = estimate(proposal.start, task.solver, rows, task.trainer, kind.prefix, leads)
    optimum = optimum._replace(loss=optimum.loss + loss_constant(rows, fitted.process.scales))
    is_curved = any(not isinstance(transform.curve, Line) for transform in rows.transforms)
    contrasts = None if is_curved or rows.pseudo else rows.size - rows.fixed_design.shape[1]
    return Finished.of(
        Candidate(fitted, task.solver, rows, kind.name), proposal, optimum, contrasts
    )

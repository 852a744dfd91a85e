"""A proposal of the pilot, fitted to all the rows, with its pseudo-observations."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.errors import ComputationError
from deepspat_cli.models.gaussian.candidate import Candidate
from deepspat_cli.models.gaussian.finished import Finished
from deepspat_cli.models.gaussian.inference.estimate import STAGES, Estimate, looseness_of
from deepspat_cli.models.gaussian.inference.propagation import Working
from deepspat_cli.models.gaussian.inference.reml import Trend
from deepspat_cli.models.gaussian.laplace.kriging import LatentSolver
from deepspat_cli.models.gaussian.laplace.likelihood import (
    FAR_OFF,
    LaplaceLikelihood,
    LatentLikelihood,
)
from deepspat_cli.models.gaussian.laplace.low_rank import with_terms
from deepspat_cli.models.gaussian.laplace.mode import at_the_mode
from deepspat_cli.models.gaussian.laplace.pilot import LATENT_JITTER
from deepspat_cli.models.gaussian.laplace.prior import Prior
from deepspat_cli.models.gaussian.laplace.process import LatentProcess
from deepspat_cli.models.gaussian.laplace.propagation import LatentSweep, propagated
from deepspat_cli.models.gaussian.laplace.sample import Sample, with_pseudo, working_of
from deepspat_cli.models.gaussian.observation_model import Task
from deepspat_cli.models.gaussian.selection.search import Kind
from deepspat_cli.models.gaussian.selection.weights import Proposal
from deepspat_cli.training import curvature
from deepspat_cli.training.parameters import Strengths
from deepspat_cli.training.trainer import Optimum

SETTLED_TREND = 0.01
"""The least step that the trend takes, in standard errors."""
LONGEST_STEP = 2.0
"""On the standard scale, at any row. The likelihood is quadratic only so far."""


def finish(
    task: Task, approximation: type[LatentLikelihood], kind: Kind, proposal: Proposal, leads: bool
) -> Finished:
    task = task._replace(observations=task.observations.like(proposal.observations))
    features, rows = proposal.start.features, task.observations
    parameters = features.parameters
    likelihood, optimum = _minimised(task, approximation, kind, proposal, leads)
    raw, covariance = optimum.raw, np.full((parameters.reported.sum(),) * 2, np.nan)
    if leads:
        covariance = _covariance(likelihood, raw, proposal.start.strengths)
    trend = Trend(likelihood.beta(raw), covariance=np.empty((0, 0)))
    estimate = Estimate(features.process, parameters, raw, covariance, trend, LATENT_JITTER)
    candidate = Candidate(estimate, task.solver, rows, kind.name)
    candidate = conditioned(candidate, working_of(likelihood.observations))
    penalty, _ = likelihood.process.penalty(parameters, raw)
    optimum = optimum._replace(loss=optimum.loss - penalty, penalty=optimum.penalty + penalty)
    finished = Finished.of(candidate, proposal, optimum, contrasts=rows.size)
    facts: dict[str, Any] = {
        "approximation": likelihood.name,
        "link": likelihood.process.family.link.name,
        "suited_family": likelihood.process.family.model_dump(),
    }
    if isinstance(likelihood, LaplaceLikelihood):
        facts["laplace_is_far_off"] = likelihood.error(raw) > FAR_OFF
    return finished._replace(details=finished.details | facts)


def _minimised(
    task: Task, approximation: type[LatentLikelihood], kind: Kind, proposal: Proposal, leads: bool
) -> tuple[LatentLikelihood, Optimum]:
    """The likelihood has the pseudo-observations of the optimum."""
    start, solver, rows = proposal.start, cast(LatentSolver, task.solver), task.observations
    features, raw, observations = start.features, start.raw, rows.jittered(LATENT_JITTER)
    prepare = partial(solver.prior_of, rows)
    if proposal.observations.size == rows.size:
        observations = replace(observations, pseudo=proposal.observations.pseudo)
    for stage in STAGES:
        likelihood = approximation(features, observations, prepare, raw)
        optimum = task.trainer.minimize(
            kind.prefix + stage,
            likelihood,
            features.parameters,
            raw,
            strengths=start.strengths,
            curvature=start.curvature,
            looseness=looseness_of(rows, leads),
        )
        before, raw = raw, optimum.raw
        likelihood.start_from(raw)
        observations = likelihood.observations
        if not solver.outdated(features.at(before, rows), features.at(raw, rows)):
            break
    return likelihood, optimum


def sample_of(candidate: Candidate) -> Sample:
    estimate = candidate.estimate
    process = cast(LatentProcess, estimate.process)
    return Sample.at(process, estimate.parameters, estimate.raw, candidate.observations)


def conditioned(
    candidate: Candidate, start: Working | None = None, trend_steps: int = 0
) -> Candidate:
    """A `candidate` that has no pseudo-observations, with those of expectation propagation.

    They give the trend its covariance too. In up to so many `trend_steps`, Newton's method moves
    the trend to where the rows put it.
    """
    rows, sample, posterior = candidate.observations, sample_of(candidate), candidate.posterior
    solver, penalty = cast(LatentSolver, candidate.solver), np.asarray(posterior.penalty)
    weight = (start or sample.start()).weight
    of_field = solver.prior_of(rows, posterior.field, weight)(posterior.field)
    prior, design = with_terms(of_field, rows.design, penalty), rows.fixed_design

    beta, is_fixed = candidate.estimate.trend.beta.copy(), ~rows.is_penalised
    sweep = _propagated(prior, sample, design @ beta[is_fixed], start)
    for _ in range(trend_steps):
        gradient = design.T @ sweep.pull
        step = np.linalg.solve(sweep.precision.information(design), gradient)
        if step @ gradient < SETTLED_TREND**2:
            break
        beta[is_fixed] += step / max(1.0, np.abs(design @ step).max() / LONGEST_STEP)
        sweep = _propagated(prior, sample, design @ beta[is_fixed], sweep.working)
    beta[~is_fixed] = (sweep.pull @ rows.design)[~is_fixed] / penalty[~is_fixed]

    precision = of_field(sweep.working.weight) if penalty.any() else sweep.precision
    trend = Trend(beta, np.linalg.inv(precision.information(rows.design) + np.diag(penalty)))
    return replace(candidate.with_trend(trend), observations=with_pseudo(rows, sweep.working))


def _propagated(prior: Prior, sample: Sample, trend: Array, start: Working | None) -> LatentSweep:
    with np.errstate(all="ignore"):
        start = start or at_the_mode(prior, sample, trend)
        sweep = propagated(prior, sample, trend, start) if start else None
    if sweep is None:
        raise ComputationError(
            "the most probable latent field could not be found; look for values far beyond "
            "the rest, hold the smoothness at 1.5 or less, or set model.solver to exact"
        )
    return sweep


def _covariance(likelihood: LatentLikelihood, raw: Array, strengths: Strengths) -> Array:
    """Of the reported entries, but for the trend's: many, and nearly independent of the rest."""
    parameters = likelihood.features.parameters
    precision, reported = parameters.precision(strengths), parameters.reported
    varied = reported & np.isfinite(precision) & ~likelihood.in_trend
    information = np.zeros((parameters.size, parameters.size))
    hessian = likelihood.hessian(raw, varied)
    information[np.ix_(varied, varied)] = hessian + np.diag(precision[varied])
    return curvature.covariance(information[np.ix_(reported, reported)])

"""A proposal of the pilot, fitted to all the rows, with the stand-ins from which it predicts."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.errors import ComputationError
from deepspat_cli.models.gaussian.candidate import Candidate
from deepspat_cli.models.gaussian.finished import Finished, akaike_factor
from deepspat_cli.models.gaussian.inference.estimate import ROWS_PER_TOLERANCE, STAGES, Estimate
from deepspat_cli.models.gaussian.inference.reml import Trend
from deepspat_cli.models.gaussian.laplace.kriging import LatentSolver
from deepspat_cli.models.gaussian.laplace.likelihood import LaplaceLikelihood
from deepspat_cli.models.gaussian.laplace.mode import find_mode
from deepspat_cli.models.gaussian.laplace.process import LatentProcess
from deepspat_cli.models.gaussian.laplace.propagation import propagated, trend_information
from deepspat_cli.models.gaussian.laplace.sample import Sample, Working
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.selection.search import Kind
from deepspat_cli.models.gaussian.selection.weights import Proposal
from deepspat_cli.training import curvature
from deepspat_cli.training.parameters import Strengths
from deepspat_cli.training.trainer import Trainer

JITTER = 1e-6
"""Is added to the variance of every latent value, which may have no nugget and share its site."""


def finish(
    kind: Kind, proposal: Proposal, solver: LatentSolver, rows: Observations, trainer: Trainer
) -> Finished:
    start, observations = proposal.start, rows.jittered(JITTER)
    features, raw = start.features, start.raw
    parameters, inputs = features.parameters, features.process.inputs(observations)
    if proposal.observations.size == rows.size:
        observations = replace(observations, stand_ins=proposal.observations.stand_ins)
    for stage in STAGES:
        likelihood = LaplaceLikelihood(features, observations, partial(solver.prior_of, rows), raw)
        optimum = trainer.minimize(
            kind.prefix + stage,
            likelihood,
            parameters,
            raw,
            strengths=start.strengths,
            curvature=start.curvature,
            looseness=max(1.0, rows.size / ROWS_PER_TOLERANCE),
        )
        before, raw = raw, optimum.raw
        likelihood.start_from(raw)
        observations = likelihood.observations
        if not solver.outdated(features.field(before, inputs), features.field(raw, inputs)):
            break

    covariance = _covariance(likelihood, raw, start.strengths)
    trend = Trend(likelihood.beta(raw), covariance=np.empty((0, 0)))
    found = Estimate(features.process, parameters, raw, covariance, trend, JITTER)
    details = {
        "objective": optimum.loss,
        "penalty": optimum.penalty,
        "converged": optimum.converged,
        "effective_weights": proposal.effective_weights(),
    }
    inflation = akaike_factor(details["effective_weights"], rows.size)
    candidate = Candidate(found, solver, rows, kind.name, inflation)
    candidate = with_stand_ins(candidate, Working.of(observations))
    final = proposal._replace(
        start=start._replace(raw=raw), observations=candidate.observations.jittered(JITTER)
    )
    return Finished(candidate, final, details)


def sample_of(candidate: Candidate) -> Sample:
    found = candidate.estimate
    process = cast(LatentProcess, found.process)
    return Sample.at(process, found.parameters, found.raw, candidate.observations)


def with_stand_ins(candidate: Candidate, start: Working | None = None) -> Candidate:
    """For a `candidate` that has none. They give the trend its covariance too."""
    rows, beta = candidate.observations, candidate.estimate.trend.beta
    sample, trend = sample_of(candidate), rows.design @ beta
    field, start = candidate.posterior.field, start or sample.start()
    prior = cast(LatentSolver, candidate.solver).prior_of(rows, field, start.weight)(field)
    with np.errstate(all="ignore"):
        if (mode := find_mode(prior, sample, trend, start)) is None:
            raise ComputationError(
                "the most probable latent field could not be found; look for values far beyond "
                "the rest, hold the smoothness at 1.5 or less, or set model.solver to exact"
            )
        working = propagated(prior, sample, trend, Working.at(mode.latent, mode.local))
    covariance = np.linalg.inv(trend_information(prior(working.weight), rows.design))
    estimate = replace(candidate.estimate, trend=Trend(beta, covariance))
    return replace(candidate, estimate=estimate, observations=working.standing_for(rows))


def _covariance(likelihood: LaplaceLikelihood, raw: Array, strengths: Strengths) -> Array:
    """Of the reported entries, but for the trend's: many, and nearly independent of the rest."""
    parameters = likelihood.features.parameters
    precision, reported = parameters.precision(strengths), parameters.reported
    own = reported & np.isfinite(precision) & ~likelihood.process.in_trend(parameters)
    information = np.zeros((parameters.size, parameters.size))
    hessian = curvature.hessian(likelihood, raw, own)
    information[np.ix_(own, own)] = hessian + np.diag(precision[own])
    return curvature.covariance(information[np.ix_(reported, reported)])

"""A proposal of the pilot, fitted to all the rows, with the stand-ins from which it predicts."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.errors import ComputationError
from deepspat_cli.models.gaussian.candidate import Candidate
from deepspat_cli.models.gaussian.finished import Finished
from deepspat_cli.models.gaussian.inference.estimate import (
    ROWS_PER_TOLERANCE,
    STAGES,
    UNREPORTED,
    Estimate,
)
from deepspat_cli.models.gaussian.inference.reml import Trend
from deepspat_cli.models.gaussian.laplace import choice
from deepspat_cli.models.gaussian.laplace.kriging import LatentSolver
from deepspat_cli.models.gaussian.laplace.likelihood import LatentLikelihood
from deepspat_cli.models.gaussian.laplace.mode import at_the_mode
from deepspat_cli.models.gaussian.laplace.prior import Prior
from deepspat_cli.models.gaussian.laplace.process import LatentProcess
from deepspat_cli.models.gaussian.laplace.propagation import Sweep, propagated, trend_information
from deepspat_cli.models.gaussian.laplace.sample import Sample, Working
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.selection.search import Kind
from deepspat_cli.models.gaussian.selection.weights import Proposal
from deepspat_cli.training import curvature
from deepspat_cli.training.parameters import Strengths
from deepspat_cli.training.trainer import Optimum, Trainer

JITTER = 1e-6
"""Is added to the variance of every latent value, which may have no nugget and share its site."""
TREND_STEPS, SETTLED_TREND = 10, 0.01
"""The most steps that further rows move the trend by, and the least, in standard errors."""
LONGEST_STEP = 2.0
"""On the standard scale, at any row. The likelihood is quadratic only so far."""


class LastStages(NamedTuple):
    approximation: type[LatentLikelihood]
    solver: LatentSolver
    rows: Observations
    trainer: Trainer

    def finish(self, kind: Kind, proposal: Proposal, leads: bool) -> Finished:
        """leads: whether its parameters are reported. If not, they need no standard errors."""
        features, strengths = proposal.start.features, proposal.start.strengths
        parameters = features.parameters
        likelihood, optimum = self._minimised(kind, proposal, leads)
        raw, covariance = optimum.raw, np.full((parameters.reported.sum(),) * 2, np.nan)
        if leads:
            covariance = _covariance(likelihood, raw, strengths)
        trend = Trend(likelihood.beta(raw), covariance=np.empty((0, 0)))
        found = Estimate(features.process, parameters, raw, covariance, trend, JITTER)
        candidate = Candidate(found, self.solver, self.rows, kind.name)
        candidate = with_stand_ins(candidate, Working.of(likelihood.observations))
        penalty, _ = likelihood.process.penalty(parameters, raw)
        optimum = optimum._replace(loss=optimum.loss - penalty, penalty=optimum.penalty + penalty)
        finished = Finished.of(candidate, proposal, optimum)
        return finished._replace(details=finished.details | choice.facts(likelihood, raw))

    def _minimised(
        self, kind: Kind, proposal: Proposal, leads: bool
    ) -> tuple[LatentLikelihood, Optimum]:
        """The likelihood has the stand-ins of the optimum."""
        start, solver, rows = proposal.start, self.solver, self.rows
        features, raw, observations = start.features, start.raw, rows.jittered(JITTER)
        inputs, prepare = features.process.inputs(observations), partial(solver.prior_of, rows)
        if proposal.observations.size == rows.size:
            observations = replace(observations, stand_ins=proposal.observations.stand_ins)
        looseness = max(1.0, rows.size / ROWS_PER_TOLERANCE) * (1 if leads else UNREPORTED)
        for stage in STAGES:
            likelihood = self.approximation(features, observations, prepare, raw)
            optimum = self.trainer.minimize(
                kind.prefix + stage,
                likelihood,
                features.parameters,
                raw,
                strengths=start.strengths,
                curvature=start.curvature,
                looseness=looseness,
            )
            before, raw = raw, optimum.raw
            likelihood.start_from(raw)
            observations = likelihood.observations
            if not solver.outdated(features.field(before, inputs), features.field(raw, inputs)):
                break
        return likelihood, optimum


def sample_of(candidate: Candidate) -> Sample:
    found = candidate.estimate
    process = cast(LatentProcess, found.process)
    return Sample.at(process, found.parameters, found.raw, candidate.observations)


def with_stand_ins(candidate: Candidate, start: Working | None = None) -> Candidate:
    """For a `candidate` that has none. They give the trend its covariance too."""
    beta = candidate.estimate.trend.beta
    return _standing_on(candidate, _sweep(candidate, _prior(candidate, start), beta, start), beta)


def given(candidate: Candidate, data: Dataset) -> Candidate:
    """As `Candidate.given`. Newton's method moves the trend to where all the rows put it."""
    process = cast(LatentProcess, candidate.estimate.process)
    rows, known = process.scales.observed(data), candidate.estimate.parameters.by_name
    wider = replace(
        candidate, observations=rows, fitted_to=candidate.fitted_to or candidate.observations
    )
    is_free = np.array([not known[name].held for name in process.trend])
    prior, beta, design = _prior(wider), wider.estimate.trend.beta.copy(), rows.design[:, is_free]
    sweep = _sweep(wider, prior, beta)
    for _ in range(TREND_STEPS if is_free.any() else 0):
        gradient = design.T @ sweep.field[1]
        step = np.linalg.solve(trend_information(sweep.precision, design), gradient)
        if step @ gradient < SETTLED_TREND**2:
            break
        beta[is_free] += step / max(1.0, np.abs(design @ step).max() / LONGEST_STEP)
        sweep = _sweep(wider, prior, beta, sweep.working)
    return _standing_on(wider, sweep, beta)


def _prior(candidate: Candidate, start: Working | None = None) -> Prior:
    field, weight = candidate.posterior.field, (start or sample_of(candidate).start()).weight
    solver = cast(LatentSolver, candidate.solver)
    return solver.prior_of(candidate.observations, field, weight)(field)


def _sweep(candidate: Candidate, prior: Prior, beta: Array, start: Working | None = None) -> Sweep:
    """The last of expectation propagation, about the trend with the coefficients `beta`."""
    sample, trend = sample_of(candidate), candidate.observations.design @ beta
    with np.errstate(all="ignore"):
        start = start or at_the_mode(prior, sample, trend)
        sweep = propagated(prior, sample, trend, start) if start else None
    if sweep is None:
        raise ComputationError(
            "the most probable latent field could not be found; look for values far beyond "
            "the rest, hold the smoothness at 1.5 or less, or set model.solver to exact"
        )
    return sweep


def _standing_on(candidate: Candidate, sweep: Sweep, beta: Array) -> Candidate:
    rows = candidate.observations
    covariance = np.linalg.inv(trend_information(sweep.precision, rows.design))
    estimate = replace(candidate.estimate, trend=Trend(beta, covariance))
    return replace(candidate, estimate=estimate, observations=sweep.working.standing_for(rows))


def _covariance(likelihood: LatentLikelihood, raw: Array, strengths: Strengths) -> Array:
    """Of the reported entries, but for the trend's: many, and nearly independent of the rest."""
    parameters = likelihood.features.parameters
    precision, reported = parameters.precision(strengths), parameters.reported
    own = reported & np.isfinite(precision) & ~likelihood.process.in_trend(parameters)
    information = np.zeros((parameters.size, parameters.size))
    hessian = likelihood.hessian(raw, own)
    information[np.ix_(own, own)] = hessian + np.diag(precision[own])
    return curvature.covariance(information[np.ix_(reported, reported)])

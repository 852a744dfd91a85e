"""The last part of a fit: the chosen solver on all the rows, and standard errors."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from deepspat_cli.covariance.linalg import JITTERS
from deepspat_cli.data.dataset import Array
from deepspat_cli.errors import ComputationError, log
from deepspat_cli.models.gaussian.inference.information import (
    GUIDING_BLOCKS,
    information,
    of_penalty,
    of_reported,
)
from deepspat_cli.models.gaussian.inference.reml import FromGram, Trend
from deepspat_cli.models.gaussian.inference.spread import likelihoods
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.process.process import Process
from deepspat_cli.models.gaussian.solvers.nngp import NearestNeighbours
from deepspat_cli.models.gaussian.solvers.solver import Solver
from deepspat_cli.training import curvature as curvatures
from deepspat_cli.training.parameters import Parameters, Strengths
from deepspat_cli.training.trainer import Curvature, Optimum, Trainer

STAGES = ("fit", "fit 2")
"""The second runs only if the first has moved so far that the solver must be prepared again."""
WARM_START = "rehearsal"
"""The stage before those, in which nearest neighbours replace a costly solver."""
WARM_START_NEIGHBORS = 50
"""With 30, a smooth field of 1,500 rows still needs a dozen exact steps."""
ROWS_PER_TOLERANCE = 500
"""The loss grows with the rows, and so does the change in it that is immaterial."""
SCORING_ABOVE = 700
"""With more rows, the information costs less than the steps that it saves if taken for each."""
UNREPORTED = 10.0
"""A factor on the tolerance of a model that only adds its predictions to a mixture."""


class Start(NamedTuple):
    """A model, and where its fit begins."""

    features: FeatureMap
    raw: Array
    strengths: Strengths
    curvature: Array | None = None
    """Of the nearest-neighbour likelihood of all the rows, if that has been fitted."""
    holds_weights: bool = False
    """Whether the warp and the variance field stay as `raw` has them."""


@dataclass(frozen=True)
class Estimate:
    process: Process
    parameters: Parameters
    raw: Array
    covariance: Array
    """Of the raw entries that are reported."""
    trend: Trend
    jitter: float = 0.0
    """The variance that had to be added to the noise, as a share of the data's."""


def estimate(
    start: Start,
    solver: Solver,
    observations: Observations,
    trainer: Trainer,
    prefix: str = "",
    leads: bool = True,
) -> tuple[Estimate, Optimum]:
    """`prefix` goes before the names of its stages.

    leads: whether its parameters are reported. If not, they need no standard errors.
    """
    features = start.features.of(solver.adapted(start.features.process))
    work = partial(_estimate, start._replace(features=features), solver, observations, trainer)
    covariance, trend, jitter, fit = trainer.noted("estimate", lambda: work(prefix, leads))
    if jitter:
        log.warning(
            "the covariance matrix was singular, so the noise has %g of the variance added", jitter
        )
    fit, process, parameters = Optimum(*fit), features.process, features.parameters
    return Estimate(process, parameters, fit.raw, covariance, Trend(*trend), jitter), fit


def _estimate(
    start: Start,
    solver: Solver,
    observations: Observations,
    trainer: Trainer,
    prefix: str,
    leads: bool,
) -> tuple[Array, Trend, float, Optimum]:
    """The covariance, the trend and the jitter of an `Estimate`, and the optimum."""
    features, parameters = start.features, start.features.parameters

    def prepared(solver: Solver, raw: Array) -> tuple[FromGram, float]:
        return _jittered(likelihoods(features, solver, observations, raw, trainer.workers), raw)

    raw = start.raw
    curvature: Curvature | None = None
    if start.curvature is not None:
        starts = solver.starts(parameters, raw)
        raw = min(starts, key=prepared(solver, starts[0])[0].loss) if starts[1:] else starts[0]
        curvature = solver.curvature_share * start.curvature
        only_reported = start.holds_weights or parameters.reported.all()
        if only_reported and solver.is_like_neighbours and observations.size > SCORING_ABOVE:
            curvature = _curvature_anywhere(features, solver, observations, raw)

    looseness = looseness_of(observations, leads)
    minimize = partial(
        trainer.minimize,
        parameters=parameters,
        strengths=start.strengths,
        free=parameters.reported if start.holds_weights else None,
        curvature=curvature,
        looseness=looseness,
        # However many rows there are, what is left must be small beside a standard error.
        foresight=1.0 if leads else looseness,
    )
    has_weights = not parameters.reported.all()
    if curvature is not None and has_weights and solver.is_worth_a_warm_start(observations):

        def rehearsed(raw: Array) -> Array:
            likelihood, _ = prepared(NearestNeighbours.beside(solver, WARM_START_NEIGHBORS), raw)
            return minimize(prefix + WARM_START, likelihood, start=raw, search=True).raw

        raw = trainer.noted(WARM_START, partial(rehearsed, raw))
    for stage in STAGES:
        likelihood, jitter = prepared(solver, raw)
        fit = minimize(prefix + stage, likelihood, start=raw)
        before, raw = raw, fit.raw
        if not solver.outdated(features.at(before, observations), features.at(raw, observations)):
            break
    trend = likelihood.trend(raw)
    precision, reported = parameters.precision(start.strengths), parameters.reported
    covariance = np.full((reported.sum(),) * 2, np.nan)
    if leads:
        varied = reported & np.isfinite(precision)  # one that is shrunk away gets no standard error
        hessian = _hessian(features, solver, observations, likelihood, raw, varied)
        block = np.ix_(varied[reported], varied[reported])
        covariance[block] = curvatures.covariance(hessian + np.diag(precision[varied]))
    return covariance, trend, jitter, fit


def looseness_of(observations: Observations, leads: bool) -> float:
    """The factor on the tolerance of the last stages."""
    return max(1.0, observations.size / ROWS_PER_TOLERANCE) * (1 if leads else UNREPORTED)


def _curvature_anywhere(
    features: FeatureMap, solver: Solver, observations: Observations, raw: Array
) -> Curvature:
    field = features.at(raw, observations)
    neighbours = NearestNeighbours(solver.options, solver.seed)
    blocks = neighbours.sampled_blocks(observations, field, GUIDING_BLOCKS)
    return of_reported(features, observations, blocks)


def _jittered(with_jitter: Callable[[float], FromGram], raw: Array) -> tuple[FromGram, float]:
    """The likelihood, with the least jitter that makes it finite at `raw`."""
    for jitter in JITTERS:
        likelihood = with_jitter(jitter)
        if math.isfinite(likelihood.loss(raw)):
            return likelihood, jitter
    raise ComputationError(
        "the covariance matrix is singular at the starting values; "
        "give a larger nugget, or a shorter range, in model.init or model.fixed"
    )


def _hessian(
    features: FeatureMap,
    solver: Solver,
    observations: Observations,
    likelihood: FromGram,
    raw: Array,
    entries: Array,
) -> Array:
    """In the masked `entries`, with the others held."""
    field = features.at(raw, observations)
    blocks = solver.information_blocks(observations, field)
    if blocks is None:
        return curvatures.hessian(likelihood, raw, entries)
    beta = likelihood.trend(raw).beta
    sampled = information(features, raw, observations, blocks, beta, entries).expected
    of_terms = of_penalty(features.parameters, raw, observations)[np.ix_(entries, entries)]
    return sampled * observations.size / len(blocks) + of_terms

"""The covariance of the reported parameters, H^-1 J H^-1, with the warp held.

H is the Hessian of the loss, and J the covariance of its gradient. Where H is singular, it is NaN.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from deepspat_cli.backend import constant
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.criteria.criterion import Criterion, spread
from deepspat_cli.models.extremes.inference.fitting import FitStage
from deepspat_cli.models.extremes.margins.distributions import GEV, ShapePrior
from deepspat_cli.models.extremes.margins.sitewise import SHAPE_SPREAD
from deepspat_cli.models.extremes.processes import Events
from deepspat_cli.models.extremes.sample import Standardiser
from deepspat_cli.training import curvature
from deepspat_cli.training.parameters import Parameters

MOST_YEARS = 40
"""The bias falls as one over the years, and beyond this is small beside the standard error."""
MOST_SITES = 300
"""The time of a draw grows with their cube."""
RECORDS = 40
LONGEST_STEP = 1.0
"""In a raw parameter. One Newton step says nothing of a refit that is further."""


def sandwich(stage: FitStage) -> Array:
    """For independent replicates with known margins: J is from the spread of their scores."""
    problem, reported = stage.problem, stage.problem.parameters.reported
    if not (problem.criterion.replicated and reported.any()):
        return np.full((reported.sum(), reported.sum()), np.nan)
    return _around(stage, problem.moments(stage.raw, reported).variability)


def jackknife(stage: FitStage, whole: Criterion, resampled: Iterable[Criterion]) -> Array:
    """J is from the gradients of the criteria that are `resampled`, each without one block.

    That is the jackknife, with one Newton step for each refit. It is widened to the variance of
    Student's t, since few blocks leave the spread itself uncertain.
    """
    problem, reported = stage.problem, stage.problem.parameters.reported
    if not reported.any():
        return np.empty((0, 0))
    gradients = np.array([stage.gradient(spread(part, problem.workers)) for part in resampled])
    blocks = len(gradients)
    kept = (blocks - 1) / blocks
    steps = (gradients - gradients.mean(axis=0))[:, reported] / (kept if whole.additive else 1)
    widening = (blocks - 1) / max(1, blocks - 3)
    at_whole = replace(stage, problem=problem.with_criterion(whole))
    return _around(at_whole, widening * kept * steps.T @ steps)


def _around(stage: FitStage, variability: Array) -> Array:
    inverse = curvature.covariance(stage.hessian())
    known = np.nan_to_num(inverse) / stage.dispersion
    return np.where(np.isnan(inverse), np.nan, known @ variability @ known)


def short_records(
    standardiser: Standardiser, stage: FitStage, events: Events, seed: int
) -> Iterator[Events]:
    """Draws like `events`, standardised by their own margins, if these are a few years of maxima.

    A short record seldom has the storm that covers the whole network. Its margins then come out too
    narrow and its range too short, and the spread of its years shows neither.
    """
    process, marginal = standardiser.process, standardiser.marginal
    years, sites = events.values.shape
    of_fitted_maxima = not process.selects and marginal.kind.endswith("gev")
    if not (of_fitted_maxima and years <= MOST_YEARS and sites <= MOST_SITES):
        return
    variogram, rng = stage.problem.variogram_at(constant(stage.raw)), np.random.default_rng(seed)
    gamma = variogram.matrix().numpy()
    draws = process.dependence.draw(gamma, variogram.others, RECORDS * years, rng)
    for frechet in np.split(draws, RECORDS):
        gumbel = np.log(frechet)
        if marginal.is_spatial:  # one GEV for all sites stands for them
            margins = GEV.fit(gumbel.reshape(-1, 1))
        else:
            margins = GEV.fit(gumbel, prior=ShapePrior(0.0, SHAPE_SPREAD))
        standard = np.exp(margins.estimates.reduced(gumbel))
        yield events._replace(values=np.where(np.isnan(events.values), np.nan, standard))


def widened(covariance: Array, stage: FitStage, simulated: Iterable[Criterion]) -> Array:
    """In each direction, the greater of `covariance` and the mean square error of refits.

    A refit to a `simulated` record is one Newton step.
    """
    problem, reported = stage.problem, stage.problem.parameters.reported
    known = np.isfinite(covariance.diagonal())
    entries, block = np.flatnonzero(reported)[known], np.ix_(known, known)
    gradients = [stage.gradient(part)[entries] for part in simulated] if known.any() else []
    if not gradients:
        return covariance
    hessian, errors = stage.hessian()[block], []
    for gradient in gradients:
        step = -np.linalg.solve(hessian, gradient / stage.dispersion)
        errors.append(_as_read(problem.parameters, stage.raw, entries, step))
    mean_square = np.transpose(errors) @ np.array(errors) / len(errors)
    excess, axes = np.linalg.eigh(mean_square - covariance[block])
    wider = covariance.copy()
    wider[block] += axes * excess.clip(0) @ axes.T
    return wider


def _as_read(parameters: Parameters, raw: Array, entries: Array, step: Array) -> Array:
    """A refit's error in the data's units, over the derivative that its standard error takes.

    So a range that is too short, and whose standard error is short with it, counts for more.
    """
    errors = []
    for entry, move in zip(entries, step.clip(-LONGEST_STEP, LONGEST_STEP), strict=True):
        interval = parameters.by_name[parameters.names[entry]].interval
        truth, refit = interval.constrain(constant(raw[entry] + np.array([0, move]))).numpy()
        errors.append((refit - truth) / interval.derivative(refit))
    return np.array(errors)

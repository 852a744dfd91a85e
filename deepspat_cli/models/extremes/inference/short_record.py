"""The error of the dependence that is fitted to a few years of maxima, by simulating such records.

A short record seldom has the storm that covers the whole network. Its margins then come out too
narrow and its range too short, and the spread of its own years shows neither.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from deepspat_cli.backend import constant
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.criteria.criterion import Criterion
from deepspat_cli.models.extremes.dependence import DependenceModel
from deepspat_cli.models.extremes.inference.problem import variogram_of
from deepspat_cli.models.extremes.inference.stage import Stage
from deepspat_cli.models.extremes.margins.distributions import GEV, ShapePrior
from deepspat_cli.models.extremes.margins.sitewise import SHAPE_SPREAD
from deepspat_cli.models.extremes.processes import Events
from deepspat_cli.training import curvature
from deepspat_cli.training.parameters import Parameters

MOST_YEARS = 40
"""The bias falls as one over the years, and beyond this is small beside the standard error."""
MOST_SITES = 300
"""The time of a draw grows with their cube."""
RECORDS = 40
LONGEST_STEP = 1.0
"""In a raw parameter. One Newton step says nothing of a refit that is further."""


def applies(events: Events) -> bool:
    years, sites = events.values.shape
    return years <= MOST_YEARS and sites <= MOST_SITES


def records(
    model: DependenceModel, stage: Stage, events: Events, pooled: bool, seed: int
) -> Iterator[Events]:
    """From the fitted model, with the gaps of `events`, and standardised by their own margins.

    pooled: one GEV for all sites stands for spatial margins. Otherwise each site has its own.
    """
    space, values = stage.problem.space, stage.problem.parameters.constrain(stage.raw)
    variogram, rng = variogram_of(space, values, events.sites)[0], np.random.default_rng(seed)
    draws = model.draw(
        variogram.matrix().numpy(), variogram.others, RECORDS * len(events.values), rng
    )
    for frechet in np.split(draws, RECORDS):
        gumbel = np.log(frechet)
        if pooled:
            margins = GEV.fit(gumbel.reshape(-1, 1))
        else:
            margins = GEV.fit(gumbel, prior=ShapePrior(0.0, SHAPE_SPREAD))
        standard = np.exp(margins.estimates.reduced(gumbel))
        yield events._replace(values=np.where(np.isnan(events.values), np.nan, standard))


def widened(covariance: Array, stage: Stage, simulated: Iterable[Criterion]) -> Array:
    """In each direction, the greater of `covariance` and the mean square error of refits.

    A refit to a `simulated` record is one Newton step.
    """
    problem, reported = stage.problem, stage.problem.parameters.reported
    known = np.isfinite(covariance.diagonal())
    if not known.any():
        return covariance
    hessian = curvature.hessian(problem.objective(stage.dispersion), stage.raw, reported)
    entries, block = np.flatnonzero(reported)[known], np.ix_(known, known)
    errors = []
    for criterion in simulated:
        gradient = problem.with_criterion(criterion).evaluate(constant(stage.raw)).gradient.numpy()
        step = -np.linalg.solve(hessian[block], gradient[entries] / stage.dispersion)
        step = step.clip(-LONGEST_STEP, LONGEST_STEP)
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
    for entry, move in zip(entries, step, strict=True):
        interval = parameters.by_name[parameters.names[entry]].interval
        truth, refit = interval.constrain(constant(raw[entry] + np.array([0, move]))).numpy()
        errors.append((refit - truth) / interval.derivative(refit))
    return np.array(errors)

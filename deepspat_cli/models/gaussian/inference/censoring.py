"""Censored rows, by expectation propagation (Minka, 2001).

Each is replaced by a stand-in: a measurement with noise of its own. Given all other rows, a row's
value is normal. Its stand-in is the one that gives that value the mean and variance which it has
when cut off at the limit. Once all agree, the likelihood of the stand-ins has the gradient of the
censored one, and any solver can take them as it takes rows with a known error.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.inference.reml import Trend
from deepspat_cli.models.gaussian.observations import Observations, StandIns
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.models.gaussian.solvers import conditioning, vecchia
from deepspat_cli.predictive.normal import log_phi

NEIGHBORS = 30
"""Stand for all other rows."""
MOST_SWEEPS = 60
TREND_EVERY = 4
"""The sweeps between two estimates of the trend, which costs more and moves less."""
DAMPING = 0.5
"""All rows are updated at once, so neighbours would otherwise overshoot together."""
TOLERANCE = 0.01
"""On the change in a row's mean given the others, in its standard deviations."""
LEAST_PRECISION = 1e-4
"""Far beyond its limit a row tells nothing. This keeps its stand-in's variance finite."""


def with_first_guesses(observations: Observations) -> Observations:
    """About where the values beyond a limit lie, for data of variance one."""
    if observations.stand_ins or not observations.censoring.any():
        return observations
    side = observations.censoring
    stand_ins = StandIns(shift=0.5 * side, variance=0.5 * np.abs(side), loss=0.0 * side)
    return replace(observations, stand_ins=stand_ins)


def matched(observations: Observations, field: Field, blocks: Array) -> Observations:
    """With the stand-ins that suit `field`, which is that of `observations` as they are now.

    The trend is estimated on the likelihood's `blocks`.
    """
    rows = np.flatnonzero(observations.censoring)
    around = conditioning.leave_one_out_blocks(
        field.points(), observations.replicate, NEIGHBORS, rows
    )
    without_errors = field.with_more_noise(-observations.error_variance)
    observations, last = with_first_guesses(observations), np.full(len(rows), np.inf)
    for sweep in range(MOST_SWEEPS):
        field = without_errors.with_more_noise(observations.error_variance)
        if sweep % TREND_EVERY == 0:
            gram = vecchia.factoriser(observations.columns, blocks)(field).gram
            beta = Trend.of(gram.numpy()).beta
        mean, variance = _given_the_others(observations, field, beta, around)
        if not np.isfinite(mean + variance).all():  # the likelihood will find it singular too
            break
        observations = replace(observations, stand_ins=_updated(observations, rows, mean, variance))
        if sweep % TREND_EVERY == 0 and np.all(np.abs(mean - last) < TOLERANCE * variance**0.5):
            break
        last = mean
    return observations


def _given_the_others(
    observations: Observations, field: Field, beta: Array, blocks: Array
) -> tuple[Array, Array]:
    """The mean and variance of the last row of each block, without its stand-in's noise."""
    assert observations.stand_ins
    rows, data = blocks[:, -1], vecchia.padded(observations.residuals(beta)[:, None])
    solutions = [
        vecchia.solve(field, data, index) for index in vecchia.in_chunks(blocks, observations.size)
    ]
    errors = np.concatenate([solution.u[:, 0] for solution in solutions])[: len(rows)]
    sd = 1 / np.concatenate([solution.b[:, -1] for solution in solutions])[: len(rows)]
    variance = sd**2 - observations.stand_ins.variance[rows]
    return observations.columns[rows, 0] - errors * sd, variance.clip(1e-10)


def _updated(observations: Observations, rows: Array, mean: Array, variance: Array) -> StandIns:
    assert observations.stand_ins
    side, sd = observations.censoring[rows], np.sqrt(variance)
    from_limit = mean - observations.values[rows]
    depth = (side * from_limit / sd).clip(-30)  # beyond, the formulas lose all their digits
    hazard = np.exp(log_phi(depth) - log_ndtr(depth))
    explained = hazard * (hazard + depth)
    precision = (explained / (1 - explained) / variance).clip(LEAST_PRECISION)
    shift = from_limit + side * sd / (hazard + depth)

    old = observations.stand_ins
    old_precision = 1 / old.variance[rows]
    weighted = DAMPING * precision * shift + (1 - DAMPING) * old_precision * old.shift[rows]
    precision = DAMPING * precision + (1 - DAMPING) * old_precision
    new = StandIns(*np.zeros((3, observations.size)))
    new.shift[rows], new.variance[rows] = weighted / precision, 1 / precision
    spread = np.sqrt(variance + 1 / precision)
    log_density = log_phi((new.shift[rows] - from_limit) / spread) - np.log(spread)
    new.loss[rows] = log_density - log_ndtr(depth)
    return new

"""Pseudo-observations for censored rows, whose value is normal but cut off at a limit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr

from deepspat_cli.backend import Tensor
from deepspat_cli.data.dataset import Array
from deepspat_cli.families.quadrature import Tilted
from deepspat_cli.models.gaussian.inference.propagation import Cavity, Sweep, Working, propagated
from deepspat_cli.models.gaussian.inference.reml import Trend
from deepspat_cli.models.gaussian.observations import Observations, PseudoData
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.models.gaussian.solvers import conditioning, vecchia
from deepspat_cli.predictive.normal import log_phi

NEIGHBORS = 30
"""Stand for all other rows."""
SETTLED = 5e-3
LEAST_WEIGHT = 1e-4
"""Far beyond its limit a row tells nothing. This keeps its pseudo-observation's variance finite."""

LeftOutErrors = Callable[[Observations, Field], tuple[Array, Array]]
"""At each censored row: the error of its pseudo-observation given all others, and its variance."""


def with_first_guesses(observations: Observations) -> Observations:
    """About where the values beyond a limit lie, for data of variance one."""
    if observations.pseudo or not observations.censoring.any():
        return observations
    side = observations.censoring
    guesses = PseudoData(shift=0.5 * side, variance=0.5 * np.abs(side), loss=0.0 * side)
    return replace(observations, pseudo=guesses)


def matched(
    observations: Observations, field: Field, blocks: Array, penalty: Tensor
) -> Observations:
    """With the pseudo-observations that suit `field`, which is that of `observations` as they are.

    The trend is estimated on the likelihood's `blocks`, under its `penalty`.
    """
    rows = np.flatnonzero(observations.censoring)
    around = conditioning.leave_one_out_blocks(
        field.points(), observations.replicate, NEIGHBORS, rows
    )

    def by_neighbours(known: Observations, field: Field) -> tuple[Array, Array]:
        gram = vecchia.factoriser(known.columns, blocks)(field).gram.numpy()
        residuals = known.residuals(Trend.of(gram, penalty).beta)
        white, sd = vecchia.conditionals(field, residuals, around)
        return white * sd, sd**2

    return matched_by(by_neighbours, observations, field)


def matched_by(
    left_out: LeftOutErrors, observations: Observations, field: Field, settled: float = SETTLED
) -> Observations:
    rows = np.flatnonzero(observations.censoring)
    side, limit = observations.censoring[rows], observations.values[rows]
    without_errors = field.with_more_noise(-observations.error_variance)

    def with_pseudo(working: Working, loss: Array | float = 0.0) -> Observations:
        pseudo = PseudoData(*np.zeros((3, observations.size)))
        pseudo.shift[rows], pseudo.variance[rows] = working.response - limit, 1 / working.weight
        pseudo.loss[rows] = loss
        return replace(observations, pseudo=pseudo)

    def sweep_at(working: Working) -> Sweep | None:
        known = with_pseudo(working)
        error, variance = left_out(known, without_errors.with_more_noise(known.error_variance))
        if not np.isfinite(error + variance).all():  # the likelihood will find it singular too
            return None
        cavity = Cavity(working.response - error, (variance - 1 / working.weight).clip(1e-10))
        tilted = _beyond(limit, side, cavity)
        return Sweep(working, cavity, error / variance, tilted, LEAST_WEIGHT)

    guessed = with_first_guesses(observations)
    assert guessed.pseudo
    start = Working(guessed.columns[rows, 0], 1 / guessed.pseudo.variance[rows])
    if (last := propagated(sweep_at, start, settled)) is None:
        return guessed
    sd = np.sqrt(last.cavity.variance + 1 / last.working.weight)
    log_density = log_phi((last.working.response - last.cavity.mean) / sd) - np.log(sd)
    return with_pseudo(last.working, loss=log_density - last.given_its_row.log_mass)


def _beyond(limit: Array, side: Array, cavity: Cavity) -> Tilted:
    """The `cavity`, given that it lies on that `side` of the `limit`."""
    sd = np.sqrt(cavity.variance)
    depth = (side * (cavity.mean - limit) / sd).clip(-30)  # beyond, all digits are lost
    hazard = np.exp(log_phi(depth) - log_ndtr(depth))
    variance = cavity.variance * (1 - hazard * (hazard + depth))
    return Tilted(log_ndtr(depth), cavity.mean + side * sd * hazard, variance)

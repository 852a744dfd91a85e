"""The stand-ins from which a fit predicts, by expectation propagation (Minka, 2001).

Those of the mode centre the field on its most probable value. Where counts are low that is above
its mean, so totals come out too large, and for 0/1 data it is too near zero. Here each row gets
the stand-in that gives its latent value the right mean and variance, given all the other rows.
"""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from deepspat_cli.backend import chunks
from deepspat_cli.data.dataset import Array
from deepspat_cli.families.quadrature import MOST_NODES
from deepspat_cli.models.gaussian.laplace.prior import Precision, Prior
from deepspat_cli.models.gaussian.laplace.sample import LEAST_WEIGHT, Sample, Working

MOST_SWEEPS = 30
DAMPING = 0.7
"""All rows are updated at once, so neighbours would otherwise overshoot together."""
SETTLED = 3e-3
"""The root mean square change in the rows' means, in their standard deviations."""
FARTHEST = 6.0
"""A row that moves its latent value by more sds than this is beyond the quadrature."""
TOLERANCE = 1e-5


def propagated(prior: Prior, sample: Sample, trend: Array, start: Working) -> Working:
    """From `start`, which is also what remains if the factorisation fails."""
    working = sound = start
    last = np.full(len(trend), np.inf)
    for _ in range(MOST_SWEEPS):
        precision = prior(working.weight)
        field, pull = precision.solve(working.weight * (working.response - trend), TOLERANCE)
        variance = precision.variances()
        if not (np.isfinite(field).all() and (variance > 0).all()):
            break
        sound = working
        if np.mean((field - last) ** 2 / variance) < SETTLED**2:
            break
        working, last = _updated(working, sample, trend + field, pull, variance), field
    return sound


def trend_information(precision: Precision, design: Array) -> Array:
    """[Q, Q]: X' (K + W^-1)^-1 X, for the stand-ins whose weights are W."""
    pulls = [precision.solve(precision.weight * column, TOLERANCE)[1] for column in design.T]
    information = np.array(pulls) @ design
    return (information + information.T) / 2


def _updated(old: Working, sample: Sample, mean: Array, pull: Array, variance: Array) -> Working:
    """From each latent value's `mean` and `variance`, which its own stand-in has a part in."""
    of_others = variance / (1 - old.weight * variance).clip(1e-9)
    by_others = mean - of_others * pull
    mean, variance = _given_its_row(sample, by_others, np.sqrt(of_others))
    weight = (1 / variance - 1 / of_others).clip(LEAST_WEIGHT)
    weighted = weight * mean + (mean - by_others) / of_others
    usable = np.isfinite(weighted) & (np.abs(mean - by_others) < FARTHEST * np.sqrt(of_others))
    before = np.array([old.weight * old.response, old.weight])
    after = np.where(usable, [weighted, weight], before)
    weighted, weight = before + DAMPING * (after - before)
    return Working(weighted / weight, weight)


def _given_its_row(sample: Sample, mean: Array, sd: Array) -> tuple[Array, Array]:
    """The mean and the variance of a latent value that is N(`mean`, `sd`^2) without its row."""
    family, (centre, spread) = sample.process.family, sample.process.scales.values
    y, effort, values = sample.observations.measured, sample.effort, sample.numbers
    found = np.empty((2, len(y)))
    for part in chunks(len(y), 8 * MOST_NODES):
        on_link = centre + spread * mean[part], spread * sd[part]
        points, log_weights = family.nodes(y[part], *on_link, effort[part], values)
        shares = softmax(log_weights + family.log_density(y[part], points, effort[part], values), 1)
        found[0, part] = np.sum(shares * points, axis=1)
        found[1, part] = np.sum(shares * (points - found[0, part, None]) ** 2, axis=1)
    return (found[0] - centre) / spread, (found[1] / spread**2).clip(1e-300)

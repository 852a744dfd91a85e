"""Expectation propagation beneath a family, from which every such fit predicts.

Laplace's pseudo-observations centre the field on its most probable value. Where counts are low
that is above its mean, so totals come out too large, and for 0/1 data it is too near zero.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from deepspat_cli.backend import chunks, on_the_host, tf
from deepspat_cli.data.dataset import Array
from deepspat_cli.families.quadrature import MOST_NODES, Tilted
from deepspat_cli.models.gaussian.inference import propagation
from deepspat_cli.models.gaussian.inference.propagation import Cavity, Sweep, Working
from deepspat_cli.models.gaussian.laplace.prior import Pair, Precision, Prior
from deepspat_cli.models.gaussian.laplace.sample import LEAST_WEIGHT, Sample

SETTLED = 2e-4
FARTHEST = 6.0
"""A row that moves its latent value by more sds than this is beyond the quadrature."""
TOLERANCE = 1e-5
FINER = 0.03
"""A sweep's solution is this much closer than the mismatch that is sought."""
LEAST_SHARE = 1e-12
"""Of a latent value's precision that the other rows give. Below, it is lost in rounding."""
LEAST_VARIANCE = 1e-300


@dataclass(frozen=True)
class LatentSweep(Sweep):
    precision: Precision
    field: Pair


def sweep_at(
    prior: Prior, sample: Sample, trend: Array, working: Working, tolerance: float = TOLERANCE
) -> LatentSweep | None:
    """None if the factorisation fails."""
    precision = prior(working.weight)
    field = precision.solve(working.weight * (working.response - trend), tolerance)
    if not (np.isfinite(field).all() and ((variance := precision.variances()) > 0).all()):
        return None
    of_others = variance / (1 - working.weight * variance).clip(LEAST_SHARE)
    cavity = Cavity(trend + field[0] - of_others * field[1], of_others)
    tilted = _tilted(sample, cavity)
    return LatentSweep(working, cavity, field[1], tilted, LEAST_WEIGHT, precision, field)


def propagated(
    prior: Prior, sample: Sample, trend: Array, start: Working, settled: float = SETTLED
) -> LatentSweep | None:
    sweep = partial(sweep_at, prior, sample, trend, tolerance=FINER * settled)
    return propagation.propagated(sweep, start, settled)


@on_the_host()
def family_scores(sample: Sample, cavity: Cavity) -> dict[str, Array]:
    """For each of the family's parameters, the derivative in it of minus the log of the rows'
    densities, each averaged over its cavity."""
    if not sample.values:
        return {}
    family = sample.process.family
    with tf.GradientTape() as tape:
        tape.watch(sample.values)
        loss = -sample.log_constant()
        for y, mean, sd, effort in _in_parts(sample, cavity):
            nodes = family.nodes(y, mean, sd, effort, sample.numbers)
            kernel = family.log_kernel_at(y, nodes.points, effort, sample.values)
            loss -= tf.reduce_sum(tf.reduce_logsumexp(kernel + nodes.log_weights, 1))
    scores = tape.gradient(loss, sample.values, unconnected_gradients="zero")
    return {name: score.numpy() for name, score in scores.items()}


@on_the_host()
def _tilted(sample: Sample, cavity: Cavity) -> Tilted:
    """Each cavity times its row's kernel, on the standard scale."""
    family, (centre, spread) = sample.process.family, sample.process.scales.values
    parts = [family.tilted(*rows, sample.numbers) for rows in _in_parts(sample, cavity)]
    log_mass, mean, variance = np.hstack(parts)
    mean = (mean - centre) / spread
    mean[np.abs(mean - cavity.mean) >= FARTHEST * np.sqrt(cavity.variance)] = np.nan
    return Tilted(log_mass, mean, (variance / spread**2).clip(LEAST_VARIANCE))


def _in_parts(sample: Sample, cavity: Cavity) -> list[tuple[Array, Array, Array, Array]]:
    """The value, the cavity's mean and sd on the link's scale, and the effort."""
    y, effort = sample.observations.measured, sample.effort
    centre, spread = sample.process.scales.values
    mean, sd = centre + spread * cavity.mean, spread * np.sqrt(cavity.variance)
    return [(y[p], mean[p], sd[p], effort[p]) for p in chunks(len(y), 8 * MOST_NODES)]

"""Each row's latent value given all the data, from its normal law given only the other rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import chunks, tf
from deepspat_cli.data.dataset import Array
from deepspat_cli.families.quadrature import MOST_NODES, Tilted
from deepspat_cli.models.gaussian.laplace.sample import Sample

LEAST_VARIANCE = 1e-300


class Cavity(NamedTuple):
    """[N] each: the law of a latent value without its own row, on the standard scale."""

    mean: Array
    variance: Array


def tilted(sample: Sample, cavity: Cavity) -> Tilted:
    """Each cavity times its row's kernel, on the standard scale."""
    family, (centre, spread) = sample.process.family, sample.process.scales.values
    parts = [family.tilted(*rows, sample.numbers) for rows in _in_parts(sample, cavity)]
    log_mass, mean, variance = np.hstack(parts)
    return Tilted(log_mass, (mean - centre) / spread, (variance / spread**2).clip(LEAST_VARIANCE))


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
    found = tape.gradient(loss, sample.values, unconnected_gradients="zero")
    return {name: score.numpy() for name, score in found.items()}


def _in_parts(sample: Sample, cavity: Cavity) -> list[tuple[Array, Array, Array, Array]]:
    """The value, the cavity's mean and sd on the link's scale, and the effort."""
    y, effort = sample.observations.measured, sample.effort
    centre, spread = sample.process.scales.values
    mean, sd = centre + spread * cavity.mean, spread * np.sqrt(cavity.variance)
    return [(y[p], mean[p], sd[p], effort[p]) for p in chunks(len(y), 8 * MOST_NODES)]

"""A Gibbs sampler of the hitting partition: which sites owe their maximum to the same function.

The partition's own weights need normal probabilities in as many dimensions as there are sites. So
the state also holds each function's logarithm y at every site, and these have the intensity

    exp(-y' Q y / 2 + y' linear),

where Q is the pseudo-inverse of the centred covariance. One site's values are then redrawn at a
time. Given the rest, each function there is normal: one of them takes the observed value, and the
others fall below it. A new function may take it too. A candidate for that is drawn from the law of
those that pass through the value, and counts if it is below the maxima elsewhere (the auxiliary
variable of Neal, 2000, algorithm 8). The weights are the intensities at the value:

    a function that exists: its density over its probability of being below;
    the candidate: exp(-log maximum).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from deepspat_cli.cpu.native import loop
from deepspat_cli.data.dataset import Array

FAR_TAIL = -25.0
"""Below this the normal density over its distribution function is about the distance itself."""


class Intensity(NamedTuple):
    gamma: Array  # [k, k]
    precision: Array  # [k, k]
    linear: Array  # [k]
    nearest: Array
    """[k, k - 1]: the other sites, from the nearest, at which a candidate is likeliest to fail."""
    roots: Array
    """[k, k - 1, k - 1]: the Cholesky factors of the increments from each site, in that order."""

    @classmethod
    def of(cls, gamma: Array) -> Intensity:
        sites = len(gamma)
        centring, shift = np.eye(sites) - 1 / sites, gamma.mean()
        precision = np.linalg.inv(shift - centring @ gamma @ centring) - 1 / (shift * sites**2)
        linear = -precision @ gamma.mean(axis=1) - 1 / sites
        nearest = np.ascontiguousarray(np.argsort(gamma - np.eye(sites), axis=1)[:, 1:])
        roots = np.empty((sites, sites - 1, sites - 1))
        for site, others in enumerate(nearest):
            reach = gamma[site, others]
            roots[site] = np.linalg.cholesky(reach[:, None] + reach - gamma[np.ix_(others, others)])
        return cls(np.ascontiguousarray(gamma), precision, linear, nearest, roots)


class Partition(NamedTuple):
    functions: Array
    """[k, k]: a row for each function. There are never more than there are sites."""
    owner: Array
    """[k]: the row that attains each site's maximum."""
    sizes: Array
    """[k]: the sites that each row attains. A row with none is unused."""

    @classmethod
    def start(cls, log_maxima: Array) -> Partition:
        """One function attains them all."""
        sites = len(log_maxima)
        owner = np.zeros(sites, dtype=np.int64)
        return cls(np.tile(log_maxima, (sites, 1)), owner, np.bincount(owner, minlength=sites))


@loop
def _log_hazard(z: float) -> float:
    """log(phi(z) / Phi(z))"""
    if z < FAR_TAIL:
        return math.log(-z - 1 / z)
    return -z * z / 2 - math.log(math.sqrt(math.pi / 2) * math.erfc(-z / math.sqrt(2)))


@loop
def _normal_below(limit: float, rng: Generator) -> float:
    """By rejection: from the normal, or in its tail from an exponential (Robert, 1995)."""
    while limit > 0:
        z = rng.standard_normal()
        if z < limit:
            return z
    rate = (math.sqrt(limit * limit + 4) - limit) / 2
    while True:
        z = rng.standard_exponential() / rate - limit
        if rng.standard_exponential() > (z - rate) ** 2 / 2:
            return -z


@loop
def _propose(
    intensity: Intensity, log_maxima: Array, site: int, candidate: Array, rng: Generator
) -> bool:
    """Fill in a `candidate` through the maximum at `site`. False once it passes another."""
    normals = np.empty(len(log_maxima) - 1)
    for position, other in enumerate(intensity.nearest[site]):
        normals[position] = rng.standard_normal()
        value = log_maxima[site] - intensity.gamma[site, other]
        for earlier in range(position + 1):
            value += intensity.roots[site, position, earlier] * normals[earlier]
        if value >= log_maxima[other]:
            return False
        candidate[other] = value
    return True


@loop
def _redraw(
    intensity: Intensity, partition: Partition, log_maxima: Array, site: int, rng: Generator
) -> None:
    functions, sizes, observed = partition.functions, partition.sizes, log_maxima[site]
    sizes[partition.owner[site]] -= 1
    # A function that attained this site alone is itself the candidate.
    alone = sizes[partition.owner[site]] == 0
    spare = partition.owner[site] if alone else np.argmin(sizes)
    possible = alone or _propose(intensity, log_maxima, site, functions[spare], rng)

    # The choice is by the largest log weight plus a Gumbel variable.
    chosen, best = spare, -observed - math.log(rng.standard_exponential()) if possible else -np.inf
    sd = 1 / math.sqrt(intensity.precision[site, site])
    for row in np.flatnonzero(sizes):
        pull = intensity.linear[site] - np.dot(intensity.precision[site], functions[row])
        mean = functions[row, site] + sd**2 * pull
        limit = (observed - mean) / sd
        functions[row, site] = mean + sd * _normal_below(limit, rng)
        weight = _log_hazard(limit) - math.log(sd * rng.standard_exponential())
        if weight > best:
            chosen, best = row, weight
    functions[chosen, site] = observed
    partition.owner[site] = chosen
    sizes[chosen] += 1


@loop
def sweep(
    intensity: Intensity, partition: Partition, log_maxima: Array, sweeps: int, rng: Generator
) -> None:
    """Redraw every site of `partition`, so many times."""
    for _ in range(sweeps):
        for site in range(len(log_maxima)):
            _redraw(intensity, partition, log_maxima, site, rng)

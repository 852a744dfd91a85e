"""Means over a normal law, of functions that may be far narrower than it is."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.polynomial.legendre import leggauss

from deepspat_cli.data.dataset import Array

LEAST_SD = 1e-7
"""In widths of the function. It keeps the nodes of a law that is certain apart."""
NORMAL_CUTS = np.array([-8, -5, -3, -1.5, 0, 1.5, 3, 5, 8])
FEATURE_CUTS = np.array([-60, -20, -8, -4, -2.2, -1, -0.4, 0, 0.4, 1, 2.2, 4, 8, 20, 60])
NODES_BETWEEN_CUTS = 4
LEAST_EXPONENT = -100.0
MOST_NODES = (len(NORMAL_CUTS) + len(FEATURE_CUTS)) * NODES_BETWEEN_CUTS


class Nodes(NamedTuple):
    """[N, K] each: K points for each of N normal laws."""

    points: Array
    log_weights: Array

    @property
    def weights(self) -> Array:
        return np.exp(self.log_weights)

    def mean_of(self, values: Array) -> Array:
        """[N], from a function's `values` at the points."""
        return np.sum(self.weights * values, axis=1)


class Tilted(NamedTuple):
    """[N] each: of a normal law times a positive function."""

    log_mass: Array
    mean: Array
    variance: Array

    @classmethod
    def of(cls, log_masses: Array, means: Array, variances: Array | float = 0.0) -> Tilted:
        """From its K parts, [N, K] each."""
        greatest = log_masses.max(axis=1)
        masses = _exp(log_masses - greatest[:, None])
        total = masses.sum(axis=1)
        mean = np.einsum("nk,nk->n", masses, means) / total
        variance = np.einsum("nk,nk->n", masses, (means - mean[:, None]) ** 2 + variances) / total
        return cls(greatest + np.log(total), mean, variance)


@functools.cache
def normal_rule(count: int) -> tuple[Array, Array]:
    """Gauss-Hermite's nodes and weights for the mean of a smooth function of a normal score."""
    scores, weights = hermegauss(count)
    return scores, weights / weights.sum()


def about(mean: Array, sd: Array, centre: Array, width: Array) -> Nodes:
    """For a function with a peak or a step of this `width` at `centre`.

    The line is cut on the scale of the normal law and on that of the function, and each piece
    gets Gauss-Legendre's rule. So neither can fall between the nodes of the other.
    """
    sd, (places, shares) = np.maximum(sd, LEAST_SD * width), _legendre()
    of_function = (centre + width * FEATURE_CUTS[:, None] - mean) / sd
    cuts = np.sort(np.c_[of_function.T, np.tile(NORMAL_CUTS, (len(mean), 1))], axis=1)
    # The rows are the last axis here, along which NumPy is several times quicker.
    cuts = np.ascontiguousarray(cuts.T)
    half = np.diff(cuts, axis=0) / 2
    scores = (cuts[:-1] + half * (1 + places)).reshape(-1, len(mean))
    lengths = np.log(half.clip(1e-300)) + np.log(shares)
    log_weights = lengths.reshape(scores.shape) - scores**2 / 2
    return Nodes((mean + sd * scores).T, (log_weights - np.log(_exp(log_weights).sum(axis=0))).T)


def _exp(exponents: Array) -> Array:
    """For terms of a sum that is near one. NumPy's own is slow where it underflows."""
    return np.exp(exponents.clip(LEAST_EXPONENT))


@functools.cache
def _legendre() -> Array:
    """[2, nodes, 1, 1]: the places and the weights."""
    return np.array(leggauss(NODES_BETWEEN_CUTS))[..., None, None]

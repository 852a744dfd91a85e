"""Means over a normal law, of functions that may be far narrower than it is."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.polynomial.legendre import leggauss

from deepspat_cli.data.dataset import Array

LEAST_SD = 1e-7
"""Keeps the nodes of a law that is certain apart."""
NORMAL_CUTS = np.array([-8, -5, -3, -1.5, 0, 1.5, 3, 5, 8])
FEATURE_CUTS = np.array([-60, -20, -8, -4, -2.2, -1, -0.4, 0, 0.4, 1, 2.2, 4, 8, 20, 60])
NODES_BETWEEN_CUTS = 4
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


def hermite(mean: Array, sd: Array, count: int) -> Nodes:
    """Gauss-Hermite's, for a function that is smooth on the scale of `sd`."""
    scores, weights = hermegauss(count)
    return Nodes(mean[:, None] + sd[:, None] * scores, np.log(weights / weights.sum())[None])


def about(mean: Array, sd: Array, centre: Array, width: Array) -> Nodes:
    """For a function with a peak or a step of this `width` at `centre`.

    The line is cut on the scale of the normal law and on that of the function, and each piece
    gets Gauss-Legendre's rule. So neither can fall between the nodes of the other.
    """
    mean, sd = mean[:, None], sd.clip(LEAST_SD)[:, None]
    of_function = (centre[:, None] + width[:, None] * FEATURE_CUTS - mean) / sd
    cuts = np.sort(np.c_[of_function, np.tile(NORMAL_CUTS, (len(mean), 1))], axis=1)[..., None]
    half, (places, shares) = np.diff(cuts, axis=1) / 2, leggauss(NODES_BETWEEN_CUTS)
    scores = (cuts[:, :-1] + half * (1 + places)).reshape(len(mean), -1)
    lengths = np.log(half.clip(1e-300)) + np.log(shares)
    log_weights = lengths.reshape(scores.shape) - scores**2 / 2
    total = np.exp(log_weights).sum(axis=1, keepdims=True)
    return Nodes(mean + sd * scores, log_weights - np.log(total))

"""Exact draws of Brown-Resnick processes, from their semivariogram matrix [S, S].

Both kinds are built from the functions exp(W - W_k - gamma_k), where W is Gaussian with this
semivariogram: these are the process as it is seen from an extreme at site k.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_solve

from deepspat_cli.backend import constant
from deepspat_cli.covariance.linalg import jittered_cholesky
from deepspat_cli.data.dataset import Array

NUGGET = 1e-11
"""As a share of the largest semivariogram. It keeps smoothness 2, which is singular, in reach."""
SCREEN = 20
"""The number of nearby sites at which a function is tried before it is drawn everywhere."""
BATCH_ENTRIES = 2**22


class Increments:
    """The Gaussian process W, up to a constant."""

    def __init__(self, gamma: Array, rng: np.random.Generator) -> None:
        self.gamma, self._rng = gamma + NUGGET * gamma.max() * (1 - np.eye(len(gamma))), rng
        others = np.arange(1, len(gamma))
        root = (
            jittered_cholesky(constant(self.covariance(0, others, others))) if len(others) else []
        )
        self._root = np.pad(np.reshape(root, (len(others), len(others))), [(1, 0), (0, 0)])

    def covariance(self, origin: int, first: Array | slice, second: Array) -> Array:
        """Of W - W_origin, between two sets of sites."""
        from_origin = self.gamma[origin]
        return from_origin[first, None] + from_origin[second] - self.gamma[second][:, first].T

    def draw(self, origins: Array) -> Array:
        """[n, S]: independent draws of W - W_k, one for each k in `origins`."""
        fields = self._rng.standard_normal((len(origins), self._root.shape[1])) @ self._root.T
        return fields - np.take_along_axis(fields, origins[:, None], axis=1)


def max_stable(gamma: Array, draws: int, rng: np.random.Generator) -> Array:
    """[draws, S], unit Frechet, by extremal functions (Dombry, Engelke and Oesting, 2016).

    A function from site k counts only if it stays below the maximum at all earlier sites. Nearly
    all fail at the nearest of them, so they are drawn there first, and elsewhere given that.
    """
    order = rng.permutation(len(gamma))
    process = Increments(gamma[np.ix_(order, order)], rng)
    maxima = np.full((draws, len(gamma)), -np.inf)
    for k, from_k in enumerate(process.gamma):
        near = np.argsort(from_k[:k])[:SCREEN]
        root = np.linalg.cholesky(process.covariance(k, near, near))
        arrival = rng.exponential(size=draws)
        while len(live := np.flatnonzero(-np.log(arrival) > maxima[:, k])):
            level = -np.log(arrival[live, None])
            arrival[live] += rng.exponential(size=len(live))
            local = rng.standard_normal((len(live), len(near))) @ root.T
            passed = (level + local - from_k[near] < maxima[np.ix_(live, near)]).all(axis=1)
            if not passed.any():
                continue
            live, fields = live[passed], process.draw(np.full(passed.sum(), k))
            if k:
                pull = cho_solve((root, True), (local[passed] - fields[:, near]).T)
                fields += (process.covariance(k, slice(None), near) @ pull).T
            fields += level[passed] - from_k
            new = (fields[:, :k] < maxima[live, :k]).all(axis=1)
            maxima[live[new]] = np.maximum(maxima[live[new]], fields[new])
    return np.exp(maxima[:, np.argsort(order)])


def r_pareto(
    gamma: Array,
    draws: int,
    rng: np.random.Generator,
    risk: Callable[[Array], Array],
    origins: Array,
) -> Array:
    """[draws, S] with risk above one, for a risk that is at most the sum over `origins`.

    A function from a random one of `origins` has the angles of that sum's process. It is accepted
    with probability risk / sum, which is one for the `sum` and `site` risks.
    """
    process, accepted, batch = Increments(gamma, rng), np.empty((0, len(gamma))), draws
    while len(accepted) < draws:
        chosen = rng.choice(origins, min(batch, BATCH_ENTRIES // len(gamma) + 1))
        logs = process.draw(chosen) - process.gamma[chosen]
        shapes = np.exp(logs.clip(-690))
        size = risk(shapes)
        kept = rng.random(len(size)) * shapes[:, origins].sum(axis=1) <= size
        accepted, batch = np.vstack([accepted, shapes[kept] / size[kept, None]]), 2 * batch
    return accepted[:draws] / (1 - rng.random((draws, 1)))

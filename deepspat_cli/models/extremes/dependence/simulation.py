"""Free and conditional draws of Brown-Resnick processes, from their semivariogram matrix [S, S].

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
"""Bounds the memory of a batch of proposals. It is fixed, so a seed means the same anywhere."""
LEAST_LOG = -690.0
"""Its exponential is still a positive float."""
BURN_IN, SPACING = 2000, 200
"""Sweeps before a chain's first draw, and between draws. At 80 sites the number of functions
settles within 100 sweeps for a smoothness of 0.65, and within 1,000 for one of 1.5."""
DRAWS_IN_A_CHAIN = 10


class Increments:
    """The Gaussian process W, up to a constant."""

    def __init__(self, gamma: Array, rng: np.random.Generator) -> None:
        count = len(gamma)
        self.gamma = gamma + NUGGET * gamma.max() * (1 - np.eye(count))
        self._rng = rng
        self._root = np.zeros((count, count - 1))  # of W - W_0, whose first row is zero
        if count > 1:
            others = np.arange(1, count)
            self._root[1:] = jittered_cholesky(constant(self.covariance(0, others, others)))

    def covariance(self, origin: int, first: Array | slice, second: Array) -> Array:
        """Of W - W_origin, between two sets of sites."""
        from_origin = self.gamma[origin]
        return from_origin[first, None] + from_origin[second] - self.gamma[second][:, first].T

    def draw(self, origins: Array) -> Array:
        """[n, S]: independent draws of W - W_k, one for each k in `origins`."""
        fields = self._rng.standard_normal((len(origins), self._root.shape[1])) @ self._root.T
        return fields - np.take_along_axis(fields, origins[:, None], axis=1)

    def draw_given(self, origin: int, sites: Array, root: Array, values: Array) -> Array:
        """[n, S]: draws of W - W_origin that have each row of `values` [n, len(sites)] at `sites`.

        Free draws are corrected by kriging. `root` is the Cholesky factor at `sites`.
        """
        fields = self.draw(np.full(len(values), origin))
        if len(sites):
            weights = cho_solve((root, True), (values - fields[:, sites]).T)
            fields += (self.covariance(origin, slice(None), sites) @ weights).T
        return fields


def max_stable(gamma: Array, draws: int, rng: np.random.Generator) -> Array:
    """[draws, S], unit Frechet, by extremal functions (Dombry, Engelke and Oesting, 2016)."""
    order = rng.permutation(len(gamma))
    process = Increments(gamma[np.ix_(order, order)], rng)
    log_maxima = np.full((draws, len(gamma)), -np.inf)
    for site in range(len(gamma)):
        _add_extremal_functions(log_maxima, site, process, rng)
    return np.exp(log_maxima[:, np.argsort(order)])


def max_stable_pinned(gamma: Array, sites: Array, given: Array, rng: np.random.Generator) -> Array:
    """[n, S]: one function has the `given` value at each draw's site, and the others stay below."""
    order = rng.permutation(len(gamma))
    process, pinned = Increments(gamma[np.ix_(order, order)], rng), np.argsort(order)[sites]
    log_maxima = np.log(given)[:, None] + process.draw(pinned) - process.gamma[pinned]
    for site in range(len(gamma)):
        _add_extremal_functions(log_maxima, site, process, rng, pinned)
    return np.exp(log_maxima[:, np.argsort(order)])


def _add_extremal_functions(
    log_maxima: Array,
    site: int,
    process: Increments,
    rng: np.random.Generator,
    pinned: Array | None = None,
) -> None:
    """Raise `log_maxima` [draws, S] by the functions that attain the maximum at `site`.

    A function counts only if it stays below the maximum at all earlier sites. Nearly all fail at
    the nearest of them, so they are drawn there first, and elsewhere given that.

    pinned: [draws], a further site for each draw, whose maximum is settled too.
    """
    gamma = process.gamma[site]
    near = np.argsort(gamma[:site])[:SCREEN]
    root = np.linalg.cholesky(process.covariance(site, near, near))
    arrival = rng.exponential(size=len(log_maxima))
    while len(live := np.flatnonzero(-np.log(arrival) > log_maxima[:, site])):
        level = -np.log(arrival[live, None])
        arrival[live] += rng.exponential(size=len(live))
        nearby = rng.standard_normal((len(live), len(near))) @ root.T
        passed = (level + nearby - gamma[near] < log_maxima[np.ix_(live, near)]).all(axis=1)
        if not passed.any():
            continue
        live = live[passed]
        fields = process.draw_given(site, near, root, nearby[passed]) + (level[passed] - gamma)
        counts = (fields[:, :site] < log_maxima[live, :site]).all(axis=1)
        if pinned is not None:
            counts &= fields[np.arange(len(live)), pinned[live]] < log_maxima[live, pinned[live]]
        log_maxima[live[counts]] = np.maximum(log_maxima[live[counts]], fields[counts])


def r_pareto(
    gamma: Array,
    draws: int,
    rng: np.random.Generator,
    norm: Callable[[Array], Array],
    counted: Array,
) -> Array:
    """[draws, S] with a risk above one. The risk is a `norm` of the sites `counted`.

    A function from a random one of those sites has the angles of the process whose risk is their
    sum. It is accepted with probability risk / sum, which is one for the `sum` and `site` risks.
    """
    process, accepted, batch = Increments(gamma, rng), np.empty((0, len(gamma))), draws
    while len(accepted) < draws:
        origins = rng.choice(counted, min(batch, BATCH_ENTRIES // len(gamma) + 1))
        logs = process.draw(origins) - process.gamma[origins]
        shapes = np.exp(logs.clip(min=LEAST_LOG))
        risks = norm(shapes[:, counted])
        kept = rng.random(len(risks)) * shapes[:, counted].sum(axis=1) <= risks
        accepted = np.vstack([accepted, shapes[kept] / risks[kept, None]])
        batch *= 2
    uniform = 1 - rng.random((draws, 1))
    return accepted[:draws] / uniform


def r_pareto_given(gamma: Array, given: Array, draws: int, rng: np.random.Generator) -> Array:
    """[draws, S], given the first sites. An event is one function, whose logarithm is Gaussian."""
    logs = _extended(np.tile(np.log(given), (draws, 1)), Increments(gamma, rng))
    return np.exp(logs.clip(min=LEAST_LOG))


def max_stable_given(gamma: Array, given: Array, draws: int, rng: np.random.Generator) -> Array:
    """[draws, S], given the first sites, after Dombry, Eyi-Minko and Ribatet (2013).

    The given sites are partitioned by which function attains their maximum. Those functions are
    carried to the other sites. Then come all the functions that stay below every given value.
    """
    known = len(given)
    order = np.r_[np.arange(known), known + rng.permutation(len(gamma) - known)]
    process = Increments(gamma[np.ix_(order, order)], rng)
    each = hitting_functions(process.gamma[:known, :known], np.log(given), draws, rng)
    starts = np.cumsum([0] + [len(functions) for functions in each[:-1]])
    log_maxima = np.maximum.reduceat(_extended(np.vstack(each), process), starts)
    log_maxima[:, :known] = np.log(given)
    for site in range(known, len(gamma)):
        _add_extremal_functions(log_maxima, site, process, rng)
    return np.exp(log_maxima[:, np.argsort(order)])


def hitting_functions(
    gamma: Array, log_maxima: Array, draws: int, rng: np.random.Generator
) -> list[Array]:
    """For each draw, [functions, k]: the logs of those that attain one of `log_maxima` [k]."""
    from deepspat_cli.cpu import hitting

    if len(log_maxima) == 1:
        return [log_maxima[None]] * draws
    intensity, functions_of_draws = hitting.Intensity.of(gamma), []
    for draw in range(draws):
        if starting := draw % DRAWS_IN_A_CHAIN == 0:
            partition = hitting.Partition.start(log_maxima)
        hitting.sweep(intensity, partition, log_maxima, BURN_IN if starting else SPACING, rng)
        functions_of_draws.append(partition.functions[partition.sizes > 0])
    return functions_of_draws


def _extended(logs: Array, process: Increments) -> Array:
    """[n, S]: functions with the `logs` [n, k] at the first sites, drawn at all the others."""
    others, from_first = np.arange(1, logs.shape[1]), process.gamma[0]
    root = np.linalg.cholesky(process.covariance(0, others, others))
    increments = logs[:, 1:] - logs[:, :1] + from_first[others]
    return logs[:, :1] + process.draw_given(0, others, root, increments) - from_first

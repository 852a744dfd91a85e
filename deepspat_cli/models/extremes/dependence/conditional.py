"""Draws of Brown-Resnick processes given their values at the first k sites of `gamma` [S, S]."""

from __future__ import annotations

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.dependence.simulation import (
    LEAST_LOG,
    Increments,
    add_extremal_functions,
)

BURN_IN, SPACING = 2000, 200
"""Sweeps before a chain's first draw, and between draws. At 80 sites the number of functions
settles within 100 sweeps for a smoothness of 0.65, and within 1,000 for one of 1.5."""
DRAWS_IN_A_CHAIN = 10


def r_pareto(gamma: Array, given: Array, draws: int, rng: np.random.Generator) -> Array:
    """[draws, S]. An event is one function, whose logarithm is Gaussian given any of its values."""
    logs = _extended(np.tile(np.log(given), (draws, 1)), Increments(gamma, rng))
    return np.exp(logs.clip(min=LEAST_LOG))


def max_stable(gamma: Array, given: Array, draws: int, rng: np.random.Generator) -> Array:
    """[draws, S], in the three steps of Dombry, Eyi-Minko and Ribatet (2013).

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
        add_extremal_functions(log_maxima, site, process, rng)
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

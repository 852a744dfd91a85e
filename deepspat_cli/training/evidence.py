"""Choose the strength of each group's prior by a Laplace approximation to the evidence.

About the current fit the loss is taken to be quadratic. The raw weights can then be integrated
out exactly, for any prior, and each group in turn takes the sd with the greatest evidence.
"""

from __future__ import annotations

import math
from collections.abc import Collection

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.training.parameters import Parameters, Strengths

SPREADS = np.geomspace(0.01, 2.0, 25)
"""The prior standard deviations that a group can have, besides zero."""
ADMISSION = 2.0
"""The gain in log evidence that a group must bring to be used at all."""
SWEEPS = 4


def choose(
    parameters: Parameters,
    raw: Array,
    gradient: Array,
    curvature: Array,
    strengths: Strengths,
    searched: Collection[str],
    required: Collection[str] = (),
) -> dict[str, float]:
    """Improve `strengths` for the `searched` groups, never switching off the `required` ones.

    A strength is 1 / sd, and is infinite for a group that is switched off.
    """
    chosen = dict(strengths)
    pull = curvature @ raw - gradient
    settled = 0
    for group in list(searched) * SWEEPS:
        if settled == len(searched):
            break
        entries = parameters.penalty_groups == group
        precision = parameters.precision(chosen)
        rest = np.isfinite(precision) & ~entries
        coupling = curvature[np.ix_(rest, entries)]
        absorbed = np.linalg.solve(_posterior(curvature, precision, rest), coupling).T
        information, axes = np.linalg.eigh(
            curvature[np.ix_(entries, entries)] - absorbed @ coupling
        )
        signal = axes.T @ (pull[entries] - absorbed @ pull[rest])
        variance = SPREADS[:, None] ** 2
        ratio = variance * information.clip(0)
        evidence = (variance * signal**2 / (1 + ratio) - np.log1p(ratio)).sum(axis=1) / 2
        used = evidence.max() > ADMISSION or group in required
        strength = float(1 / SPREADS[evidence.argmax()]) if used else math.inf
        settled, chosen[group] = (settled + 1 if strength == chosen.get(group) else 1), strength
    return chosen


def covariance(parameters: Parameters, curvature: Array, strengths: Strengths) -> Array:
    """The posterior covariance of the raw vector, which is zero where a group is off."""
    precision = parameters.precision(strengths)
    free = np.isfinite(precision)
    result = np.zeros_like(curvature)
    result[np.ix_(free, free)] = np.linalg.inv(_posterior(curvature, precision, free))
    return result


def occam_factor(parameters: Parameters, curvature: Array, strengths: Strengths) -> float:
    """What the log evidence falls short of the penalised log-likelihood by."""
    precision = parameters.precision(strengths)
    free, flat = np.isfinite(precision), precision == 0
    whole, unpenalised = (
        np.linalg.slogdet(_posterior(curvature, precision, entries))[1] for entries in (free, flat)
    )
    return float(whole - unpenalised - np.log(precision[free & ~flat]).sum()) / 2


def _posterior(curvature: Array, precision: Array, entries: Array) -> Array:
    """The posterior precision of `entries`, with a vague prior on those that have none."""
    return curvature[np.ix_(entries, entries)] + np.diag(np.maximum(precision[entries], 0.01))

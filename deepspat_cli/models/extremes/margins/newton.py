"""Newton's method for many small problems at once: one for each site, with P parameters each."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array

Loss = Callable[[Array, Array], Array]
"""Of the parameters [P, n] of some sites, and of their index [n]. Infinite outside the support."""

STEP = 1e-4
"""Of second differences: about the fourth root of rounding error, for parameters near one."""
ITERATIONS = 50
"""Stops a site that creeps along a bound, or along the ridge of a very heavy tail."""
HALVINGS = 20
"""A millionth of a step that still does not descend shows a minimum."""
LEAST_CURVATURE = 1e-3
"""Keeps the step finite along a flat direction."""
LEAST_GAIN = 1e-9
"""A site is done when its log-likelihood gains less, which is far below any standard error."""


class Derivatives(NamedTuple):
    value: Array  # [n]
    gradient: Array  # [P, n]
    hessians: Array  # [n, P, P]


def minimize(loss: Loss, start: Array) -> tuple[Array, Array]:
    """The minima and their Hessians [S, P, P], from a `start` [P, S] of the order of one."""
    size, count = start.shape
    point, hessians, active = start.copy(), np.zeros((count, size, size)), np.arange(count)
    for _ in range(ITERATIONS):
        here = _derivatives(loss, point[:, active], active)
        hessians[active] = here.hessians
        point[:, active], gain = _line_search(loss, point[:, active], active, here)
        active = active[gain > LEAST_GAIN]
        if not len(active):
            break
    return point, hessians


def _direction(here: Derivatives) -> Array:
    """[P, n]: Newton's step, at most one long. Negative curvature is flipped, so it descends."""
    curvatures, axes = np.linalg.eigh(here.hessians)
    along = np.einsum("sij,is->sj", axes, here.gradient) / np.abs(curvatures).clip(LEAST_CURVATURE)
    step = -np.einsum("sij,sj->is", axes, along)
    return step / np.abs(step).max(axis=0).clip(min=1)


def _line_search(loss: Loss, point: Array, sites: Array, here: Derivatives) -> tuple[Array, Array]:
    """Halve each site's step until its loss falls. Gives the new points, and each fall."""
    step, reached = _direction(here), point.copy()
    waiting, gain = np.arange(len(sites)), np.zeros(len(sites))
    for halvings in range(HALVINGS):
        trial = point[:, waiting] + step[:, waiting] / 2**halvings
        gain[waiting] = here.value[waiting] - loss(trial, sites[waiting])
        better = gain[waiting] > 0
        reached[:, waiting[better]] = trial[:, better]
        waiting = waiting[~better]
    return reached, gain


def _derivatives(loss: Loss, point: Array, sites: Array) -> Derivatives:
    """By central differences. They are zero where a step would leave the support."""
    size = len(point)
    moves, value = STEP * np.eye(size)[:, :, None], loss(point, sites)
    up = np.array([loss(point + move, sites) for move in moves])
    down = np.array([loss(point - move, sites) for move in moves])
    hessians = np.empty((len(sites), size, size))
    with np.errstate(invalid="ignore"):
        gradient = (up - down) / (2 * STEP)
        second = up + down - 2 * value
        for i in range(size):
            hessians[:, i, i] = second[i] / STEP**2
        for i, j in combinations(range(size), 2):
            diagonal = moves[i] + moves[j]
            both = loss(point + diagonal, sites) + loss(point - diagonal, sites)
            mixed = (both - 2 * value - second[i] - second[j]) / 2
            hessians[:, i, j] = hessians[:, j, i] = mixed / STEP**2
    inside = np.isfinite(hessians.sum(axis=(1, 2)))
    return Derivatives(
        value, np.where(inside, gradient, 0), np.where(inside[:, None, None], hessians, 0)
    )

"""Expectation propagation (Minka, 2001), for rows whose law is not normal.

Each such row is replaced by a pseudo-observation: a normal measurement of its latent value, with
noise of its own. Given all other rows, that value is normal; this is its cavity. The row's
pseudo-observation is the one that gives the value the same mean and variance as the row itself
would. Once all agree, their likelihood has the gradient of the true one, and any solver can take
them as it takes rows with a known error.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.families.quadrature import Tilted

MOST_SWEEPS = 40
DAMPING = 0.9
"""All rows are updated at once, so neighbours would otherwise overshoot together."""
MEMORY = 5
"""The sweeps from which the next pseudo-observations are extrapolated."""


class Working(NamedTuple):
    """Pseudo-observations, in the terms of a generalised linear model. Both are [N]."""

    response: Array
    weight: Array
    """The reciprocal of the variance."""

    @property
    def natural(self) -> Array:
        """[2, N]: the form in which they can be averaged."""
        return np.array([self.weight * self.response, self.weight])


class Cavity(NamedTuple):
    """[N] each: the law of a latent value without its own row, on the standard scale."""

    mean: Array
    variance: Array


@dataclass(frozen=True)
class Sweep:
    """The field given some pseudo-observations, and what each row would make of it instead."""

    working: Working
    cavity: Cavity
    pull: Array
    """How far each pseudo-observation moves its latent value, over the cavity's variance."""
    given_its_row: Tilted
    """A row whose mean is NaN keeps its pseudo-observation."""
    least_weight: float

    @property
    def variance(self) -> Array:
        """Of each latent value, given all the pseudo-observations."""
        return self.cavity.variance / (1 + self.working.weight * self.cavity.variance)

    def log_factors(self) -> Array:
        """[N]: what turns each pseudo-observation's density, scaled to be one at the field's mean,
        into its row's kernel, on average over its cavity."""
        variance = self.cavity.variance
        of_pseudo = -(variance * self.pull**2 + np.log1p(self.working.weight * variance)) / 2
        return self.given_its_row.log_mass - of_pseudo

    def change(self) -> Array:
        """[2, N]: in the natural form of each pseudo-observation, for it to match its row."""
        cavity, tilted = self.cavity, self.given_its_row
        weight = (1 / tilted.variance - 1 / cavity.variance).clip(self.least_weight)
        weighted = weight * tilted.mean + (tilted.mean - cavity.mean) / cavity.variance
        return np.where(np.isfinite(weighted), [weighted, weight] - self.working.natural, 0)

    def mismatch(self, change: Array) -> Array:
        """[2 N]: what a `change` does to each latent value's mean, in its sd, and to its log sd."""
        mean, variance = self.cavity.mean + self.cavity.variance * self.pull, self.variance
        return np.r_[(change[0] - mean * change[1]) * np.sqrt(variance), change[1] * variance / 2]


AnySweep = TypeVar("AnySweep", bound=Sweep)


def propagated(
    sweep_at: Callable[[Working], AnySweep | None], start: Working, settled: float
) -> AnySweep | None:
    """The first sweep whose root mean square `mismatch` is below `settled`.

    Where `sweep_at` fails, and gives None, the result is the sweep before.
    """
    sweep = sweep_at(start)
    past: deque[tuple[Array, Array]] = deque(maxlen=MEMORY)
    for _ in range(MOST_SWEEPS):
        if sweep is None or np.mean(sweep.mismatch(change := sweep.change()) ** 2) < settled**2:
            break
        past.append((sweep.working.natural + DAMPING * change, change))
        if (following := sweep_at(_extrapolated(sweep, past))) is None:
            break
        sweep = following
    return sweep


def _extrapolated(sweep: Sweep, past: deque[tuple[Array, Array]]) -> Working:
    """Anderson's mixing: the blend of the `past` updates whose changes most nearly cancel.

    A row to which that would leave less than half its weight takes the latest update alone.
    """
    updates = np.array([update for update, _ in past])
    misses = np.array([sweep.mismatch(change) for _, change in past])
    shares = np.linalg.lstsq((misses[-1] - misses[:-1]).T, misses[-1], rcond=1e-6)[0]
    blend = updates[-1] - np.tensordot(shares, updates[-1] - updates[:-1], 1)
    weighted, weight = np.where(blend[1] > updates[-1, 1] / 2, blend, updates[-1])
    return Working(weighted / weight, weight)

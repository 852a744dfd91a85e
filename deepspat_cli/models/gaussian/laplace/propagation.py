"""Stand-ins by expectation propagation (Minka, 2001).

Those of the mode centre the field on its most probable value. Where counts are low that is above
its mean, so totals come out too large, and for 0/1 data it is too near zero. Here each row gets
the stand-in that gives its latent value the right mean and variance, given all the other rows.
"""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.families.quadrature import Tilted
from deepspat_cli.models.gaussian.laplace.prior import Pair, Precision, Prior
from deepspat_cli.models.gaussian.laplace.sample import LEAST_WEIGHT, Sample, Working
from deepspat_cli.models.gaussian.laplace.tilting import Cavity, tilted

MOST_SWEEPS = 40
DAMPING = 0.9
"""All rows are updated at once, so neighbours would otherwise overshoot together."""
MEMORY = 5
"""The sweeps from which the next stand-ins are extrapolated."""
SETTLED = 2e-4
"""The root mean square `Sweep.mismatch`."""
FARTHEST = 6.0
"""A row that moves its latent value by more sds than this is beyond the quadrature."""
TOLERANCE = 1e-5
FINER = 0.03
"""A sweep's solution is this much closer than the mismatch that is sought."""
LEAST_SHARE = 1e-12
"""Of a latent value's precision that the other rows give. Below, it is lost in rounding."""


class Sweep(NamedTuple):
    """The field given some stand-ins, and what each row would make of it in place of its own."""

    working: Working
    precision: Precision
    field: Pair
    variance: Array
    cavity: Cavity
    given_its_row: Tilted

    @classmethod
    def of(
        cls,
        prior: Prior,
        sample: Sample,
        trend: Array,
        working: Working,
        tolerance: float = TOLERANCE,
    ) -> Sweep | None:
        """None if the factorisation fails."""
        precision = prior(working.weight)
        field = precision.solve(working.weight * (working.response - trend), tolerance)
        if not (np.isfinite(field).all() and ((variance := precision.variances()) > 0).all()):
            return None
        of_others = variance / (1 - working.weight * variance).clip(LEAST_SHARE)
        cavity = Cavity(trend + field[0] - of_others * field[1], of_others)
        return cls(working, precision, field, variance, cavity, tilted(sample, cavity))

    def log_factors(self) -> Array:
        """[N]: what turns each stand-in, scaled to be one at the field's mean, into its row's
        kernel, on average over its cavity."""
        variance, pull = self.cavity.variance, self.field[1]
        of_stand_in = -(variance * pull**2 + np.log1p(self.working.weight * variance)) / 2
        return self.given_its_row.log_mass - of_stand_in

    def change(self) -> Array:
        """[2, N]: in the natural form of each stand-in, for it to match its row."""
        (by_others, of_others), (_, mean, variance) = self.cavity, self.given_its_row
        weight = (1 / variance - 1 / of_others).clip(LEAST_WEIGHT)
        weighted = weight * mean + (mean - by_others) / of_others
        usable = np.isfinite(weighted) & (np.abs(mean - by_others) < FARTHEST * np.sqrt(of_others))
        return np.where(usable, [weighted, weight] - _natural(self.working), 0)

    def mismatch(self, change: Array) -> Array:
        """[2 N]: what a `change` does to each latent value's mean, in its sd, and to its log sd."""
        mean = self.cavity.mean + self.cavity.variance * self.field[1]
        in_mean = (change[0] - mean * change[1]) * np.sqrt(self.variance)
        return np.r_[in_mean, change[1] * self.variance / 2]


def propagated(
    prior: Prior, sample: Sample, trend: Array, start: Working, settled: float = SETTLED
) -> Sweep | None:
    """The last sweep that could be factorised, which is None if not even `start` can."""
    sweep = Sweep.of(prior, sample, trend, start, FINER * settled)
    past: deque[tuple[Array, Array]] = deque(maxlen=MEMORY)
    for _ in range(MOST_SWEEPS):
        if sweep is None or np.mean(sweep.mismatch(change := sweep.change()) ** 2) < settled**2:
            break
        past.append((_natural(sweep.working) + DAMPING * change, change))
        following = Sweep.of(prior, sample, trend, _extrapolated(sweep, past), FINER * settled)
        if following is None:
            break
        sweep = following
    return sweep


def trend_information(precision: Precision, design: Array) -> Array:
    """[Q, Q]: X' (K + W^-1)^-1 X, for the stand-ins whose weights are W."""
    pulls = [precision.solve(precision.weight * column, TOLERANCE)[1] for column in design.T]
    information = np.array(pulls) @ design
    return (information + information.T) / 2


def _natural(working: Working) -> Array:
    """[2, N]: the form in which stand-ins can be averaged."""
    return np.array([working.weight * working.response, working.weight])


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

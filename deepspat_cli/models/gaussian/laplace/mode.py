"""The most probable latent field given the rows, by Newton's method."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.inference.propagation import Working
from deepspat_cli.models.gaussian.laplace.prior import Pair, Prior
from deepspat_cli.models.gaussian.laplace.sample import LEAST_WEIGHT, Expansion, Sample

MOST_STEPS = 100
HALVINGS = 30
SETTLED = 1e-8
"""Twice the gain that the last step may promise. The step after would gain next to nothing."""
TRUSTED = 1e-4
"""A step that promises less is taken without asking whether it gains, which rounding hides."""
STEP_TOLERANCE = 1e-2
"""A step need not be exact, as the next one mends it."""
STALE = 1.0
"""The root mean square change in the log weights, at which they are factorised again."""


class Mode(NamedTuple):
    field: Pair
    latent: Array
    """[N]: the field and the trend."""
    local: Expansion

    @classmethod
    def at(cls, field: Pair, trend: Array, sample: Sample) -> Mode:
        return cls(field, trend + field[0], sample.expansion(trend + field[0]))

    @property
    def loss(self) -> float:
        """Minus the log of the joint density, less what does not depend on the field."""
        return float(self.field[0] @ self.field[1] / 2 - self.local.log_kernel.sum())


def at_the_mode(prior: Prior, sample: Sample, trend: Array) -> Working | None:
    """Laplace's pseudo-observations, which have the rows' score and weight there."""
    if (mode := find_mode(prior, sample, trend)) is None:
        return None
    weight = mode.local.weight.clip(LEAST_WEIGHT)
    return Working(mode.latent + mode.local.score / weight, weight)


def find_mode(prior: Prior, sample: Sample, trend: Array) -> Mode | None:
    """From the field that the sample's `start` gives. None if there is none to be found."""
    start = sample.start()
    precision = prior(start.weight)
    first = precision.solve(start.weight * (start.response - trend), STEP_TOLERANCE)
    mode = Mode.at(np.zeros_like(first), trend, sample)
    mode = _downhill(mode, first, trend, sample) or mode
    for _ in range(MOST_STEPS):
        local = mode.local
        if not np.isfinite(mode.loss + first.sum()):
            return None
        if np.mean(np.log(local.weight / precision.weight) ** 2) > STALE**2:
            precision = prior(local.weight)
        residual = local.score - mode.field[1]
        step = precision.solve(residual, STEP_TOLERANCE, local.curvature)
        if (promise := residual @ step[0]) < TRUSTED:
            mode = Mode.at(mode.field + step, trend, sample)
        elif lower := _downhill(mode, step, trend, sample):
            mode = lower
        else:
            return None
        if promise < SETTLED:
            return mode
    return None


def _downhill(mode: Mode, step: Pair, trend: Array, sample: Sample) -> Mode | None:
    for halvings in range(HALVINGS if np.isfinite(step).all() else 0):
        reached = Mode.at(mode.field + step / 2**halvings, trend, sample)
        if reached.loss < mode.loss:
            return reached
    return None

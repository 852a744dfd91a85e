"""Times that are nearly evenly spaced, such as the first days of months, taken as exactly so.

Windows of a network then have the same steps, and share their factors.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array

NEAR = 0.1
"""In steps. The first of March lies two days off an even spacing of the months."""


class EvenSteps(NamedTuple):
    origin: float
    step: float

    @classmethod
    def of(cls, times: Array) -> EvenSteps | None:
        """None unless all `times` lie near such steps."""
        times = np.unique(times)
        if len(times) < 3:
            return None
        gaps = np.diff(times)
        usual = np.mean(gaps[np.abs(gaps / np.quantile(gaps, 0.5, method="lower") - 1) < 2 * NEAR])
        counts = np.r_[0, np.cumsum(np.round(gaps / usual).clip(1))]
        step, origin = np.polyfit(counts, times, 1)
        is_near = np.abs(times - origin - step * counts).max() < NEAR * step
        return cls(float(origin), float(step)) if is_near else None

    def snapped(self, times: Array) -> Array:
        """Times that lie between the steps stay as they are."""
        nearest = self.origin + self.step * np.round((times - self.origin) / self.step)
        return np.where(np.abs(times - nearest) < 1.5 * NEAR * self.step, nearest, times)

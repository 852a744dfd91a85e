"""A scale for each time, by which the field, the local errors and the noise are multiplied.

Calm days and wild ones alternate, and the stations show which a day was. The intervals at a place
without a station are then narrow on the one and wide on the other.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array

NEAR = 0.15
"""In steps. A time so near an observed one, as after rounding, is taken for that."""


class TimeScales(NamedTuple):
    times: Array  # [T], increasing
    scales: Array  # [T]

    def at(self, times: Array) -> Array:
        """[N]. A time that was not observed has the root mean square of the scales."""
        if not len(self.times):
            return np.ones(len(times))
        place = np.searchsorted((self.times[:-1] + self.times[1:]) / 2, times)
        step = np.median(np.diff(self.times)) if len(self.times) > 1 else 0.0
        is_observed = np.abs(self.times[place] - times) <= NEAR * step
        usual = np.sqrt(np.mean(self.scales**2))
        return np.where(is_observed, self.scales[place], usual)


EVEN = TimeScales(np.empty(0), np.empty(0))

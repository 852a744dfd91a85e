"""A scale for each time, by which the field, the local errors and the noise are multiplied.

Calm days and wild ones alternate, and the stations show which a day was. The intervals at a place
without a station are then narrow on the one and wide on the other.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array


class TimeScales(NamedTuple):
    times: Array  # [T], increasing
    scales: Array  # [T]

    def at(self, times: Array) -> Array:
        """[N]. A time that was not observed has the root mean square of the scales."""
        if not len(self.times):
            return np.ones(len(times))
        place = np.searchsorted(self.times, times).clip(max=len(self.times) - 1)
        usual = np.sqrt(np.mean(self.scales**2))
        return np.where(self.times[place] == times, self.scales[place], usual)


EVEN = TimeScales(np.empty(0), np.empty(0))

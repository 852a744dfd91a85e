"""Between an r-Pareto process and the standardised data that it was fitted to.

The process is a limit, and describes a site only where that is extreme. Elsewhere in an event it
falls far below one, which no unit Pareto value does. So its values are matched, quantile for
quantile, to those that the sites had during events. Above the last quantile they are scaled.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array

LEVELS = np.arange(1, 100) / 100


class EventScale(NamedTuple):
    """Matching quantiles, as logarithms."""

    process: Array
    data: Array

    @classmethod
    def matching(cls, simulated: Array, observed: Array) -> EventScale:
        return cls(np.log(np.quantile(simulated, LEVELS)), np.log(np.nanquantile(observed, LEVELS)))

    def to_data(self, values: Array) -> Array:
        return _mapped(values, self.process, self.data)

    def to_process(self, values: Array) -> Array:
        return _mapped(values, self.data, self.process)


def _mapped(values: Array, source: Array, target: Array) -> Array:
    logs = np.log(values)
    return np.exp(np.interp(logs, source, target) + (logs - source[-1]).clip(min=0))

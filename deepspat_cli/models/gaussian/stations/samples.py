"""The part of a large network to which its parameters are fitted."""

from __future__ import annotations

import numpy as np

from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.solvers.network.table import cells_of

LEAST_TIMES, RUN = 120, 21
"""Of a sample, and of each of its runs of times, which is then two whole windows."""


def runs(
    observations: Observations, rows: int, seed: int, stations: float = np.inf
) -> Observations:
    """Runs of times that give about so many `rows`, at up to so many random `stations`."""
    rng = np.random.default_rng(seed)
    cells = cells_of(observations)
    kept = rng.permutation(len(cells.stations))[cells.station] < stations
    times = max(LEAST_TIMES, rows * len(cells.times) / kept.sum())
    if times < 0.8 * len(cells.times):
        # One run at random within each of as many equal stretches, so that all seasons are seen.
        ends = np.linspace(0, len(cells.times), round(times / RUN) + 1).astype(int)
        starts = rng.integers(ends[:-1], np.maximum(ends[1:] - RUN, ends[:-1]) + 1)
        kept &= np.isin(cells.time, starts[:, None] + np.arange(RUN))
    return observations if kept.all() else observations.take(kept).with_a_full_trend()

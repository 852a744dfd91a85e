"""The scale of each time, from the likelihood of the anomalies and a normal prior on its log."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.models.gaussian.solvers.network.record import Record, pull_back
from deepspat_cli.models.gaussian.solvers.network.structure import Structure
from deepspat_cli.models.gaussian.solvers.network.table import StationTable
from deepspat_cli.models.gaussian.stations import anomalies
from deepspat_cli.models.gaussian.time_scales import EVEN, TimeScales

STEPS = 6
MOST_CHANGE = 0.5
"""Of a log scale in one step."""
LEAST_GAIN = 5.0
"""In log evidence, for the times to get scales of their own."""
MOST_SHIFT = 0.15
"""Of the level, in sds of the anomalies. So much adds 1% to the error of a forecast."""
SPREADS = np.geomspace(0.02, 0.5, 30)
"""That the prior of the log scales can have."""


def with_harmless_scales(
    features: FeatureMap, raw: Array, observations: Observations
) -> Observations:
    """As `with_scales`, unless those move the level of what stays.

    In skewed data the calm times are the low ones. Scales then give them the most weight, so the
    level sinks, and every time without data would be predicted too low.
    """
    scaled, even = with_scales(features, raw, observations), replace(observations, time_scales=EVEN)
    if not len(scaled.time_scales.times):
        return scaled
    moved, plain = (anomalies.of(features, raw, rows).columns[:, 0] for rows in (scaled, even))
    return scaled if abs(np.mean(moved - plain)) < MOST_SHIFT * plain.std() else even


def with_scales(features: FeatureMap, raw: Array, observations: Observations) -> Observations:
    """The `observations` with the scales that suit the model at `raw`."""
    rows = anomalies.of(features, raw, observations)
    field = features.at(anomalies.without_what_stays(features, raw), rows)
    return replace(observations, time_scales=_fitted(rows, field))


def _fitted(rows: Observations, field: Field) -> TimeScales:
    """field: that of the anomalies `rows`, without what stays. Its scales are the first guess.

    Each step is Newton's for all times at once. The prior's spread is the one under which the
    steps that each time would take alone are most likely.
    """
    table = StationTable.of(rows, field)
    record = Record(table, rows.columns[:, :1])
    structure = Structure(table, field)
    no_maps = structure.staying.none()  # one whose size the spec holds cannot be switched off
    counts = (table.further_variance < 1).sum(axis=1)
    logs, curvature = np.log(structure.passing.scale), 2.0 * counts.clip(1)
    last: tuple[Array, Array] | None = None
    for _ in range(STEPS):
        passing = structure.passing._replace(scale=np.exp(logs))
        gradient = pull_back(record.terms(passing, no_maps), passing, np.ones((1, 1)))
        slope = gradient.scale * passing.scale / 2
        if last is not None:  # memory in time makes the loss steeper than the counts say
            move, change = logs - last[0], slope - last[1]
            curvature *= np.clip(move @ change / (move @ (curvature * move) + 1e-12), 0.7, 3.0)
        spread = _best_spread(logs - slope / curvature, 1 / curvature)
        if spread is None:
            return EVEN
        last, step = (logs, slope), (slope + logs / spread**2) / (curvature + spread**-2)
        logs = logs - step.clip(-MOST_CHANGE, MOST_CHANGE)
    return TimeScales(table.times, np.exp(logs))


def _best_spread(estimates: Array, variances: Array) -> float | None:
    """None if the `estimates` scatter no more than their `variances` explain."""
    totals = np.r_[0, SPREADS][:, None] ** 2 + variances
    evidence = -np.sum((estimates - estimates.mean()) ** 2 / totals + np.log(totals), axis=1) / 2
    gains = evidence[1:] - evidence[0]
    return float(SPREADS[gains.argmax()]) if gains.max() > LEAST_GAIN else None

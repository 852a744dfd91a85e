"""The best stationary model, from which the warp starts and against which it is measured."""

from __future__ import annotations

import math

from deepspat_cli.covariance.kernel import Correlation
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.selection.alignment import aligning_weights
from deepspat_cli.models.gaussian.selection.pilot import Fit, Pilot


def fit_stationary(pilot: Pilot, full: FeatureMap) -> Fit:
    """Without the weights of `full`, except any that shift one response onto another."""
    shifts = aligning_weights(full.process, pilot.observations)
    plain = full.keeping(shifts)
    return pilot.stationary(plain, plain.parameters.pack(shifts))


def with_best_scales(pilot: Pilot, one_scale: Fit) -> Fit:
    """The fit with a second scale if that passes Schwarz's criterion, or else `one_scale`."""
    process = one_scale.features.process.with_correlation(Correlation.TWO_SCALES)
    nested = one_scale.features.of(process)
    raw = one_scale.as_start_for(nested)
    # The two ranges then start on each side of the single one.
    start = nested.parameters.scaled(raw, "range", by=1 / math.e)
    return preferred(
        pilot, one_scale, pilot.fit_reported("two scales", pilot.near(nested, raw), start)
    )


def preferred(pilot: Pilot, simple: Fit, richer: Fit) -> Fit:
    """By Schwarz's criterion: each further parameter must gain half the log of the rows."""
    further = richer.features.parameters.size - simple.features.parameters.size
    cost = further * math.log(pilot.observations.size) / 2
    return richer if simple.loss - richer.loss > cost else simple

"""The best stationary model, from which the warp starts and against which it is measured."""

from __future__ import annotations

import math
from collections.abc import Sequence

from deepspat_cli.models.gaussian.inference import censoring, transforms
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.process.parts import SITE_EFFECT, TWO_SCALES
from deepspat_cli.models.gaussian.responses import CurveFamily
from deepspat_cli.models.gaussian.selection.alignment import aligning_weights
from deepspat_cli.models.gaussian.selection.pilot import Fit, Pilot

MOST_ROUNDS = 8
"""In which the covariance alternates with the transform and with the pseudo-observations."""
WELL_DETERMINED = 1000
"""With fewer rows, a few outliers can take the plain fit too far to start from."""
SETTLED = 5e-4
"""The change in the loss, for each row, at which they stop."""


def fit_stationary(
    pilot: Pilot, full: FeatureMap, families: Sequence[CurveFamily] = (), plain: Fit | None = None
) -> tuple[Pilot, Fit]:
    """Without the weights of `full`, except any that shift one response onto another.

    The pilot comes back with the order of the rows that it took.

    families: of the transforms to fit. They start as those that suit independent rows.
    plain: the fit with no transform. Its order of the rows is kept, so that the losses compare.
    """
    observations = censoring.with_first_guesses(pilot.observations)
    penalty = observations.penalty(full.parameters, full.parameters.pack())
    observations = transforms.fitted(observations, families, lambda y: y.T @ y, penalty)
    shifts = aligning_weights(full.process, observations)
    flat = full.keeping(shifts)
    fit = Fit(flat, flat.parameters.pack(shifts), observations, math.inf)
    # Twice at least, because the first neighbours are chosen with no knowledge of the ranges.
    names = ["stationary start", "stationary"]
    if plain and observations.size > WELL_DETERMINED:
        fit, names = fit._replace(raw=plain.as_start_for(flat)), names[1:]
    else:
        fit = pilot.started(fit)
    for name in names:
        if plain is None:
            pilot = pilot.ordered(fit)
        fit = pilot.fit_reported(name, pilot.near(flat, fit.raw, fit.observations), fit.raw)
    if observations.censoring.any() or any(len(family.start) for family in families):
        fit = _alternated(pilot, fit, families)
    return pilot, fit


def with_best_scales(pilot: Pilot, one_scale: Fit) -> Fit:
    """The fit with a second scale if that passes Schwarz's criterion, or else `one_scale`."""
    process = one_scale.features.process.extended([TWO_SCALES])
    nested = one_scale.features.of(process)
    raw = one_scale.as_start_for(nested)
    # The two ranges then start on each side of the single one.
    start = nested.parameters.scaled(raw, "range", by=1 / math.e)
    near = pilot.near(nested, raw, one_scale.observations)
    fit = pilot.fit_reported("two scales", near, start)
    return fit if _passes(fit, one_scale) else one_scale


def with_best_site_effect(pilot: Pilot, without: Fit) -> Fit:
    """The fit with a lasting effect of each site if that passes Schwarz's criterion."""
    richer = without.features.of(without.features.process.extended([SITE_EFFECT]))
    raw = without.as_start_for(richer)
    near = pilot.near(richer, raw, without.observations)
    # The effect changes the neighbours, so it is measured against no effect on the same ones.
    same_neighbours = pilot.neighbourhood(
        without.features, without.raw, near.observations, near.blocks
    )
    baseline = pilot.fit_reported("no site effect", same_neighbours, without.raw)
    fit = pilot.fit_reported("site effect", near, raw)
    return fit if _passes(fit, baseline) else without


def _passes(richer: Fit, simple: Fit) -> bool:
    """By Schwarz's criterion: each further parameter must gain half the log of the rows."""
    further = richer.features.parameters.size - simple.features.parameters.size
    cost = further * math.log(simple.observations.size) / 2
    return simple.loss - richer.loss > cost


def _alternated(pilot: Pilot, fit: Fit, families: Sequence[CurveFamily]) -> Fit:
    for number in range(1, MOST_ROUNDS + 1):
        near = pilot.near(fit.features, fit.raw, fit.observations)
        if families:
            near = pilot.near(fit.features, fit.raw, pilot.transformed(near, families))
        before, fit = fit, pilot.fit_reported(f"stationary {number}", near, fit.raw)
        if abs(before.loss - fit.loss) < SETTLED * fit.observations.size:
            break
    return fit

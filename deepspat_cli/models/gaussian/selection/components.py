"""Which of the parts that `auto` allows the data support.

The parts stand in for each other: without a lasting pattern, local errors get a long memory. So all
are fitted together, and then each in turn is taken out for good unless the fit misses it.
"""

from __future__ import annotations

import math
from collections.abc import Collection

import numpy as np

from deepspat_cli.data.dataset import Array, distinct
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.options import GaussianOptions
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.process.parts import FOREST, SITE_EFFECT, TWO_SCALES, Part
from deepspat_cli.models.gaussian.process.process import Process
from deepspat_cli.models.gaussian.selection.holdouts import is_repeated
from deepspat_cli.models.gaussian.selection.pilot import Fit, Neighbourhood, Pilot
from deepspat_cli.training import evidence

OFF = -25.0
"""The raw size of a part that is switched off."""
WELL_KNOWN = 0.15
"""The standard error of the log of a part's size, below which it is far from zero."""
SORELY_MISSED = 30.0
LEAST_DRAWS = 20
"""In Schwarz's criterion, which is too lenient for fewer."""


def optional(process: Process, model: GaussianOptions, observations: Observations) -> list[str]:
    """The parts that are left to the data, but for a second scale and a forest, tried later."""
    has_stations = is_repeated(observations.take(observations.response == observations.response[0]))
    apart = {TWO_SCALES, FOREST}
    if not (model.components == model.site_effect == "auto"):
        apart.add(SITE_EFFECT)
    return [
        name
        for name, part in process.parts.items()
        if not (part.is_stated or name in apart) and (has_stations or not part.needs_stations)
    ]


def with_best_parts(pilot: Pilot, fit: Fit, tried: list[str]) -> Fit:
    """Without the `tried` parts that fail Schwarz's criterion. The last is tested first.

    A part is switched off by its size alone, so that one graph serves until the end.
    """
    process = fit.features.process
    dropped: list[str] = []
    near = pilot.near(fit.features, fit.raw, fit.observations)
    raw, loss, errors = fit.raw, near.loss(), _standard_errors(near)
    for name in reversed(tried):
        if any(part.needs == name for part in process.without(dropped).present.values()):
            continue
        units = max(draws(process.parts[name], near.observations), LEAST_DRAWS)
        cost = len(process.parameters_of(name)) * math.log(units) / 2
        start = switched_off(fit.features, raw, [name])
        without = near.likelihood.loss(start) + near.observations.loss_offset()
        if not np.isfinite(without):  # no fit without it could start, so it stays
            continue
        if without > loss + cost and _is_beyond_doubt(near, name, (without - loss) / cost, errors):
            continue
        if not without < loss + cost:
            held = [each for part in (name, *dropped) for each in process.parameters_of(part)]
            refit = pilot.fit_reported(f"without {name}", near, start, held)
            start, without = refit.raw, refit.loss
        if without < loss + cost:
            raw, loss, dropped = start, without, [*dropped, name]
    return without_parts(Fit(fit.features, raw, near.observations, loss), dropped)


def _standard_errors(near: Neighbourhood) -> Array:
    """Of the raw parameters, roughly."""
    curvature = near.preconditioner(near.raw)
    if curvature is None:
        return np.full(len(near.raw), np.inf)
    information = curvature(near.raw) if callable(curvature) else curvature
    return np.sqrt(np.diag(evidence.covariance(near.features.parameters, information, {})))


def _is_beyond_doubt(near: Neighbourhood, name: str, missed: float, errors: Array) -> bool:
    """Whether a part is needed so clearly that no fit without it has to be made.

    missed: the rise in the loss when it is switched off and nothing else moves, over its cost.
    """
    process = near.features.process
    if process.parts[name].stays or process.parts[name].term:
        return missed > SORELY_MISSED
    sizes = np.isin(near.features.parameters.names, process.sizes_of(name))
    return bool(errors[sizes].min() < WELL_KNOWN)


def without_parts(fit: Fit, names: Collection[str]) -> Fit:
    """With the values that its other parameters have."""
    features = fit.features.of(fit.features.process.without(names))
    observations = fit.observations.with_mean(features.process.mean)
    return Fit(features, fit.as_start_for(features), observations, fit.loss)


def switched_off(features: FeatureMap, raw: Array, parts: Collection[str]) -> Array:
    sizes = [size for name in parts for size in features.process.sizes_of(name)]
    return np.where(np.isin(features.parameters.names, sizes), OFF, raw)


def draws(part: Part, observations: Observations) -> int:
    """How many independent values of a `part` the `observations` hold."""
    if part.drawn == "for each site":
        return len(distinct(observations.places)[0])
    if part.drawn == "for each time":
        return len(np.unique(observations.level))
    return len(part.term.names) if part.term else observations.size

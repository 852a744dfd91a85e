"""How often at least k places pass their own return level in one replicate.

The levels are the true ones, whatever they are, so the answer rests on the dependence alone. The
errors of the margins reach it through those of the dependence.
"""

from __future__ import annotations

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.dependence import DependenceModel
from deepspat_cli.models.extremes.inference.estimate import DependenceEstimate
from deepspat_cli.models.extremes.margins.margins import RADII
from deepspat_cli.models.extremes.questions.rare import RareEvents, Sampler

MOST_PLACES = 1000
VALUES = 2_000_000
"""Draws times places, within these bounds on the draws."""
LEAST_DRAWS, MOST_DRAWS = 4000, 40_000
DEPTH = 1000.0
"""The draws reach values so many times rarer than the level, which many places need to pass it."""
LEAST_HITS = 5
"""Fewer draws give no estimate."""


def probabilities(
    model: DependenceModel,
    estimate: DependenceEstimate,
    points: Array,
    chance: float,
    rng: np.random.Generator,
) -> Array:
    """[3, S]: for k from 1, the estimate and its limits, where each place alone has this `chance`.

    Where too few draws have so many places, only the limits are known.
    """
    draws = int(np.clip(VALUES // len(points), LEAST_DRAWS, MOST_DRAWS))
    bracket = Sampler(model, chance, chance / DEPTH).bracket(estimate, points, draws, rng)
    (fitted, sampling_error), *ends = (_at_least(events, chance) for events in bracket)
    with np.errstate(divide="ignore", invalid="ignore"):
        shifts = np.log([probability / fitted for probability, _ in ends])
    down, up = shifts.min(axis=0).clip(max=0), shifts.max(axis=0).clip(min=0)
    noise = RADII[1] * sampling_error
    lower, upper = fitted * np.exp([-np.hypot(down, noise), np.hypot(up, noise)])
    is_known = np.isfinite(sampling_error)
    upper = np.minimum.accumulate(np.where(is_known, upper, 1.0))
    fitted, lower = np.where(is_known, fitted, np.nan), np.where(is_known, lower, 0.0)
    return np.array([fitted, lower, upper]).clip(max=1)


def _at_least(events: RareEvents, chance: float) -> tuple[Array, Array]:
    """[S] each: the probability for each k, and the share of it by which the draws may err."""
    places, counts = events.survival.shape[1], np.sum(events.survival <= chance, axis=1)

    def summed(terms: Array | None) -> Array:
        return np.bincount(counts, terms, minlength=places + 1)[:0:-1].cumsum()[::-1]

    # The mean count is known, and to match it takes out much of the noise.
    weights = events.weights * places * chance / (events.weights @ counts)
    with np.errstate(divide="ignore", invalid="ignore"):
        error = np.sqrt(summed(weights**2)) / summed(weights)
    return summed(weights), np.where(summed(None) >= LEAST_HITS, error, np.nan)

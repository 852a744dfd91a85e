"""Years that the network might have had, from a rough Brown-Resnick fit to those that it did.

Much of the error in a return level comes from the rare storm that covers the whole network. A short
record usually has none. Its level is then too low, and the spread of its years hides that.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import squareform
from scipy.special import ndtr

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.dependence import simulation
from deepspat_cli.models.extremes.margins.record import rank_survival

YEARS = 400
LEAST_COMMON = 5
"""A pair with fewer years in common says nothing of its dependence."""
START, LOWEST, HIGHEST = (1.0, 1.0), (-5.0, 0.1), (10.0, 1.9)
"""Of the log semivariogram at one diameter, and of the smoothness."""


def other_years(reduced: Array, distances: Array) -> Array | None:
    """[records, T, S]: Gumbel variates that depend on each other as the `reduced` [T, S] do.

    None if there are too few pairs to tell how that is.
    """
    from scipy.optimize import least_squares  # here, as it is slow to import

    coefficients, lengths = _coefficients(reduced), squareform(distances, checks=False)
    known = np.isfinite(coefficients)
    if known.sum() < len(START):
        return None

    def errors(point: Array) -> Array:
        gamma = np.exp(point[0]) * lengths[known] ** point[1]
        return 2 * ndtr(np.sqrt(gamma / 2)) - coefficients[known]

    log_sill, smoothness = least_squares(errors, START, bounds=(LOWEST, HIGHEST)).x
    gamma, records = np.exp(log_sill) * distances**smoothness, -(-YEARS // len(reduced))
    draws = simulation.max_stable(gamma, records * len(reduced), np.random.default_rng(0))
    return np.log(draws).reshape(records, *reduced.shape)


def _coefficients(values: Array) -> Array:
    """Of each pair, by the F-madogram. That of n ranks is short by a share of 1 / n."""
    ranks, (first, second) = rank_survival(values), np.triu_indices(values.shape[1], 1)
    gaps = np.abs(ranks[:, first] - ranks[:, second])
    common = np.isfinite(gaps).sum(axis=0)
    madogram = np.nansum(gaps, axis=0) / (common - 1).clip(1)
    return np.where(common < LEAST_COMMON, np.nan, (1 + madogram) / (1 - madogram))

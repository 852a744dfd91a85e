"""Standard errors: Hessians, their inverses, and the delta method."""

from collections.abc import Callable

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.training.optimizers import Objective

STEP = 1e-4


def hessian(objective: Objective, raw: Array, entries: Array) -> Array:
    """The Hessian in the masked `entries`, by forward differences of the gradient."""
    if not entries.any():
        return np.empty((0, 0))
    gradient = objective(raw)[1]
    moves = STEP * np.eye(len(raw))[entries]
    rows = np.array([(objective(raw + move)[1] - gradient)[entries] / STEP for move in moves])
    return (rows + rows.T) / 2


def covariance(information: Array) -> Array:
    """The inverse of `information`, with NaN for entries that it leaves undetermined.

    A parameter at the edge of its range, such as a vanishing nugget, has a flat likelihood. It
    gets no standard error, and the others get theirs with it held.
    """
    kept = np.diag(information) > 1e-4
    while kept.any():
        block = np.nan_to_num(information[np.ix_(kept, kept)])
        values, vectors = np.linalg.eigh(block)
        if values[0] > 1e-6:
            break
        kept[np.flatnonzero(kept)[np.abs(vectors[:, 0]).argmax()]] = False
    inverse = np.full(information.shape, np.nan)
    inverse[np.ix_(kept, kept)] = np.linalg.inv(information[np.ix_(kept, kept)])
    return inverse


def delta_method(
    function: Callable[[Array], Array],
    raw: Array,
    entries: Array,
    covariance: Array,
    step: float = STEP,
) -> tuple[Array, Array]:
    """`function` at `raw`, and its standard deviation when the masked `entries` vary."""
    value, known = function(raw), np.isfinite(covariance.diagonal())
    if not (known.any() and value.size):
        return value, np.full(value.shape, np.nan)
    moves = step * np.eye(len(raw))[entries][known]
    slopes = np.stack([(function(raw + move) - value) / step for move in moves], axis=-1)
    variance = np.sum(slopes @ covariance[np.ix_(known, known)] * slopes, axis=-1)
    return value, np.sqrt(variance.clip(0))

"""Second derivatives of an objective, for standard errors."""

import numpy as np

from deepspat_cli.dataset import Array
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

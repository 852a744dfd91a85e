"""Checks of a fit against its own rows, each predicted from the others without a new fit."""

from __future__ import annotations

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian import conditioning
from deepspat_cli.models.gaussian.information import MOST_BLOCKS, information
from deepspat_cli.models.gaussian.likelihood import FeatureMap
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.scores import Z_95

NEIGHBORS = 30
SLACK = 0.02
"""The share of the least squared error that may be given up to keep more of the fit."""
LEAST_TRUST = 0.1


def errors(
    features: FeatureMap,
    raw: Array,
    observations: Observations,
    gram: Array,
    covariance: Array | None = None,
    neighbors: int = NEIGHBORS,
) -> tuple[Array, Array]:
    """The errors of a sample of the rows, and their predicted sd.

    Given the `covariance` of `raw`, each error is freed of its row's pull on the parameters.
    """
    field = features.field(raw, features.process.inputs(observations))
    points = conditioning.points_of(features.process.kernel, field.features)[:-1]
    every = -(-len(points) // MOST_BLOCKS)
    blocks = conditioning.leave_one_out_blocks(points, observations.replicate, neighbors, every)
    entries = np.full(len(raw), covariance is not None)
    found = information(features, raw, observations, blocks, gram, entries)
    return found.errors_if_left_out(
        np.empty((0, 0)) if covariance is None else covariance
    ), found.sd


def trust(stationary: Array, warped: Array) -> tuple[float, float]:
    """How far to go from the stationary model, and the ratio of RMSPE that is then expected.

    The likelihood rewards a narrow interval where the field is calm more than a small error
    where it is rough. So it can prefer a model whose errors, `warped`, are larger on the whole.
    """
    shares = np.linspace(LEAST_TRUST, 1, 10)
    squares = np.mean((stationary + shares[:, None] * (warped - stationary)) ** 2, axis=1)
    last = np.flatnonzero(squares <= (1 + SLACK) * squares.min())[-1]
    return round(float(shares[last]), 1), float(np.sqrt(squares[last] / np.mean(stationary**2)))


def widening(error: Array, sd: Array) -> float:
    """The factor on the variances, if any is needed, with which 95% intervals would cover 95%."""
    reach = np.quantile(np.abs(error) / sd.clip(1e-150), 0.95) / Z_95
    return float(np.clip(reach**2, 1.0, 4.0))

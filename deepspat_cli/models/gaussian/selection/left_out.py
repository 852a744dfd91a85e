"""Checks of a fit against its own rows, each predicted from the others without a new fit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.inference.information import MOST_BLOCKS, information
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.solvers import conditioning
from deepspat_cli.predictive.law import INTERVAL
from deepspat_cli.predictive.normal import LEAST_SD

NEIGHBORS = 30
SLACK = 0.02
"""The share of the least squared error that may be given up to keep more of the fit."""
FACTORS = np.linspace(0.1, 1, 10).round(1)
MOST_CALIBRATION = 4.0
"""A few wild rows must not make every interval more than twice as wide."""


class LeftOut(NamedTuple):
    """For a sample of the rows."""

    error: Array
    sd: Array
    """As predicted."""


def errors(
    features: FeatureMap,
    raw: Array,
    observations: Observations,
    beta: Array,
    covariance: Array | None = None,
    neighbors: int = NEIGHBORS,
) -> LeftOut:
    """Given the `covariance` of `raw`, each error is freed of its row's pull on the parameters."""
    points = features.field(raw, features.process.inputs(observations)).points()
    every = -(-len(points) // MOST_BLOCKS)
    blocks = conditioning.leave_one_out_blocks(points, observations.replicate, neighbors, every)
    entries = np.full(len(raw), covariance is not None)
    found = information(features, raw, observations, blocks, beta, entries)
    if covariance is None:
        return LeftOut(found.error * found.sd, found.sd)
    return LeftOut(found.errors_if_left_out(covariance), found.sd)


def shrinkage_factor(stationary: Array, warped: Array) -> tuple[float, float]:
    """How far to go from the stationary model, and the ratio of RMSPE that is then expected.

    The likelihood rewards a narrow interval where the field is calm more than a small error
    where it is rough. So it can prefer a model whose errors, `warped`, are larger on the whole.
    """
    squares = np.mean((stationary + FACTORS[:, None] * (warped - stationary)) ** 2, axis=1)
    last = np.flatnonzero(squares <= (1 + SLACK) * squares.min())[-1]
    return float(FACTORS[last]), float(np.sqrt(squares[last] / np.mean(stationary**2)))


def calibration(left_out: LeftOut) -> float:
    """The factor on the whole predictive variance, if any, with which 95% intervals cover 95%."""
    lower, upper = INTERVAL
    standardised = np.abs(left_out.error) / left_out.sd.clip(LEAST_SD)
    reach = np.quantile(standardised, upper - lower) / ndtri(upper)
    return float(np.clip(reach**2, 1.0, MOST_CALIBRATION))

"""The transform of each response that has the greatest likelihood, for a given covariance.

With W' W the inverse of that covariance, t the transform and X beta the trend, the loss is
|W (t(y) - X beta)|^2 / 2 - sum log t'(y). The sum is over the values that are not censored. A
censored row's pseudo-observation moves with its limit, which gives its true likelihood's gradient.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from deepspat_cli.backend import Tensor
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.responses import CurveFamily

MOST_STEPS = 100
SCALE_LIMITS = (-5.0, 5.0)
"""Of the log of the free scale, which stands in for a change in the variance and the nugget."""


def fitted(
    observations: Observations,
    families: Sequence[CurveFamily],
    whitening: sparse.csr_array,
    penalty: Tensor,
) -> Observations:
    """`observations` under the best transforms, found for one response after another."""
    for response, family in enumerate(families):
        parameters = family.start
        if len(parameters) and (observations.response == response).any():
            parameters = _best(observations, response, family, whitening, penalty)
        transforms = list(observations.transforms)
        transforms[response] = family.member(parameters).standardising(family.values)
        observations = observations.under(transforms)
    return observations


def _best(
    observations: Observations,
    response: int,
    family: CurveFamily,
    whitening: sparse.csr_array,
    penalty: Tensor,
) -> Array:
    from scipy.optimize import minimize  # here, as only a transform needs it

    chosen = observations.response == response
    order = observations.measured[chosen].argsort()  # a spline is then quicker
    rows = np.flatnonzero(chosen)[order]
    measured, exact = observations.measured[rows], observations.censoring[rows] == 0
    uncensored = measured[exact]
    others = whitening @ (observations.columns[:, 0] - np.where(chosen, observations.values, 0))
    of_rows = whitening[:, rows]
    # A penalty is as a further row for each coefficient, whose value is zero.
    trend = np.linalg.qr(np.vstack([whitening @ observations.design, np.diag(penalty) ** 0.5])).Q

    def loss(point: Array) -> float:
        log_scale, parameters = point[0], point[1:]
        # The data lie within the transform's edges, where it is its curve.
        curve = family.member(parameters).curve
        heights = curve.forward(measured)
        scale = np.exp(log_scale) / heights.std()
        white = others + of_rows @ (scale * (heights - heights.mean()))
        white = np.pad(white, (0, len(penalty)))
        white -= trend @ (trend.T @ white)
        jacobian = np.sum(np.log(scale) + curve.log_derivative(uncensored))
        return (white @ white / 2 - jacobian + family.penalty(parameters)) / len(measured)

    limits = [SCALE_LIMITS, *[family.limits] * len(family.start)]
    options = {"maxiter": MOST_STEPS, "ftol": 1e-7}
    return minimize(loss, np.r_[0, family.start], bounds=limits, options=options).x[1:]

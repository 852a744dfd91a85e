"""The transform of each response that has the greatest likelihood, for a given covariance.

With Pi the precision of the rows about their trend and t the transform, the loss is
t(y)' Pi t(y) / 2 - sum log t'(y). The sum is over the values that are not censored. A censored
row's pseudo-observation moves with its limit, which gives its true likelihood's gradient.

Between some nodes t is taken to be linear. One Gram matrix then gives the loss of every transform.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from deepspat_cli.backend import Tensor
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.responses import CurveFamily

MOST_STEPS = 100
SCALE_LIMITS = (-5.0, 5.0)
"""Of the log of the free scale, which stands in for a change in the variance and the nugget."""
NODE_LEVELS = np.r_[0, ndtr(np.linspace(-3.7, 3.7, 100)), 1]
"""The nodes are these quantiles, which lie closest in the tails, where a curve bends most."""

Gram = Callable[[Array], Array]
"""From columns Y [N, C] to Y' Sigma^-1 Y."""


def fitted(
    observations: Observations, families: Sequence[CurveFamily], gram: Gram, penalty: Tensor
) -> Observations:
    """`observations` under the best transforms, found for one response after another."""
    for response, family in enumerate(families):
        parameters = family.start
        if len(parameters) and (observations.response == response).any():
            parameters = _best(observations, response, family, gram, penalty)
        transforms = list(observations.transforms)
        transforms[response] = family.member(parameters).standardising(family.values)
        observations = observations.under(transforms)
    return observations


def _best(
    observations: Observations, response: int, family: CurveFamily, gram: Gram, penalty: Tensor
) -> Array:
    from scipy.optimize import minimize  # here, as only a transform needs it

    chosen = observations.response == response
    nodes, hats = _interpolation(observations.measured, chosen)
    shares, uncensored = hats.sum(axis=0) / chosen.sum(), (observations.censoring == 0) @ hats
    others = observations.columns[:, 0] - np.where(chosen, observations.values, 0)
    whole, size = gram(np.c_[others, hats.toarray(), observations.design]), 1 + len(nodes)
    of_trend = np.linalg.solve(whole[size:, size:] + np.diag(penalty), whole[size:, :size])
    form = whole[:size, :size] - whole[:size, size:] @ of_trend

    def loss(point: Array) -> float:
        log_scale, parameters = point[0], point[1:]
        # The data lie within the transform's edges, where it is its curve.
        curve = family.member(parameters).curve
        heights = curve.forward(nodes)
        heights = heights - shares @ heights
        scale = np.exp(log_scale) / np.sqrt(shares @ heights**2)
        weights = np.r_[1, scale * heights]
        jacobian = uncensored @ (np.log(scale) + curve.log_derivative(nodes))
        return (weights @ form @ weights / 2 - jacobian + family.penalty(parameters)) / chosen.sum()

    limits = [SCALE_LIMITS, *[family.limits] * len(family.start)]
    options = {"maxiter": MOST_STEPS, "ftol": 1e-7}
    return minimize(loss, np.r_[0, family.start], bounds=limits, options=options).x[1:]


def _interpolation(measured: Array, chosen: Array) -> tuple[Array, sparse.csr_array]:
    """Nodes [J] among the `chosen` values, and the matrix [N, J] that interpolates between them."""
    rows, values = np.flatnonzero(chosen), measured[chosen]
    inner = np.r_[values.min(), values[(values.min() < values) & (values < values.max())]]
    nodes = np.unique(np.r_[np.quantile(inner, NODE_LEVELS, method="nearest"), values.max()])
    place = np.interp(values, nodes, np.arange(len(nodes)))
    below = place.astype(int).clip(max=max(len(nodes) - 2, 0))
    entries = np.r_[rows, rows], np.r_[below, (below + 1).clip(max=len(nodes) - 1)]
    weights = np.r_[below + 1 - place, place - below]
    return nodes, sparse.csr_array((weights, entries), (len(measured), len(nodes)))

"""What the error in the fitted parameters adds to a prediction, to first order.

With S their posterior covariance, the variance gains J S J', where J is the derivative of the
kriging mean. Its log is itself uncertain, by K S K' for that log's derivative K, which raises its
mean by the factor exp(K S K' / 2). Both derivatives are those of kriging from nearest neighbours.

Draws from N(fit, S) would not do: they leave the curved ridge on which the good warps lie.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from deepspat_cli.backend import tf
from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.models.gaussian.inference.information import Conditionals
from deepspat_cli.models.gaussian.inference.posterior import NewRows, Posterior
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.solvers.conditioning import Nearest
from deepspat_cli.predictive.law import Moments
from deepspat_cli.training.parameters import Parameters, Strengths, Values
from deepspat_cli.warp.stack import Rescalings

LEAST_PRECISION = 1.0
"""Of a raw parameter's prior. First order says nothing of a move much beyond one."""
MOST_DIRECTIONS = 32
"""Each costs a pass through the warp. So many random ones give J S J' to within a quarter."""
NEIGHBORS = 30
STEP = 1e-4
"""The share of a direction over which differences are taken."""
MOST_LOG_VARIANCE = 1.0
"""Of K S K'. Beyond, the lognormal's mean is made by a tail that first order does not describe."""


def posterior_root(parameters: Parameters, curvature: Array, strengths: Strengths) -> Array:
    """[size, free]: a matrix L with L L' = S. A penalty group that is off does not vary."""
    precision = parameters.precision(strengths)
    free = np.isfinite(precision)
    posterior = curvature[np.ix_(free, free)] + np.diag(precision[free].clip(LEAST_PRECISION))
    root = np.zeros((parameters.size, free.sum()))
    root[free] = np.linalg.inv(np.linalg.cholesky(posterior)).T
    return root


def directions(root: Array, seed: int) -> Array:
    """[size, r]: `root` if it is narrow, and else a random sketch with the same S on average."""
    rank = root.shape[1]
    if rank <= MOST_DIRECTIONS:
        return root
    axes = np.linalg.qr(np.random.default_rng(seed).standard_normal((rank, MOST_DIRECTIONS))).Q
    return root @ axes * np.sqrt(rank / MOST_DIRECTIONS)


def variance_factor(log_variance: Array) -> Array:
    """For a variance whose log has this variance."""
    return np.exp(log_variance.clip(max=MOST_LOG_VARIANCE) / 2)


class Linearisation:
    """A posterior, and how it changes a small step away along each direction."""

    def __init__(self, posterior: Posterior, directions: Array) -> None:
        self._posterior, self._steps = posterior, STEP * directions.T
        self._nearest = Nearest(posterior.observations, posterior.field)
        self._features = FeatureMap(posterior.process, lambda _: posterior.estimate.parameters)

    def widened(self, kriged: Moments, new: NewRows) -> Moments:
        in_mean, in_log_variance = self._derivatives(new)
        factor = variance_factor(np.sum(in_log_variance**2, axis=-1))
        scaled = kriged.scaled(factor)
        return scaled._replace(covariance=scaled.covariance + in_mean @ in_mean.swapaxes(1, 2))

    def correlation_sd(self, rows: Dataset) -> Array:
        """Of `Posterior.correlations`."""
        value = self._posterior.correlations(self._posterior.at(rows))
        each = map(self._posterior.moved, self._steps)
        changes = (moved.correlations(moved.at(rows)) - value for moved in each)
        return np.sqrt(sum((change / STEP) ** 2 for change in changes))

    def _derivatives(self, new: NewRows) -> tuple[Array, Array]:
        """[n, P, r]: of the kriging mean and of the log variance, along each direction."""
        posterior, size = self._posterior, new.observations.size
        known, beta = posterior.observations, posterior.estimate.trend.beta
        features = tf.concat([posterior.field.features[:-1], new.field.features], 0)
        field = posterior.field._replace(features=features)
        rows = Conditionals.of(field, np.r_[known.residuals(beta), [0] * size], self._blocks(new))
        slopes = [self._known_slopes[:-1], self._slopes(new.observations)]
        in_mean, in_log_variance = rows.along(np.concatenate(slopes)).swapaxes(1, 2)
        shape = (*new.features.shape[:2], len(self._steps))
        return (rows.sd[:, None] * in_mean).reshape(shape), in_log_variance.reshape(shape)

    @cached_property
    def _points(self) -> Sequence[tuple[Array, Values, Rescalings]]:
        """The estimate, and then each step away from it."""
        posterior, estimate, points = self._posterior, self._posterior.estimate, []
        inputs = posterior.process.inputs(posterior.fitted_to or posterior.observations)
        for raw in (estimate.raw, *(estimate.raw + self._steps)):
            values = estimate.parameters.constrain(raw)
            points.append((raw, values, posterior.process.warped(values, inputs)[1]))
        return points

    @cached_property
    def _known_slopes(self) -> Array:
        return self._slopes(self._posterior.observations)

    def _slopes(self, rows: Observations) -> Array:
        """[N + 1, F, r]: of the features of `rows`, along each direction."""
        process, inputs = self._posterior.process, self._posterior.process.inputs(rows)
        base, *moved = (
            self._features.features_of(raw, inputs, process.warped(values, inputs, rescalings)[0])
            for raw, values, rescalings in self._points
        )
        return (np.stack(moved, axis=-1) - base.numpy()[..., None]) / STEP

    def _blocks(self, new: NewRows) -> Array:
        """[n P, m + 1], into the observations followed by the new rows."""
        rows, first = new.observations, self._posterior.observations.size
        near = self._nearest.to_each(new.flat_features(), rows, NEIGHBORS)
        blocks = np.c_[np.where(near < 0, first + rows.size, near), first + np.arange(rows.size)]
        return blocks.astype(np.int32)

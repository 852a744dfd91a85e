"""A criterion as a function of the raw parameters, and the moments of its gradient."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, compiled, constant, tf
from deepspat_cli.covariance.variogram import Semivariogram
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.criteria.criterion import STEP, Criterion, LossGradient
from deepspat_cli.runtime.shards import Workers
from deepspat_cli.training.optimizers import Objective
from deepspat_cli.training.parameters import Parameters, Values
from deepspat_cli.warp.deformation import Deformation
from deepspat_cli.warp.stack import Rescalings

DISPERSION_ITERATIONS = 10
"""The fixed point is only a scale for the loss, so a few digits of it are enough."""
LEAST_DISPERSION = 1e-12
"""Below this the scores vary by rounding alone, and give no scale."""


def variogram_of(
    space: Deformation, values: Values, sites: Array, rescalings: Rescalings | None = None
) -> tuple[Semivariogram, Rescalings]:
    """Without `rescalings`, `sites` [S, D] are the training sites, and they set the rescalings."""
    points, rescalings = space.stacked(values, space.geometry.normalised(sites), 0, rescalings)
    axes = tf.unstack(space.shaped(values, points) / values["range"])
    taken = {"range", "smoothness", *(parameter.name for parameter in space.parameters())}
    others = {name: value for name, value in values.items() if name not in taken}
    return Semivariogram(tuple(axes), values["smoothness"], others), rescalings


class GradientMoments(NamedTuple):
    """Of the loss's gradient, in the raw parameters."""

    sensitivity: Array
    """Its expected derivative."""
    variability: Array
    """Its covariance."""

    def dispersion(self) -> float:
        """Their ratio, over the directions that the data inform more than a unit prior does.

        It is one for a true likelihood, and is taken to be one where the scores do not vary.
        """
        if not self.variability.any():
            return 1.0
        with np.errstate(all="ignore"):
            ratio = np.trace(self.variability) / np.trace(self.sensitivity)
            for _ in range(DISPERSION_ITERATIONS):
                weights = np.linalg.inv(self.sensitivity + ratio * np.eye(len(self.sensitivity)))
                ratio = np.sum(weights * self.variability) / np.sum(weights * self.sensitivity)
        return float(ratio) if ratio > LEAST_DISPERSION else 1.0


@dataclass
class Problem:
    space: Deformation
    parameters: Parameters
    sites: Array
    criterion: Criterion
    workers: Workers | None
    """Those over which a criterion may be spread."""

    def __post_init__(self) -> None:
        space, parameters, sites = self.space, self.parameters, self.sites

        def variogram_at(raw: Tensor) -> Semivariogram:
            variogram, _ = variogram_of(space, parameters.constrain(raw), sites)
            return variogram

        def pull_back(raw: Tensor, in_variogram: Tensor) -> Tensor:
            with tf.GradientTape() as tape:
                tape.watch(raw)
                flat = variogram_at(raw).flat()
            return tape.gradient(flat, raw, in_variogram, unconnected_gradients="zero")

        self.variogram_at, self._pull_back = compiled(variogram_at), compiled(pull_back)

    def with_criterion(self, criterion: Criterion) -> Problem:
        """A copy that shares the compiled warp."""
        other = copy.copy(self)
        other.criterion = criterion
        return other

    def evaluate(self, raw: Tensor) -> LossGradient:
        """The loss and its gradient, by TensorFlow alone when it is traced."""
        loss, in_variogram = self.criterion.evaluate(self.variogram_at(raw))
        return LossGradient(loss, self._pull_back(raw, in_variogram))

    def objective(self, dispersion: float) -> Objective:
        def scaled(raw: Array) -> tuple[float, Array]:
            loss, gradient = self.evaluate(constant(raw))
            return float(loss) / dispersion, gradient.numpy() / dispersion

        return scaled

    def moments(self, raw: Array, entries: Array | slice = slice(None)) -> GradientMoments:
        """In the chosen `entries` of the raw vector."""
        here = self.variogram_at(constant(raw))
        moves = STEP * np.eye(len(raw))[entries]
        moved = [_flat(self.variogram_at(constant(raw + move))) for move in moves]
        jacobian = np.nan_to_num((np.array(moved) - _flat(here)) / STEP)
        scores = np.nan_to_num(self.criterion.scores(here) @ jacobian.T)
        scores -= scores.mean(axis=0)
        variability = scores.T @ scores * len(scores) / max(1, len(scores) - 1)
        return GradientMoments(self.criterion.sensitivity(here, jacobian), variability)


def _flat(variogram: Semivariogram) -> Array:
    """As `Semivariogram.flat`, on the host, where it is quicker."""
    numbers = [variogram.smoothness, *tf.nest.flatten(variogram.others)]
    return np.append(np.column_stack(variogram.axes), numbers)

"""Fit a semivariogram and a warp by any criterion, with the sandwich over replicates.

No criterion is a true likelihood, so each is divided by the factor by which its scores vary more
than its curvature implies (Ribatet, Cooley and Davison, 2012). A shrinkage and a tolerance then
mean what they do for a Gaussian model.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, compiled, constant, tf
from deepspat_cli.covariance.variogram import Semivariogram
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.base import Model
from deepspat_cli.models.extremes.criterion import Criterion
from deepspat_cli.training import curvature, evidence
from deepspat_cli.training.optimizers import Objective
from deepspat_cli.training.parameters import Interval, Parameter, Parameters, Values
from deepspat_cli.training.trainer import Optimum, Trainer
from deepspat_cli.warp.deformation import Deformation
from deepspat_cli.warp.options import Shrinkage
from deepspat_cli.warp.stack import Frames

RANGE = Interval(0.0, 1e6)
SMOOTHNESS = Interval(0.0, 2.0)
PATH = (16.0, 8.0, 4.0, 2.0, 1.0, 0.5)
"""The strengths that `auto` tries, each starting from the one before."""
CAUTION = 2.0
"""By how many of its standard deviations a warp's gain is discounted."""
PILOT_STEPS = 20
LOOSENESS = 10.0
STEP = 1e-6


class Estimate(NamedTuple):
    space: Deformation
    parameters: Parameters
    raw: Array
    covariance: Array
    """Of the raw entries that are reported."""
    details: dict[str, Any]


def parameters_of(model: Model, space: Deformation) -> Parameters:
    own = [Parameter("range", 0.3, RANGE, space.length), Parameter("smoothness", 1.0, SMOOTHNESS)]
    return model.configured(Parameters(own + space.parameters()))


def variogram_of(
    space: Deformation, values: Values, sites: Array, frames: Frames | None = None
) -> tuple[Semivariogram, Frames]:
    """Without `frames`, `sites` [S, D] are the training sites, and they set the frames."""
    points, frames = space.stacked(values, space.boxed(sites), 0, frames)
    points = tf.transpose(space.shaped(values, points)) / values["range"]
    return Semivariogram(points, values["smoothness"]), frames


class Moments(NamedTuple):
    """Of the loss's gradient, in the raw parameters."""

    sensitivity: Array
    """Its expected derivative."""
    variability: Array
    """Its covariance."""

    def dispersion(self) -> float:
        """Their ratio, over the directions that the data inform more than a unit prior does."""
        ratio = np.trace(self.variability) / np.trace(self.sensitivity)
        for _ in range(10):
            weights = np.linalg.inv(self.sensitivity + ratio * np.eye(len(self.sensitivity)))
            ratio = np.sum(weights * self.variability) / np.sum(weights * self.sensitivity)
        return float(ratio)


class Problem:
    """A criterion as a function of the raw vector."""

    def __init__(self, model: Model, space: Deformation, sites: Array, criterion: Criterion):
        self.space, self.parameters, self.criterion = space, parameters_of(model, space), criterion

        def forward(raw: Tensor) -> Semivariogram:
            return variogram_of(space, self.parameters.constrain(raw), sites)[0]

        def backward(raw: Tensor, slope: Tensor) -> Tensor:
            with tf.GradientTape() as tape:
                tape.watch(raw)
                flat = forward(raw).flat()
            return tape.gradient(flat, raw, slope, unconnected_gradients="zero")

        self._forward, self._backward = compiled(forward), compiled(backward)

    def by(self, criterion: Criterion) -> Problem:
        other = copy.copy(self)
        other.criterion = criterion
        return other

    def evaluate(self, raw: Tensor) -> tuple[Tensor, Tensor]:
        """The loss and its gradient, by TensorFlow alone when it is traced."""
        loss, slope = self.criterion.evaluate(self._forward(raw))
        return loss, self._backward(raw, slope)

    def objective(self, dispersion: float) -> Objective:
        def scaled(raw: Array) -> tuple[float, Array]:
            loss, gradient = self.evaluate(constant(raw))
            return float(loss) / dispersion, gradient.numpy() / dispersion

        return scaled

    def moments(self, raw: Array, entries: Array | slice = slice(None)) -> Moments:
        variogram = self._forward(constant(raw))
        moved = [self._forward(constant(raw + move)) for move in STEP * np.eye(len(raw))[entries]]
        residuals = self.criterion.residuals(variogram)
        slopes = (np.array([*map(residuals, moved)]) - residuals(variogram)) / STEP
        jacobian = (np.array([other.flat() for other in moved]) - variogram.flat().numpy()) / STEP
        scores = np.nan_to_num(self.criterion.scores(variogram) @ jacobian.T)
        scores -= scores.mean(axis=0)
        slopes = np.nan_to_num(slopes)
        return Moments(slopes @ slopes.T, scores.T @ scores * len(scores) / max(1, len(scores) - 1))


class Stage(NamedTuple):
    """A point on the way to the fit, and what is known of the loss there."""

    problem: Problem
    raw: Array
    strengths: dict[str, float]
    moments: Moments | None = None
    """None where there is nothing to fit."""
    dispersion: float = 1.0

    @classmethod
    def at(cls, problem: Problem, raw: Array) -> Stage:
        if not raw.size:
            return cls(problem, raw, {})
        moments = problem.moments(raw)
        with np.errstate(all="ignore"):
            dispersion = moments.dispersion() if moments.variability.any() else 1.0
        return cls(problem, raw, {}, moments, dispersion if dispersion > 1e-12 else 1.0)

    def shrunk(self, strength: float) -> Stage:
        parameters = self.problem.parameters
        pools = parameters.pools[parameters.groups == "warp"].tolist()
        return self._replace(strengths=dict.fromkeys(pools, strength))

    def minimize(self, name: str, trainer: Trainer, pilot: bool) -> Optimum:
        return trainer.minimize(
            name,
            self.problem.objective(self.dispersion),
            self.problem.parameters,
            self.raw,
            strengths=self.strengths,
            curvature=self.moments and self.moments.sensitivity / self.dispersion,
            search=pilot,
            max_steps=PILOT_STEPS if pilot else None,
            looseness=LOOSENESS if pilot else 1.0,
        )

    def advanced(self, name: str, trainer: Trainer) -> tuple[Stage, float]:
        """The stage after a short fit, and its loss, not divided by the dispersion."""
        fit = self.minimize(name, trainer, pilot=True)
        moments = self.moments and self.problem.moments(fit.raw)
        return self._replace(raw=fit.raw, moments=moments), fit.loss * self.dispersion

    def optimism(self) -> Array:
        """By how much the loss would be higher if each replicate were left out of its own fit,
        and the variance of that amount over data sets."""
        if self.moments is None:
            return np.zeros(2)
        curvature = self.moments.sensitivity / self.dispersion
        weights = evidence.covariance(self.problem.parameters, curvature, self.strengths)
        product = weights @ self.moments.variability / self.dispersion
        return np.array([np.trace(product), 2 * np.sum(product * product.T)])


def estimate(
    model: Model,
    space: Deformation,
    sites: Array,
    criterion: Criterion,
    shrinkage: Shrinkage,
    trainer: Trainer,
    guide: Callable[[], Criterion] | None = None,
) -> Estimate:
    """A `guide` is a criterion to start the warp from, where its shrinkage is given."""
    problem = Problem(model, space.keeping(()), sites, criterion)
    stage, loss = Stage.at(problem, problem.parameters.pack()).advanced("stationary", trainer)
    details: dict[str, Any] = {}
    if space.links:
        full = Problem(model, space, sites, criterion)
        raw = full.parameters.pack(problem.parameters.unpack(stage.raw))
        if shrinkage == "auto" and trainer.options.max_steps:
            stage, details["selection"] = _search(stage, loss, Stage.at(full, raw), trainer)
        else:
            strength = 0.0 if isinstance(shrinkage, str) else shrinkage
            if guide:
                guided = Stage.at(full.by(guide()), raw).shrunk(strength)
                raw = guided.minimize("least squares", trainer, pilot=False).raw
            stage, _ = Stage.at(full, raw).shrunk(strength).advanced("pilot", trainer)
    fit = stage.minimize("fit", trainer, pilot=False)
    problem = stage.problem
    details |= {
        "objective": fit.loss * stage.dispersion,
        "penalty": fit.penalty * stage.dispersion,
        "dispersion": stage.dispersion,
        "converged": fit.converged,
        "weights": [link.name for link in problem.space.links],
    }
    return Estimate(problem.space, problem.parameters, fit.raw, _sandwich(stage, fit.raw), details)


def _search(
    stationary: Stage, stationary_loss: float, stage: Stage, trainer: Trainer
) -> tuple[Stage, dict[str, Any]]:
    """Loosen the warp while the leave-one-replicate-out loss (Varin and Vidoni, 2005) falls by
    more than chance would make it."""
    best, least = stationary, 0.0
    selection: dict[str, Any] = {"shrinkage of the warp": "not used"}
    for strength in PATH:
        stage, loss = stage.shrunk(strength).advanced(f"shrinkage {strength:g}", trainer)
        optimism, variance = stage.optimism() - stationary.optimism()
        change = loss + optimism - stationary_loss
        if (bound := change + CAUTION * math.sqrt(max(variance, 0))) < least:
            best, least = stage, bound
            selection = {"shrinkage of the warp": strength, "held_out_loss_gain": -change}
        elif strength < PATH[0] and (least < 0 or change > 0):
            break
    return best, selection


def _sandwich(stage: Stage, raw: Array) -> Array:
    """The covariance of the reported parameters, with the warp held."""
    problem, reported = stage.problem, stage.problem.parameters.reported
    if not (problem.criterion.replicated and reported.any()):
        return np.full((reported.sum(), reported.sum()), np.nan)
    hessian = curvature.hessian(problem.objective(stage.dispersion), raw, reported)
    bread = curvature.covariance(hessian) / stage.dispersion
    known = np.nan_to_num(bread)
    covariance = known @ problem.moments(raw, reported).variability @ known
    return np.where(np.isnan(bread), np.nan, covariance)

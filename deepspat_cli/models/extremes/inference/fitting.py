"""Fit a semivariogram and a warp by any criterion.

No criterion is a true likelihood, so each is divided by its dispersion: the factor by which its
scores vary more than its curvature implies (Ribatet, Cooley and Davison, 2012). A shrinkage and a
tolerance then mean what they do for a Gaussian model.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from deepspat_cli.backend import constant
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.criteria.criterion import Criterion, spread
from deepspat_cli.models.extremes.inference.problem import GradientMoments, Problem
from deepspat_cli.training import evidence
from deepspat_cli.training.curvature import hessian
from deepspat_cli.training.trainer import Optimum, Trainer
from deepspat_cli.warp.options import Shrinkage

PILOT_STEPS = 20
"""A pilot only has to come near enough for losses to be compared, and curvature measured."""
PILOT_LOOSENESS = 10.0
"""The factor on a pilot's tolerance, for the same reason."""
PATH = (16.0, 8.0, 4.0, 2.0, 1.0, 0.5)
"""The strengths that are tried, from nearly no warp to nearly free, each starting from the last."""
CAUTION = 2.0
"""By how many of its standard deviations a warp's gain is discounted."""


@dataclass(frozen=True)
class FitStage:
    """A point on the way to a fit, and the steps from it."""

    problem: Problem
    raw: Array
    moments: GradientMoments | None = None
    """None where there is nothing to fit."""
    dispersion: float = 1.0
    strengths: dict[str, float] = field(default_factory=dict)
    loss: float = np.nan
    """That a pilot reached: without the prior, and not divided by the dispersion."""

    @classmethod
    def at(cls, problem: Problem, raw: Array) -> FitStage:
        if not raw.size:
            return cls(problem, raw)
        moments = problem.moments(raw)
        return cls(problem, raw, moments, moments.dispersion())

    def shrunk(self, strength: float) -> FitStage:
        """With a prior of this strength on every layer of the warp."""
        parameters = self.problem.parameters
        groups = parameters.penalty_groups[parameters.groups == "warp"].tolist()
        return replace(self, strengths=dict.fromkeys(groups, strength))

    def minimize(self, name: str, trainer: Trainer, pilot: bool = False) -> Optimum:
        return trainer.minimize(
            name,
            self.problem.objective(self.dispersion),
            self.problem.parameters,
            self.raw,
            strengths=self.strengths,
            curvature=None if self.moments is None else self.moments.sensitivity / self.dispersion,
            search=pilot,
            max_steps=PILOT_STEPS if pilot else None,
            looseness=PILOT_LOOSENESS if pilot else 1.0,
        )

    def piloted(self, name: str, trainer: Trainer) -> FitStage:
        """A short fit from here. The dispersion is kept, so that priors stay comparable."""
        optimum = self.minimize(name, trainer, pilot=True)
        moments = self.moments and GradientMoments(
            *trainer.noted("moments", lambda: self.problem.moments(optimum.raw))
        )
        return replace(self, raw=optimum.raw, moments=moments, loss=optimum.loss * self.dispersion)

    def gradient(self, criterion: Criterion) -> Array:
        """Of another criterion, here."""
        return self.problem.with_criterion(criterion).evaluate(constant(self.raw)).gradient.numpy()

    def hessian(self) -> Array:
        """Of the loss over its dispersion, in the reported parameters."""
        return hessian(
            self.problem.objective(self.dispersion), self.raw, self.problem.parameters.reported
        )

    def optimism(self) -> tuple[float, float]:
        """By how much the loss would be higher if each replicate were left out of its own fit: the
        mean and the variance of that, over data sets."""
        if self.moments is None:
            return 0.0, 0.0
        curvature = self.moments.sensitivity / self.dispersion
        posterior = evidence.covariance(self.problem.parameters, curvature, self.strengths)
        product = posterior @ self.moments.variability / self.dispersion
        return np.trace(product), 2 * np.sum(product * product.T)


def fit(
    stationary: Problem,
    warped: Problem,
    shrinkage: Shrinkage,
    trainer: Trainer,
    least_squares: Callable[[], Criterion] | None = None,
) -> tuple[FitStage, dict[str, Any]]:
    """Fit without the warp, then with it, and then to convergence. Gives facts for run.json too.

    least_squares: a criterion to start the warp from, where its shrinkage is given.
    """
    pilot = FitStage.at(stationary, stationary.parameters.pack()).piloted("stationary", trainer)
    if not warped.space.links:
        return _finished(pilot, trainer)
    raw = warped.parameters.pack(stationary.parameters.unpack(pilot.raw))
    if shrinkage == "auto" and trainer.options.max_steps:
        stage, selection = _chosen_shrinkage(pilot, FitStage.at(warped, raw), trainer)
        return _finished(stage, trainer, selection=selection)
    strength = 0.0 if isinstance(shrinkage, str) else shrinkage
    if least_squares:
        criterion = spread(least_squares(), warped.workers)
        start = FitStage.at(warped.with_criterion(criterion), raw).shrunk(strength)
        raw = start.minimize("least squares", trainer).raw
    pilot = FitStage.at(warped, raw).shrunk(strength).piloted("pilot", trainer)
    return _finished(pilot, trainer)


def _chosen_shrinkage(
    stationary: FitStage, stage: FitStage, trainer: Trainer
) -> tuple[FitStage, dict]:
    """Loosen the warp from `stage` while it gains more than chance would make it.

    The gain is the fall in the leave-one-replicate-out loss (Varin and Vidoni, 2005).
    """
    best, best_assured = stationary, 0.0
    selection: dict[str, Any] = {"shrinkage of the warp": "not used"}
    base_optimism, base_variance = stationary.optimism()
    for strength in PATH:
        stage = stage.shrunk(strength).piloted(f"shrinkage {strength:g}", trainer)
        optimism, variance = stage.optimism()
        gain = stationary.loss - (stage.loss + (optimism - base_optimism))
        assured = gain - CAUTION * math.sqrt(max(variance - base_variance, 0))
        if assured > best_assured:
            best, best_assured = stage, assured
            selection = {"shrinkage of the warp": strength, "held_out_loss_gain": gain}
        # The first strength allows too little warp to show that a looser one would not help.
        elif strength != PATH[0] and (best is not stationary or gain < 0):
            break
    return best, selection


def _finished(stage: FitStage, trainer: Trainer, **facts: Any) -> tuple[FitStage, dict[str, Any]]:
    optimum = stage.minimize("fit", trainer)
    return replace(stage, raw=optimum.raw), facts | {
        "objective": optimum.loss * stage.dispersion,
        "penalty": optimum.penalty * stage.dispersion,
        "dispersion": stage.dispersion,
        "converged": optimum.converged,
        "weights": [link.name for link in stage.problem.space.links],
    }

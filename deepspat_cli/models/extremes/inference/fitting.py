"""Fit a semivariogram and a warp by any criterion, with the sandwich over replicates."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.criteria.criterion import Criterion
from deepspat_cli.models.extremes.inference.problem import Problem
from deepspat_cli.models.extremes.inference.selection import Choice, choose_shrinkage
from deepspat_cli.models.extremes.inference.stage import Stage
from deepspat_cli.training import curvature
from deepspat_cli.training.parameters import Parameters
from deepspat_cli.training.trainer import Trainer
from deepspat_cli.warp.deformation import Deformation
from deepspat_cli.warp.options import Shrinkage

LazyCriterion = Callable[[], Criterion]


class Estimate(NamedTuple):
    space: Deformation
    parameters: Parameters
    raw: Array
    covariance: Array
    """Of the raw entries that are reported."""


class Outcome(NamedTuple):
    estimate: Estimate
    objective: float
    penalty: float
    dispersion: float
    converged: bool
    choice: Choice | None
    """Where the shrinkage was chosen from the data."""

    def described(self) -> dict[str, Any]:
        """For run.json."""
        selection = {} if self.choice is None else {"selection": self.choice.described()}
        return selection | {
            "objective": self.objective,
            "penalty": self.penalty,
            "dispersion": self.dispersion,
            "converged": self.converged,
            "weights": [link.name for link in self.estimate.space.links],
        }


def fit(
    stationary: Problem,
    warped: Problem,
    shrinkage: Shrinkage,
    trainer: Trainer,
    least_squares: LazyCriterion | None = None,
) -> Outcome:
    """Fit without the warp, then with it from there, and then to convergence.

    least_squares: a criterion to start the warp from, where its shrinkage is given.
    """
    pilot = Stage.at(stationary, stationary.parameters.pack()).piloted("stationary", trainer)
    if not warped.space.links:
        return _finished(pilot.stage, trainer)
    raw = warped.parameters.pack(stationary.parameters.unpack(pilot.stage.raw))
    if shrinkage == "auto" and trainer.options.max_steps:
        choice = choose_shrinkage(pilot, Stage.at(warped, raw), trainer)
        return _finished(choice.stage, trainer, choice)
    strength = 0.0 if isinstance(shrinkage, str) else shrinkage
    if least_squares:
        start = Stage.at(warped.with_criterion(least_squares()), raw).shrunk(strength)
        raw = start.minimize("least squares", trainer).raw
    pilot = Stage.at(warped, raw).shrunk(strength).piloted("pilot", trainer)
    return _finished(pilot.stage, trainer)


def _finished(stage: Stage, trainer: Trainer, choice: Choice | None = None) -> Outcome:
    optimum, problem = stage.minimize("fit", trainer), stage.problem
    return Outcome(
        Estimate(problem.space, problem.parameters, optimum.raw, _sandwich(stage, optimum.raw)),
        objective=optimum.loss * stage.dispersion,
        penalty=optimum.penalty * stage.dispersion,
        dispersion=stage.dispersion,
        converged=optimum.converged,
        choice=choice,
    )


def _sandwich(stage: Stage, raw: Array) -> Array:
    """H^-1 J H^-1 for the reported parameters, with the warp held. NaN where H is singular."""
    problem, reported = stage.problem, stage.problem.parameters.reported
    if not (problem.criterion.replicated and reported.any()):
        return np.full((reported.sum(), reported.sum()), np.nan)
    hessian = curvature.hessian(problem.objective(stage.dispersion), raw, reported)
    inverse = curvature.covariance(hessian) / stage.dispersion
    known = np.nan_to_num(inverse)
    covariance = known @ problem.moments(raw, reported).variability @ known
    return np.where(np.isnan(inverse), np.nan, covariance)

"""Fit a semivariogram and a warp by any criterion."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.criteria.criterion import Criterion
from deepspat_cli.models.extremes.criteria.spread import spread
from deepspat_cli.models.extremes.inference.problem import Problem
from deepspat_cli.models.extremes.inference.selection import Choice, choose_shrinkage
from deepspat_cli.models.extremes.inference.stage import Stage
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
    stage: Stage
    """At the estimate."""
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
            "weights": [link.name for link in self.stage.problem.space.links],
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
        criterion = spread(least_squares(), trainer.workers)
        start = Stage.at(warped.with_criterion(criterion), raw).shrunk(strength)
        raw = start.minimize("least squares", trainer).raw
    pilot = Stage.at(warped, raw).shrunk(strength).piloted("pilot", trainer)
    return _finished(pilot.stage, trainer)


def _finished(stage: Stage, trainer: Trainer, choice: Choice | None = None) -> Outcome:
    optimum = stage.minimize("fit", trainer)
    return Outcome(
        replace(stage, raw=optimum.raw),
        objective=optimum.loss * stage.dispersion,
        penalty=optimum.penalty * stage.dispersion,
        dispersion=stage.dispersion,
        converged=optimum.converged,
        choice=choice,
    )

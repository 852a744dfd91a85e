"""Fit a semivariogram and a warp by any criterion."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.criteria.criterion import Criterion
from deepspat_cli.models.extremes.inference.problem import Problem
from deepspat_cli.models.extremes.inference.stage import Stage
from deepspat_cli.training.parameters import Parameters
from deepspat_cli.training.trainer import Trainer
from deepspat_cli.warp.deformation import Deformation
from deepspat_cli.warp.options import Shrinkage

PATH = (16.0, 8.0, 4.0, 2.0, 1.0, 0.5)
"""The strengths that are tried, from nearly no warp to nearly free, each starting from the last."""
CAUTION = 2.0
"""By how many of its standard deviations a warp's gain is discounted."""

LazyCriterion = Callable[[], Criterion]


class Estimate(NamedTuple):
    space: Deformation
    parameters: Parameters
    raw: Array
    covariance: Array
    """Of the raw entries that are reported."""


def fit(
    stationary: Problem,
    warped: Problem,
    shrinkage: Shrinkage,
    trainer: Trainer,
    least_squares: LazyCriterion | None = None,
) -> tuple[Stage, dict[str, Any]]:
    """Fit without the warp, then with it, and then to convergence. Gives facts for run.json too.

    least_squares: a criterion to start the warp from, where its shrinkage is given.
    """
    pilot = Stage.at(stationary, stationary.parameters.pack()).piloted("stationary", trainer)
    if not warped.space.links:
        return _finished(pilot, trainer)
    raw = warped.parameters.pack(stationary.parameters.unpack(pilot.raw))
    if shrinkage == "auto" and trainer.options.max_steps:
        stage, selection = _chosen_shrinkage(pilot, Stage.at(warped, raw), trainer)
        return _finished(stage, trainer, selection=selection)
    strength = 0.0 if isinstance(shrinkage, str) else shrinkage
    if least_squares:
        start = Stage.at(warped.with_criterion(least_squares()), raw).shrunk(strength)
        raw = start.minimize("least squares", trainer).raw
    pilot = Stage.at(warped, raw).shrunk(strength).piloted("pilot", trainer)
    return _finished(pilot, trainer)


def _chosen_shrinkage(stationary: Stage, stage: Stage, trainer: Trainer) -> tuple[Stage, dict]:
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


def _finished(stage: Stage, trainer: Trainer, **facts: Any) -> tuple[Stage, dict[str, Any]]:
    optimum = stage.minimize("fit", trainer)
    return replace(stage, raw=optimum.raw), facts | {
        "objective": optimum.loss * stage.dispersion,
        "penalty": optimum.penalty * stage.dispersion,
        "dispersion": stage.dispersion,
        "converged": optimum.converged,
        "weights": [link.name for link in stage.problem.space.links],
    }

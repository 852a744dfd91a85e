"""The covariance of the reported parameters, H^-1 J H^-1, with the warp held.

H is the Hessian of the loss, and J the covariance of its gradient. Where H is singular, it is NaN.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from deepspat_cli.backend import constant
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.criteria.criterion import Criterion
from deepspat_cli.models.extremes.inference.stage import Stage
from deepspat_cli.training import curvature


def sandwich(stage: Stage) -> Array:
    """For independent replicates with known margins: J is from the spread of their scores."""
    problem, reported = stage.problem, stage.problem.parameters.reported
    if not (problem.criterion.replicated and reported.any()):
        return np.full((reported.sum(), reported.sum()), np.nan)
    return _around(stage, problem.moments(stage.raw, reported).variability)


def jackknife(stage: Stage, whole: Criterion, resampled: Iterable[Criterion]) -> Array:
    """J is from the gradients of the criteria that are `resampled`, each without one block.

    That is the jackknife, with one Newton step for each refit. It is widened to the variance of
    Student's t, since few blocks leave the spread itself uncertain.
    """
    problem, reported = stage.problem, stage.problem.parameters.reported
    if not reported.any():
        return np.empty((0, 0))
    raw = constant(stage.raw)
    gradients = np.array(
        [problem.with_criterion(part).evaluate(raw).gradient for part in resampled]
    )
    blocks = len(gradients)
    kept = (blocks - 1) / blocks
    steps = (gradients - gradients.mean(axis=0))[:, reported] / (kept if whole.additive else 1)
    widening = (blocks - 1) / max(1, blocks - 3)
    at_whole = replace(stage, problem=problem.with_criterion(whole))
    return _around(at_whole, widening * kept * steps.T @ steps)


def _around(stage: Stage, variability: Array) -> Array:
    objective, reported = (
        stage.problem.objective(stage.dispersion),
        stage.problem.parameters.reported,
    )
    inverse = curvature.covariance(curvature.hessian(objective, stage.raw, reported))
    known = np.nan_to_num(inverse) / stage.dispersion
    return np.where(np.isnan(inverse), np.nan, known @ variability @ known)

"""`dependence: auto`: the stationary model with the best likelihood on held-out blocks of time."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from deepspat_cli.backend import constant
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.criteria.censored import Censored
from deepspat_cli.models.extremes.inference.fitting import FitStage
from deepspat_cli.models.extremes.inference.problem import Problem
from deepspat_cli.training.trainer import Trainer

FOLDS = 5
CLEAR = 2.0
"""In standard errors."""


class Entrant(NamedTuple):
    problem: Problem
    on_steps: Callable[[Array], Censored]
    """Its criterion for the steps of a mask [T] alone."""


def best(
    entrants: Mapping[str, Entrant], blocks: Array, trainer: Trainer
) -> tuple[str, dict[str, Any]]:
    """Its name, and for run.json how far each other falls short, with a standard error.

    blocks: [T], numbered from 0. Every fifth is held out at once.
    """
    folds = [blocks % FOLDS == fold for fold in range(min(FOLDS, blocks.max() + 1))]
    losses = {}
    for name, (problem, on_steps) in entrants.items():
        stage = FitStage.at(problem, problem.parameters.pack()).piloted(name, trainer)
        losses[name] = np.hstack([_held_out(stage, on_steps(fold), fold.mean()) for fold in folds])
    winner = min(losses, key=lambda name: np.nan_to_num(losses[name].sum(), nan=np.inf))
    facts: dict[str, Any] = {"dependence": winner}
    close = []
    for name, of_blocks in losses.items():
        if name != winner:
            gaps = (of_blocks - losses[winner]) / entrants[name].problem.criterion.pieces
            error = gaps.std(ddof=1) * np.sqrt(len(gaps))
            facts[f"held-out gain for a pair over {name}"] = f"{gaps.sum():.3g} ± {error:.2g}"
            if gaps.sum() < CLEAR * error:
                close.append(name)
    return winner, facts | ({"not clearly worse": ", ".join(close)} if close else {})


def _held_out(stage: FitStage, fold: Censored, share: float) -> Array:
    """The losses of the blocks of a `fold`, under a refit without it, which is one Newton step."""
    raw = stage.raw
    if stage.moments is not None:
        # As in a fit, a direction that the data do not inform takes no long step.
        curvature = (1 - share) * stage.moments.sensitivity + stage.dispersion * np.eye(len(raw))
        raw = raw + np.linalg.solve(curvature, stage.gradient(fold))
    return np.asarray(fold.by_block(stage.problem.variogram_at(constant(raw))).loss)

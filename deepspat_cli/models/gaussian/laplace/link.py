"""`model.link: auto`: the logarithm or the softplus, whichever predicts left-out rows better.

Patchy data need a latent field of huge variance to reach their zeros. Under the logarithm that
field is as far above its mean elsewhere, and every uncertain mean is inflated by exp(variance / 2).
The likelihood hardly minds, since it looks at the bulk of each law. So the means are scored too.
"""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from deepspat_cli.models.gaussian.inference.estimate import Start
from deepspat_cli.models.gaussian.laplace.likelihood import LatentLikelihood
from deepspat_cli.models.gaussian.laplace.pilot import pilot_of
from deepspat_cli.models.gaussian.laplace.process import LatentProcess
from deepspat_cli.models.gaussian.observation_model import Task
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.selection.contest import as_fitted
from deepspat_cli.models.gaussian.selection.holdouts import at_new_sites
from deepspat_cli.models.gaussian.selection.judge import Judge
from deepspat_cli.models.gaussian.selection.referee import Referee
from deepspat_cli.models.gaussian.selection.stationary import fit_stationary
from deepspat_cli.models.gaussian.selection.weights import Proposal
from deepspat_cli.predictive.family_scores import of_means

LEAST_GAIN = 0.005
"""For the softplus, as under the logarithm coefficients are plain factors."""


def with_best_link(task: Task, judge: Judge, approximation: type[LatentLikelihood]) -> Task:
    """By a stationary fit under each."""
    process, rows = cast(LatentProcess, task.full.process), task.observations
    family = process.family.softened(rows.measured, rows.data.efforts[rows.row])
    full = FeatureMap(replace(process, family=family), task.solver.options.configured)
    soft = task._replace(full=full)
    of_log, of_soft = task.trainer.side_by_side(
        lambda each: _loss(each, judge, approximation), [task, soft]
    )
    return soft if of_soft < np.nan_to_num(of_log, nan=np.inf) - LEAST_GAIN else task


def _loss(task: Task, judge: Judge, approximation: type[LatentLikelihood]) -> float:
    """The log score, and the log of the score of the means."""
    name = cast(LatentProcess, task.full.process).family.link.name
    pilot, fit = fit_stationary(pilot_of(task, approximation).named(f"{name} link "), task.full)
    near, referee = pilot.near(fit.features, fit.raw, fit.observations), Referee(pilot)
    proposal = Proposal(Start(fit.features, fit.raw, {}), near.observations, beta=near.beta)
    ways = referee.holdouts(near.observations)
    trial = as_fitted(judge, referee, [proposal], ways[at_new_sites(ways)])
    law, values = trial.law(0, np.ones(1)), trial.observed(0).values
    return np.log(of_means(values, law.moments().mean).mean()) - law.log_density(values).mean()

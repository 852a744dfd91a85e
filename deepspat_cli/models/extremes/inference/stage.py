"""A point on the way to a fit, and the steps from it.

No criterion is a true likelihood, so each is divided by its dispersion: the factor by which its
scores vary more than its curvature implies (Ribatet, Cooley and Davison, 2012). A shrinkage and a
tolerance then mean what they do for a Gaussian model.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.inference.problem import Moments, Problem
from deepspat_cli.training import evidence
from deepspat_cli.training.trainer import Optimum, Trainer

PILOT_STEPS = 20
"""A pilot only has to come near enough for losses to be compared, and curvature measured."""
PILOT_LOOSENESS = 10.0
"""The factor on a pilot's tolerance, for the same reason."""


@dataclass(frozen=True)
class Stage:
    problem: Problem
    raw: Array
    moments: Moments | None = None
    """None where there is nothing to fit."""
    dispersion: float = 1.0
    strengths: dict[str, float] = field(default_factory=dict)
    loss: float = np.nan
    """That a pilot reached: without the prior, and not divided by the dispersion."""

    @classmethod
    def at(cls, problem: Problem, raw: Array) -> Stage:
        if not raw.size:
            return cls(problem, raw)
        moments = problem.moments(raw)
        return cls(problem, raw, moments, moments.dispersion())

    def shrunk(self, strength: float) -> Stage:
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

    def piloted(self, name: str, trainer: Trainer) -> Stage:
        """A short fit from here. The dispersion is kept, so that priors stay comparable."""
        optimum = self.minimize(name, trainer, pilot=True)
        moments = None if self.moments is None else self.problem.moments(optimum.raw)
        return replace(self, raw=optimum.raw, moments=moments, loss=optimum.loss * self.dispersion)

    def optimism(self) -> tuple[float, float]:
        """By how much the loss would be higher if each replicate were left out of its own fit: the
        mean and the variance of that, over data sets."""
        if self.moments is None:
            return 0.0, 0.0
        curvature = self.moments.sensitivity / self.dispersion
        posterior = evidence.covariance(self.problem.parameters, curvature, self.strengths)
        product = posterior @ self.moments.variability / self.dispersion
        return np.trace(product), 2 * np.sum(product * product.T)

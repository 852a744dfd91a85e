"""The cheap first part of a fit: few neighbours, and at most a subsample of the rows.

It fits the stationary model, then the warp and the variance field, and on the way chooses how
strongly each pool of weights is shrunk, down to not using it at all.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from deepspat_cli.dataset import Array
from deepspat_cli.models.gaussian import nngp
from deepspat_cli.models.gaussian.information import Information, information
from deepspat_cli.models.gaussian.likelihood import FeatureMap, Likelihood
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.options import GaussianOptions
from deepspat_cli.training import evidence
from deepspat_cli.training.trainer import Optimum, Trainer

MOST_ROWS = 20_000
NEIGHBORS = 15
ROUNDS = 6
STEPS = 25
LOOSENESS = 10.0
JITTER = 1e-8


class Prior(NamedTuple):
    given: dict[str, float]
    """The strengths that the spec sets."""
    searched: list[str]
    """The pools whose strength is to be chosen."""
    required: Collection[str]
    """Those of them that the spec asks for outright, and that cannot be switched off."""


class Start(NamedTuple):
    """What the pilot hands to the full fit."""

    raw: Array
    strengths: dict[str, float]
    curvature: Array | None = None
    """An approximate Hessian for the full data."""
    comparison: dict[str, Any] | None = None
    """With the stationary model, where a choice was made."""


class Pilot:
    def __init__(
        self, model: GaussianOptions, observations: Observations, trainer: Trainer, seed: int
    ) -> None:
        self.share = min(1.0, MOST_ROWS / observations.size)
        if self.share < 1:
            observations = observations.take(_subsample(observations, seed))
        self.observations = observations._replace(
            error_variance=observations.error_variance + JITTER
        )
        self.options = model.model_copy(update={"neighbors": NEIGHBORS, "ordering": "maxmin"})
        self.trainer, self.seed = trainer, seed
        self.order: Array | None = None

    def stationary(self, features: FeatureMap) -> Optimum:
        """Twice, because the first neighbours are chosen with no knowledge of the ranges."""
        raw = features.parameters.pack()
        for name in ("stationary start", "stationary"):
            self.order = None
            fit = self._minimize(name, features, raw, raw)
            raw = fit.raw
        return fit

    def second_scale(self, features: FeatureMap, one_scale: dict[str, Array]) -> Optimum:
        """From a range on each side of the single one."""
        raw = features.parameters.pack(one_scale)
        return self._minimize("two scales", features, raw, raw - (features.parameters.names == "range"))

    def warped(self, full: FeatureMap, raw: Array, prior: Prior, flat: Optimum) -> Start:
        """From `raw`. The result is compared with the `flat` fit of the stationary model."""
        parameters = full.parameters
        strengths = prior.given | dict.fromkeys(prior.searched, math.inf)
        fit, temper, rounds = None, 1.0, ROUNDS if prior.searched else ROUNDS // 2
        for number in range(1, rounds + 1):
            likelihood, found = self._examine(full, raw)
            if prior.searched:
                temper = _overdispersion(full, found, strengths, prior)
                gradient, curvature = likelihood(raw)[1] / temper, found.expected / temper
                chosen = evidence.choose(
                    parameters,
                    raw,
                    gradient,
                    curvature,
                    _scaled(strengths, temper**-0.5),
                    prior.searched,
                    prior.required,
                ).strengths
                chosen = _scaled(chosen, temper**0.5) | prior.given
            else:
                chosen = strengths
            if number == rounds or (fit and fit.converged and _alike(chosen, strengths)):
                break
            strengths = chosen
            fit = self.trainer.minimize(
                f"pilot {number}",
                likelihood,
                parameters,
                raw,
                strengths=strengths,
                curvature=found.expected,
                search=True,
                max_steps=STEPS,
                looseness=LOOSENESS,
            )
            raw = fit.raw
        comparison = None
        if prior.searched and fit:
            gain = flat.loss - fit.loss
            occam = evidence.occam_factor(parameters, found.expected, strengths)
            comparison = {
                "rows": self.observations.size,
                "log_likelihood_gain": gain,
                "log_evidence_gain": (gain - fit.penalty) / temper - occam,
                "overdispersion": temper,
            }
        return Start(raw, strengths, found.expected / self.share, comparison)

    def _minimize(self, name: str, features: FeatureMap, near: Array, start: Array) -> Optimum:
        return self.trainer.minimize(
            name,
            self._likelihood(features, near)[0],
            features.parameters,
            start,
            search=True,
            max_steps=2 * STEPS,
            looseness=LOOSENESS,
        )

    def _likelihood(self, features: FeatureMap, raw: Array) -> tuple[Likelihood, Array]:
        """The likelihood with the neighbours that suit `raw`, and its blocks."""
        kernel, inputs = features.process.kernel, features.process.inputs(self.observations)
        solver, field = (
            nngp.NearestNeighbours(self.options, kernel, self.seed),
            features.field(raw, inputs),
        )
        if self.order is None:
            self.order = solver.order(self.observations, field)
        blocks = solver.blocks(self.observations, field, self.order)
        return Likelihood(
            features, inputs, nngp.vecchia(kernel, self.observations.columns, blocks)
        ), blocks

    def _examine(self, features: FeatureMap, raw: Array) -> tuple[Likelihood, Information]:
        likelihood, blocks = self._likelihood(features, raw)
        return likelihood, information(
            features, raw, self.observations, blocks, likelihood.gram(raw)
        )


def _subsample(observations: Observations, seed: int) -> Array:
    """Random rows, from as few replicates as will do, so that they stay close together."""
    rng = np.random.default_rng(seed)
    turn = rng.permutation(observations.replicate.max() + 1)[observations.replicate]
    return np.sort(np.lexsort((rng.random(observations.size), turn))[:MOST_ROWS])


def _overdispersion(
    features: FeatureMap, found: Information, strengths: dict[str, float], prior: Prior
) -> float:
    """How much more the scores vary than the model expects, as they do when there are outliers."""
    parameters = features.parameters
    weights = evidence.covariance(
        parameters, found.expected, strengths | dict.fromkeys(prior.searched, 3.0)
    )
    return max(1.0, float(np.sum(weights * found.observed) / np.sum(weights * found.expected)))


def _scaled(strengths: dict[str, float], factor: float) -> dict[str, float]:
    return {pool: strength * factor for pool, strength in strengths.items()}


def _alike(first: dict[str, float], second: dict[str, float]) -> bool:
    return all(math.isclose(first[pool], second[pool], rel_tol=0.3) for pool in first)

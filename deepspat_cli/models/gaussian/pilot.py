"""The cheap first part of a fit: few neighbours, and at most a subsample of the rows.

It fits the stationary model, then the warp and the variance field, and on the way chooses how
strongly each pool of weights is shrunk, down to not using it at all.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian import left_out, nngp
from deepspat_cli.models.gaussian.information import Information, information
from deepspat_cli.models.gaussian.likelihood import FeatureMap, Likelihood
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.options import GaussianOptions
from deepspat_cli.models.gaussian.variance import BUMPS
from deepspat_cli.training import evidence
from deepspat_cli.training.parameters import Parameters
from deepspat_cli.training.trainer import Optimum, Trainer
from deepspat_cli.warp.deformation import ANISOTROPY

MOST_ROWS = 20_000
NEIGHBORS = 15
ROUNDS = 6
STEPS = 25
LOOSENESS = 10.0
JITTER = 1e-8
FAINTEST_FIELD = 10.0
"""Bumps that are shrunk more than this hardly change the sd. If the evidence still wants them,
they are fitting the mean, by scaling a process that is far from its trend."""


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
    trust: float = 1.0
    """How much of the fitted weights `raw` has kept. If not all, they are not fitted again."""


class Pilot:
    def __init__(
        self, model: GaussianOptions, observations: Observations, trainer: Trainer, seed: int
    ) -> None:
        self.share = min(1.0, MOST_ROWS / observations.size)
        if self.share < 1:
            observations = observations.take(_subsample(observations, seed)).with_a_full_trend()
        self.observations = observations._replace(
            error_variance=observations.error_variance + JITTER
        )
        self.options = model.model_copy(update={"neighbors": NEIGHBORS, "ordering": "maxmin"})
        self.trainer, self.seed = trainer, seed
        self.order: Array | None = None

    def stationary(self, features: FeatureMap, raw: Array) -> Optimum:
        """Twice, because the first neighbours are chosen with no knowledge of the ranges."""
        for name in ("stationary start", "stationary"):
            self.order = None
            fit = self._minimize(name, features, raw, raw)
            raw = fit.raw
        return fit

    def second_scale(self, features: FeatureMap, one_scale: dict[str, Array]) -> Optimum:
        """From a range on each side of the single one."""
        raw = features.parameters.pack(one_scale)
        return self._minimize(
            "two scales", features, raw, raw - (features.parameters.names == "range")
        )

    def warped(self, full: FeatureMap, start: Array, prior: Prior, flat: Optimum) -> Start:
        """From the stationary `start`. The result is compared with the `flat` fit."""
        parameters, raw, chooses = full.parameters, start, bool(prior.searched)
        strengths = prior.given | dict.fromkeys(prior.searched, math.inf)
        fit, temper, rounds = None, 1.0, ROUNDS if chooses else ROUNDS // 2
        for number in range(1, rounds + 1):
            likelihood, blocks = self._likelihood(full, raw)
            found = information(full, raw, self.observations, blocks, likelihood.gram(raw))
            chosen, curvature = strengths, found.expected
            if chooses:
                temper = _overdispersion(full, found, strengths, prior)
                gradient = likelihood(raw)[1]
                chosen = _chosen(parameters, raw, gradient, curvature, strengths, prior, temper)
            if number == rounds or (fit and fit.converged and _alike(chosen, strengths)):
                break
            if faint := [
                p for p in BUMPS if p in prior.searched and FAINTEST_FIELD < chosen[p] < math.inf
            ]:
                prior = prior._replace(searched=[p for p in prior.searched if p not in faint])
                raw, chosen = start, strengths | dict.fromkeys(faint, math.inf)
                if fit:  # all else has adapted to the bumps, so begin again
                    strengths, fit = chosen | dict.fromkeys(prior.searched, math.inf), None
                    continue
            strengths = chosen
            fit = self.trainer.minimize(
                f"pilot {number}",
                likelihood,
                parameters,
                raw,
                strengths=strengths,
                curvature=curvature,
                search=True,
                max_steps=STEPS,
                looseness=LOOSENESS,
            )
            raw = fit.raw
        result = Start(raw, strengths, curvature / self.share)
        if not (chooses and fit):
            return result
        gain, occam = flat.loss - fit.loss, evidence.occam_factor(parameters, curvature, strengths)
        comparison = {
            "rows": self.observations.size,
            "log_likelihood_gain": gain,
            "log_evidence_gain": (gain - fit.penalty) / temper - occam,
            "overdispersion": temper,
        }
        weights = ~parameters.reported
        if prior.given or not (
            raw[weights].any() and parameters.precision(strengths)[weights].all()
        ):
            return result._replace(comparison=comparison)
        spread = evidence.covariance(parameters, curvature, strengths)
        errors = [
            left_out.errors(
                full, at, self.observations, self._likelihood(full, at)[0].gram(at), known
            )
            for at, known in ((start, None), (raw, spread))
        ]
        trust, ratio = left_out.trust(*(error for error, _ in errors))
        comparison |= {"left_out_rmspe_ratio": ratio, "share_of_weights_kept": trust}
        if trust < 1:  # the stationary model's anisotropy returns with it
            strengths = {pool: s for pool, s in strengths.items() if pool != ANISOTROPY}
        return Start(start + trust * (raw - start), strengths, result.curvature, comparison, trust)

    def _minimize(self, name: str, features: FeatureMap, near: Array, start: Array) -> Optimum:
        return self.trainer.minimize(
            name,
            self._likelihood(features, near)[0],
            features.parameters,
            start,
            free=features.parameters.reported,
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


def _subsample(observations: Observations, seed: int) -> Array:
    """Random rows, from as few replicates as will do, so that they stay close together."""
    rng = np.random.default_rng(seed)
    turn = rng.permutation(observations.replicate.max() + 1)[observations.replicate]
    return np.sort(np.lexsort((rng.random(observations.size), turn))[:MOST_ROWS])


def _chosen(
    parameters: Parameters,
    raw: Array,
    gradient: Array,
    curvature: Array,
    strengths: dict[str, float],
    prior: Prior,
    temper: float,
) -> dict[str, float]:
    """The strengths with the most evidence, when the likelihood counts `temper` times less."""
    choice = evidence.choose(
        parameters,
        raw,
        gradient / temper,
        curvature / temper,
        _scaled(strengths, temper**-0.5),
        prior.searched,
        prior.required,
    )
    return _scaled(choice, temper**0.5) | prior.given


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

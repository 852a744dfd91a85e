"""How strongly each penalty group of weights is shrunk, down to not using it at all.

Fit and choice alternate: about the present fit each group takes the strength with the greatest
evidence, and under those strengths the fit goes on.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.components import log_sd
from deepspat_cli.models.gaussian.options import GaussianOptions
from deepspat_cli.models.gaussian.selection.pilot import Neighbourhood, Pilot
from deepspat_cli.training import evidence
from deepspat_cli.training.parameters import Parameters, Strengths
from deepspat_cli.warp.anisotropy import ANISOTROPY
from deepspat_cli.warp.deformation import Deformation
from deepspat_cli.warp.options import Warp

ROUNDS = 5
"""The most fits between which strengths are chosen again."""
ROUNDS_IF_KNOWN = 2
"""With little or nothing to choose, a round only renews the neighbours and the preconditioner."""
ALIKE = 0.3
"""Strengths within this share of the last ones would hardly move the fit."""
FAINTEST_FIELD = 10.0
"""Bumps that are shrunk more than this hardly change the sd. If the evidence still wants them,
they are fitting the mean, by scaling a process that is far from its trend."""
TYPICAL_STRENGTH = 3.0
"""Weighs the directions in which overdispersion is measured, before any strength is known."""


class WeightPrior(NamedTuple):
    given: dict[str, float]
    """The strengths that the spec sets."""
    searched: list[str]
    """The groups whose strength is to be chosen."""
    required: Collection[str] = ()
    """Those of them that the spec asks for outright, and that cannot be switched off."""

    @classmethod
    def of(cls, parameters: Parameters, model: GaussianOptions, warp: Warp) -> WeightPrior:
        groups = {each.penalty_group or "": each.group for each in parameters.free}
        shrinkage = {"warp": warp.shrinkage, "variance": model.variance_field.shrinkage}
        settings = {name: shrinkage[part] for name, part in groups.items() if part in shrinkage}
        if ANISOTROPY in groups and warp.space and warp.shrinkage == "auto":
            settings[ANISOTROPY] = "auto"
        required = [log_sd.COVARIATES, *([] if model.variance == "auto" else log_sd.BUMPS)]
        if log_sd.NOISE_BUMPS in groups:
            settings[log_sd.NOISE_BUMPS] = "auto"
            required += [log_sd.NOISE_BUMPS] if model.noise == "smooth" else []
        settings |= {group: "auto" for group in log_sd.OF_STATIONS if group in groups}
        return cls(
            given={group: float(s) for group, s in settings.items() if not isinstance(s, str)},
            searched=[group for group, setting in settings.items() if setting == "auto"],
            required=required,
        )

    def tries(self, space: Deformation) -> bool:
        """Whether the data decide if any of its layers is used."""
        return any(link.name in self.searched for link in space.links)

    def without(self, groups: Collection[str]) -> WeightPrior:
        """With `groups` switched off for good."""
        return self._replace(
            given=self.given | dict.fromkeys(groups, math.inf),
            searched=[group for group in self.searched if group not in groups],
        )


class Shrunk(NamedTuple):
    """A fit under the chosen strengths."""

    near: Neighbourhood
    """At the fit."""
    loss: float
    strengths: dict[str, float]
    curvature: Array
    """The information in the pilot's rows."""
    overdispersion: float

    def log_evidence(self, overdispersion: float, over: float = 0.0) -> float:
        """By Laplace's approximation, against a model with no weights and the loss `over`."""
        parameters, raw = self.near.features.parameters, self.near.raw
        precision = parameters.precision(self.strengths)
        free = np.isfinite(precision)
        penalty = float(precision[free] @ raw[free] ** 2 / 2)
        occam = evidence.occam_factor(parameters, self.curvature, self.strengths)
        return (over - self.loss - penalty) / overdispersion - occam

    def has_lost(self, stationary_loss: float) -> bool:
        """Whether by over twice what Schwarz's criterion would give up with the anisotropy."""
        count = np.sum(self.near.features.parameters.penalty_groups == ANISOTROPY)
        allowed = self.overdispersion * count * math.log(self.near.observations.size)
        return self.loss - stationary_loss > allowed

    def is_worse_than(self, other: Shrunk) -> bool:
        return self.log_evidence(self.overdispersion) < other.log_evidence(self.overdispersion)


class FaintFieldError(Exception):
    """The evidence wants bumps of the variance field only to fit the mean."""

    def __init__(self, groups: list[str]) -> None:
        self.groups = groups


def select(
    pilot: Pilot, near: Neighbourhood, prior: WeightPrior, strengths: dict[str, float] | None = None
) -> Shrunk:
    """From the stationary model, or from a related fit with these `strengths`.

    Where faint bumps are dropped it begins again, in full, since all else has adapted to them.
    So it does where the evidence has given up an anisotropy that the likelihood then misses.
    """
    names = (f"pilot {number}" for number in itertools.count(1))
    stationary_loss = math.inf if strengths else pilot.loss(near)
    while True:
        try:
            shrunk = _alternate(pilot, near, prior, names, strengths)
        except FaintFieldError as faint:
            prior = prior.without(faint.groups)
            continue
        if ANISOTROPY not in prior.searched or not shrunk.has_lost(stationary_loss):
            return shrunk
        prior = prior._replace(searched=[name for name in prior.searched if name != ANISOTROPY])


def faint_groups(strengths: Strengths, prior: WeightPrior) -> list[str]:
    optional = [p for p in log_sd.BUMPS if p in prior.searched and p not in prior.required]
    return [group for group in optional if FAINTEST_FIELD < strengths[group] < math.inf]


def _alternate(
    pilot: Pilot,
    near: Neighbourhood,
    prior: WeightPrior,
    names: Iterator[str],
    known: dict[str, float] | None,
) -> Shrunk:
    """Far from zero the quadratic loss can misjudge a group, so a round that loses is undone."""

    def choose(near: Neighbourhood, strengths: dict[str, float]) -> _Choice:
        return _Choice(*pilot.trainer.noted("strengths", lambda: _choose(near, strengths, prior)))

    unused = dict.fromkeys(prior.searched, math.inf)
    choice = choose(near, (known or unused) | prior.given)
    best: Shrunk | None = None
    for _ in range(ROUNDS if prior.searched and not known else ROUNDS_IF_KNOWN):
        if faint := faint_groups(choice.strengths, prior):
            raise FaintFieldError(faint)
        strengths = choice.strengths
        optimum = pilot.fit_all(next(names), near, strengths, choice.curvature)
        near = pilot.near(near.features, optimum.raw, near.observations)
        choice = choose(near, strengths)
        reached = Shrunk(near, pilot.loss(near), strengths, choice.curvature, choice.overdispersion)
        if best and prior.searched and reached.is_worse_than(best):
            break
        best = reached
        if optimum.converged and _alike(choice.strengths, strengths):
            break
    assert best
    return best


class _Choice(NamedTuple):
    strengths: dict[str, float]
    curvature: Array
    overdispersion: float = 1.0


def _choose(near: Neighbourhood, strengths: dict[str, float], prior: WeightPrior) -> _Choice:
    """The strengths with the most evidence, the likelihood counting less if it is overdispersed."""
    parameters, information = near.features.parameters, near.information()
    expected = information.expected
    if not prior.searched:
        return _Choice(strengths, expected)
    overdispersion = _overdispersion(parameters, expected, information.observed, strengths, prior)
    chosen = evidence.choose(
        parameters,
        near.raw,
        near.likelihood.gradient(near.raw) / overdispersion,
        expected / overdispersion,
        _scaled(strengths, overdispersion**-0.5),
        prior.searched,
        prior.required,
    )
    chosen = _scaled(chosen, overdispersion**0.5) | prior.given
    return _Choice(chosen, expected, overdispersion)


def _overdispersion(
    parameters: Parameters,
    expected: Array,
    observed: Array,
    strengths: dict[str, float],
    prior: WeightPrior,
) -> float:
    """How much more the scores vary than the model expects, as they do when there are outliers."""
    typical = strengths | dict.fromkeys(prior.searched, TYPICAL_STRENGTH)
    weights = evidence.covariance(parameters, expected, typical)
    return max(1.0, float(np.sum(weights * observed) / np.sum(weights * expected)))


def _scaled(strengths: dict[str, float], factor: float) -> dict[str, float]:
    return {group: strength * factor for group, strength in strengths.items()}


def _alike(first: Strengths, second: Strengths) -> bool:
    return all(math.isclose(first[group], second[group], rel_tol=ALIKE) for group in first)

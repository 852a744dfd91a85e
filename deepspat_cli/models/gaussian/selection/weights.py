"""The warp and the variance fields, as far as they improve on the stationary model."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.inference.estimate import Start
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.selection import left_out, shrinkage
from deepspat_cli.models.gaussian.selection.pilot import Fit, Neighbourhood, Pilot
from deepspat_cli.models.gaussian.selection.shrinkage import Shrunk, WeightPrior
from deepspat_cli.training import evidence
from deepspat_cli.warp.anisotropy import ANISOTROPY

SLACK = 0.02
"""The share of the least squared error that may be given up to keep more of the fit."""
LEAST_BORROWED = 0.5
FACTORS = np.linspace(0.1, 1, 10).round(1)


class Proposal(NamedTuple):
    """A model that the pilot has fitted."""

    start: Start
    observations: Observations
    """The pilot's, under the model's transforms."""
    factor: float = 1.0
    """The share of the fitted weights that it keeps."""
    facts: dict[str, Any] | None = None
    """For run.json, where a choice was made."""
    stationary: Fit | None = None
    """The fit that its weights started from."""
    shrunk: Shrunk | None = None
    """The fit that it was cut down from."""
    beta: Array | None = None
    """The trend, once a solver has finished it."""

    @property
    def is_stationary(self) -> bool:
        return bool(self.start.features.parameters.reported.all())

    def effective_weights(self) -> float:
        """How many of the weights the data, and not the prior, decide."""
        parameters, curvature = self.start.features.parameters, self.start.curvature
        if curvature is None:
            return 0.0
        shares = evidence.covariance(parameters, curvature, self.start.strengths) * curvature
        return self.factor * float(shares[~parameters.reported].sum())


Temper = Callable[[Pilot, Fit, Shrunk], tuple[float, float]]
"""As `by_squared_error`."""


def select_weights(
    pilot: Pilot,
    full: FeatureMap,
    stationary: Fit,
    prior: WeightPrior,
    related: Proposal | None = None,
    temper: Temper | None = None,
) -> Proposal:
    """related: the proposal for the same rows under another transform."""
    flat = stationary.as_start_for(full)
    if related and (near := _borrowed(pilot, full, stationary, related)):
        shrunk = shrinkage.select(pilot, near, prior, related.shrunk and related.shrunk.strengths)
    else:
        shrunk = shrinkage.select(pilot, pilot.near(full, flat, stationary.observations), prior)
    observations = shrunk.near.observations
    start = Start(full, shrunk.near.raw, shrunk.strengths, shrunk.curvature / pilot.share)
    if not prior.searched:
        return Proposal(start, observations, stationary=stationary)

    facts, factor = _gains(shrunk, stationary), 1.0
    weights = ~full.parameters.reported
    are_all_chosen = not prior.given and full.parameters.precision(shrunk.strengths)[weights].all()
    if temper and are_all_chosen and start.raw[weights].any():
        factor, ratio = pilot.trainer.noted("share", lambda: temper(pilot, stationary, shrunk))
        facts |= {"left_out_rmspe_ratio": ratio, "share_of_weights_kept": factor}
        start = towards(flat, start, factor)
    facts = _strengths(start) | facts
    return Proposal(_pruned(start), observations, factor, facts, stationary, shrunk)


def _borrowed(
    pilot: Pilot, full: FeatureMap, stationary: Fit, related: Proposal
) -> Neighbourhood | None:
    """At the `related` proposal's fit, if that brings most of the gain here that it did there.

    It does not where its variance field has stood in for the transform.
    """
    if related.shrunk is None or related.stationary is None or related.is_stationary:
        return None
    theirs = related.shrunk.near
    raw = full.parameters.pack(theirs.features.parameters.unpack(theirs.raw))
    near = pilot.near(full, raw, stationary.observations)
    their_gain = related.stationary.loss - related.shrunk.loss
    return near if stationary.loss - pilot.loss(near) > LEAST_BORROWED * their_gain > 0 else None


def shrinkage_factor(stationary: Array, warped: Array) -> tuple[float, float]:
    """How far to go from the stationary model, and the ratio of RMSPE that is then expected.

    The likelihood rewards a narrow interval where the field is calm more than a small error
    where it is rough. So it can prefer a model whose errors, `warped`, are larger on the whole.
    """
    squares = np.mean((stationary + FACTORS[:, None] * (warped - stationary)) ** 2, axis=1)
    last = np.flatnonzero(squares <= (1 + SLACK) * squares.min())[-1]
    return float(FACTORS[last]), float(np.sqrt(squares[last] / np.mean(stationary**2)))


def towards(flat: Array, start: Start, factor: float) -> Start:
    """`start` with only `factor` of its way from the stationary `flat`, and held there."""
    if factor == 1:
        return start
    # The stationary model's anisotropy returns with it, and that has no prior.
    strengths = {group: s for group, s in start.strengths.items() if group != ANISOTROPY}
    raw = flat + factor * (start.raw - flat)
    return start._replace(raw=raw, strengths=strengths, holds_weights=True)


def _gains(shrunk: Shrunk, stationary: Fit) -> dict[str, Any]:
    return {
        "rows": stationary.observations.size,
        "log_likelihood_gain": stationary.loss - shrunk.loss,
        "log_evidence_gain": shrunk.log_evidence(shrunk.overdispersion, over=stationary.loss),
        "overdispersion": shrunk.overdispersion,
    }


def by_squared_error(pilot: Pilot, stationary: Fit, shrunk: Shrunk) -> tuple[float, float]:
    """The `shrinkage_factor` for the errors of left-out rows under each of the two."""
    flat = pilot.near(stationary.features, stationary.raw, stationary.observations)
    near = shrunk.near
    covariance = evidence.covariance(near.features.parameters, shrunk.curvature, shrunk.strengths)
    return shrinkage_factor(
        left_out.errors(flat.features, flat.raw, flat.observations, flat.beta),
        left_out.errors(near.features, near.raw, near.observations, near.beta, covariance),
    )


def _pruned(start: Start) -> Start:
    """Without the layers and bumps that are switched off."""
    assert start.curvature is not None
    parameters = start.features.parameters
    kept = parameters.reported | np.isfinite(parameters.precision(start.strengths))
    return start._replace(
        features=start.features.pruned(set(parameters.names[kept])),
        raw=start.raw[kept],
        curvature=start.curvature[np.ix_(kept, kept)],
    )


def _strengths(start: Start) -> dict[str, Any]:
    return {
        f"shrinkage of {group}": round(strength, 3) if math.isfinite(strength) else "not used"
        for group, strength in start.strengths.items()
    }

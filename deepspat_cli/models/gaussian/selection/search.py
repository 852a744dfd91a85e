"""From the model that a spec allows to the one that the data support, and where its fit starts."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.inference.estimate import Start
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.options import GaussianOptions
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.selection import left_out, shrinkage
from deepspat_cli.models.gaussian.selection.pilot import Fit, Pilot
from deepspat_cli.models.gaussian.selection.shrinkage import Prior, Shrunk
from deepspat_cli.models.gaussian.selection.stationary import fit_stationary, with_best_scales
from deepspat_cli.training import evidence
from deepspat_cli.training.trainer import Trainer
from deepspat_cli.warp.deformation import ANISOTROPY
from deepspat_cli.warp.options import Warp

PILOT_ABOVE = 500
"""A stationary fit to fewer rows than this is quicker without a pilot."""


class Selection(NamedTuple):
    start: Start
    effective_weights: float = 0.0
    """How many of the warp's and the variance field's weights the data, not the prior, decide."""
    facts: dict[str, Any] | None = None
    """For run.json, where a choice was made."""


def select(
    full: FeatureMap,
    model: GaussianOptions,
    warp: Warp,
    observations: Observations,
    trainer: Trainer,
    seed: int,
) -> Selection:
    prior = Prior.of(full.parameters, model, warp)
    chooses = bool(prior.searched) or model.scales == "auto"
    costly = observations.size > PILOT_ABOVE or not full.parameters.reported.all()
    wanted = chooses or (costly and trainer.options.optimizer == "lbfgs")
    if not (wanted and trainer.options.max_steps and full.parameters.size):
        return Selection(Start(full, full.parameters.pack(), prior.given))

    pilot = Pilot(model, observations, trainer, seed)
    stationary = fit_stationary(pilot, full)
    if model.scales == "auto":
        stationary = with_best_scales(pilot, stationary)
        full = full.of(full.process.with_correlation(stationary.features.process.correlation))
    selection = select_weights(pilot, full, stationary, prior)
    if selection.facts and model.scales == "auto":
        selection.facts["scales"] = full.process.correlation.scales
    return selection


def select_weights(pilot: Pilot, full: FeatureMap, stationary: Fit, prior: Prior) -> Selection:
    """The warp and the variance field, as far as they improve on the `stationary` fit."""
    flat = stationary.as_start_for(full)
    shrunk = shrinkage.select(pilot, full, flat, prior)
    start = Start(full, shrunk.optimum.raw, shrunk.strengths, shrunk.curvature / pilot.share)
    if not prior.searched:
        return Selection(start, _effective_weights(start))

    facts, factor = _gains(pilot, full, shrunk, stationary), 1.0
    weights = ~full.parameters.reported
    all_shrunk = full.parameters.precision(shrunk.strengths)[weights].all()
    if start.raw[weights].any() and all_shrunk and not prior.given:
        factor, ratio = _shrinkage_factor(pilot, full, flat, shrunk)
        facts |= {"left_out_rmspe_ratio": ratio, "share_of_weights_kept": factor}
        start = towards(flat, start, factor)
    start = _pruned(start)
    return Selection(start, factor * _effective_weights(start), _strengths(start) | facts)


def towards(flat: Array, start: Start, factor: float) -> Start:
    """`start` with only `factor` of its way from the stationary `flat`, and held there."""
    if factor == 1:
        return start
    # The stationary model's anisotropy returns with it, and that has no prior.
    strengths = {pool: s for pool, s in start.strengths.items() if pool != ANISOTROPY}
    raw = flat + factor * (start.raw - flat)
    return start._replace(raw=raw, strengths=strengths, holds_weights=True)


def _gains(pilot: Pilot, full: FeatureMap, shrunk: Shrunk, stationary: Fit) -> dict[str, Any]:
    gain = stationary.loss - shrunk.optimum.loss
    occam = evidence.occam_factor(full.parameters, shrunk.curvature, shrunk.strengths)
    return {
        "rows": pilot.observations.size,
        "log_likelihood_gain": gain,
        "log_evidence_gain": (gain - shrunk.optimum.penalty) / shrunk.overdispersion - occam,
        "overdispersion": shrunk.overdispersion,
    }


def _shrinkage_factor(
    pilot: Pilot, full: FeatureMap, flat: Array, shrunk: Shrunk
) -> tuple[float, float]:
    def errors(raw: Array, covariance: Array | None) -> Array:
        beta = pilot.near(full, raw).likelihood.trend(raw).beta
        return left_out.errors(full, raw, pilot.observations, beta, covariance).error

    covariance = evidence.covariance(full.parameters, shrunk.curvature, shrunk.strengths)
    return left_out.shrinkage_factor(errors(flat, None), errors(shrunk.optimum.raw, covariance))


def _pruned(start: Start) -> Start:
    """Without the layers and bumps that are switched off."""
    assert start.curvature is not None
    parameters = start.features.parameters
    kept = parameters.reported | np.isfinite(parameters.precision(start.strengths))
    return start._replace(
        features=start.features.keeping(set(parameters.names[kept])),
        raw=start.raw[kept],
        curvature=start.curvature[np.ix_(kept, kept)],
    )


def _effective_weights(start: Start) -> float:
    assert start.curvature is not None
    parameters = start.features.parameters
    shares = evidence.covariance(parameters, start.curvature, start.strengths) * start.curvature
    return float(shares[~parameters.reported].sum())


def _strengths(start: Start) -> dict[str, Any]:
    return {
        f"shrinkage of {pool}": round(strength, 3) if math.isfinite(strength) else "not used"
        for pool, strength in start.strengths.items()
    }

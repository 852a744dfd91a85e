"""Fit a Gaussian model: a cheap pilot, then the chosen solver on all the data."""

from __future__ import annotations

import logging
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from deepspat_cli.covariance.linalg import JITTERS
from deepspat_cli.data.dataset import Array
from deepspat_cli.errors import ComputationError
from deepspat_cli.models.gaussian import left_out, variance
from deepspat_cli.models.gaussian.alignment import aligning_weights
from deepspat_cli.models.gaussian.information import information
from deepspat_cli.models.gaussian.likelihood import FeatureMap, Likelihood
from deepspat_cli.models.gaussian.nngp import TIMED_NEIGHBORS, NearestNeighbours
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.options import GaussianOptions
from deepspat_cli.models.gaussian.pilot import Pilot, Prior, Start
from deepspat_cli.models.gaussian.process import Process
from deepspat_cli.models.gaussian.solver import Solver, coefficients
from deepspat_cli.training import curvature, evidence
from deepspat_cli.training.parameters import Parameters
from deepspat_cli.training.trainer import Optimum, Trainer
from deepspat_cli.warp.deformation import ANISOTROPY
from deepspat_cli.warp.options import Warp

log = logging.getLogger("deepspat")

PILOT_ABOVE = 500
"""A stationary fit to fewer rows than this is quicker without a pilot."""
SAMPLED_ABOVE = 20_000
"""With more rows, nngp takes its standard errors from the information in a sample."""
REFRESHES = 2
ROWS_PER_TOLERANCE = 500
"""The loss grows with the rows, and so does the change in it that is immaterial."""


class Estimate(NamedTuple):
    process: Process
    parameters: Parameters
    raw: Array
    covariance: Array
    """Of the raw entries that are reported."""
    beta: Array
    beta_covariance: Array
    details: dict[str, Any]


def estimate(
    process: Process, solver: Solver, observations: Observations, warp: Warp, trainer: Trainer
) -> Estimate:
    model = solver.options
    full, start = _start(process, model, observations, warp, trainer, solver.seed)
    solver = replace(solver, kernel=full.process.kernel)
    features, start = _pruned(full, model, start)
    parameters, (raw, guide) = features.parameters, _adapted(features, solver, observations, start)

    field = features.field(raw, features.process.inputs(observations))
    for leg in range(REFRESHES):
        likelihood, jitter = _firm_likelihood(features, solver, observations, raw)
        fit = trainer.minimize(
            "fit" if leg == 0 else f"fit {leg + 1}",
            likelihood,
            parameters,
            raw,
            strengths=start.strengths,
            free=parameters.reported if start.trust < 1 else None,
            curvature=guide,
            looseness=max(1.0, observations.size / ROWS_PER_TOLERANCE),
        )
        raw, before = fit.raw, field
        field = features.field(raw, features.process.inputs(observations))
        if not solver.outdated(before, field):
            break
    if jitter:
        log.warning(
            "the covariance matrix was singular, so the noise has %g of the variance added",
            jitter,
        )
    gram = likelihood.gram(raw)
    effective = _effective_weights(parameters, start)
    inflation = 1 + 2 * effective / observations.size
    if start.comparison and effective:
        firmer = observations._replace(error_variance=observations.error_variance + jitter)
        count = TIMED_NEIGHBORS if process.time else left_out.NEIGHBORS
        inflation *= left_out.widening(*left_out.errors(features, raw, firmer, gram, None, count))
    details: dict[str, Any] = {
        "objective": fit.loss + _constant(process, observations),
        "penalty": fit.penalty,
        "converged": fit.converged,
        "solver": model.solver,
        "seed": solver.seed,
        "jitter": jitter,
        "scales": solver.kernel.scales,
        "weights": sorted(set(parameters.names[~parameters.reported].tolist())),
        "effective_weights": effective,
        "inflation": inflation,
    }
    if start.comparison:
        details["selection"] = _selection(start) | (
            {"scales": solver.kernel.scales} if model.scales == "auto" else {}
        )
    covariance = _covariance(features, solver, observations, likelihood, fit, start)
    return Estimate(features.process, parameters, raw, covariance, *coefficients(gram), details)


def _feature_map(model: GaussianOptions, process: Process) -> FeatureMap:
    return FeatureMap(process, model.configured(Parameters(process.parameters())))


def _start(
    process: Process,
    model: GaussianOptions,
    observations: Observations,
    warp: Warp,
    trainer: Trainer,
    seed: int,
) -> tuple[FeatureMap, Start]:
    """The model with as many scales as it is to have, and where its fit starts."""
    full = _feature_map(model, process)
    parameters, prior = full.parameters, _prior(full.parameters, model, warp)
    weighty = observations.size > PILOT_ABOVE or not parameters.reported.all()
    wanted = prior.searched or model.scales == "auto"
    wanted = wanted or (weighty and trainer.options.optimizer == "lbfgs")
    if not (wanted and trainer.options.max_steps and parameters.size):
        return full, Start(parameters.pack(), prior.given)

    pilot = Pilot(model, observations, trainer, seed)
    # The pilot has no basis functions.
    warped = full if process.knots is None else FeatureMap(replace(process, knots=None), parameters)
    plain, shifts = warped, aligning_weights(process, pilot.observations)
    if not parameters.reported.all():
        plain = _feature_map(model, warped.process.keeping(shifts))
    flat = pilot.stationary(plain, plain.parameters.pack(shifts))
    found = plain.parameters.unpack(flat.raw)
    if model.scales == "auto":
        nested = _feature_map(model, plain.process.with_scales(2))
        fit = pilot.second_scale(nested, found)
        if flat.loss - fit.loss > math.log(pilot.observations.size):  # Schwarz's criterion
            full = warped = _feature_map(model, process.with_scales(2))
            found = nested.parameters.unpack(fit.raw)
    return full, pilot.warped(warped, full.parameters.pack(found), prior, flat)


def _prior(parameters: Parameters, model: GaussianOptions, warp: Warp) -> Prior:
    """Sort the pools into those whose strength the spec gives, and those to search."""
    pools = dict(zip(parameters.pools.tolist(), parameters.groups.tolist(), strict=True))
    shrinkage = {"warp": warp.shrinkage, "variance": model.variance_field.shrinkage}
    settings = {pool: shrinkage[group] for pool, group in pools.items() if group in shrinkage}
    if ANISOTROPY in pools and warp.space and warp.shrinkage == "auto":
        settings[ANISOTROPY] = "auto"
    asked_for = [variance.COVARIATES] + ([] if model.variance == "auto" else list(variance.BUMPS))
    return Prior(
        {pool: float(value) for pool, value in settings.items() if not isinstance(value, str)},
        [pool for pool, value in settings.items() if value == "auto"],
        asked_for,
    )


def _pruned(full: FeatureMap, model: GaussianOptions, start: Start) -> tuple[FeatureMap, Start]:
    """The model without the layers and bumps that the search switched off."""
    parameters = full.parameters
    kept = parameters.reported | np.isfinite(parameters.precision(start.strengths))
    if kept.all() or start.curvature is None:
        return full, start
    features = _feature_map(model, full.process.keeping(set(parameters.names[kept])))
    return features, start._replace(
        raw=start.raw[kept], curvature=start.curvature[np.ix_(kept, kept)]
    )


def _adapted(
    features: FeatureMap, solver: Solver, observations: Observations, start: Start
) -> tuple[Array, Array | None]:
    """The pilot's result as a start and a curvature.

    Basis functions leave to the nugget much that the pilot's process explained. So they tell
    less about the warp, and may do better to start from none.
    """
    parameters = features.parameters
    if features.process.knots is None or start.curvature is None:
        return start.raw, start.curvature
    raw = np.where(parameters.names == "nugget", np.log(0.2), start.raw)
    likelihood, _ = _firm_likelihood(features, solver, observations, raw)
    starts = (raw, np.where(parameters.reported, raw, 0.0))
    return min(starts, key=lambda raw: likelihood(raw)[0]), start.curvature / 10


def _firm_likelihood(
    features: FeatureMap, solver: Solver, observations: Observations, raw: Array
) -> tuple[Likelihood, float]:
    """The likelihood, with the least jitter that makes it finite at `raw`."""
    inputs = features.process.inputs(observations)
    evaluator = solver.evaluator(observations, features.field(raw, inputs))
    for jitter in JITTERS:
        firmer = inputs._replace(error_variance=inputs.error_variance + jitter)
        likelihood = Likelihood(features, firmer, evaluator)
        if math.isfinite(likelihood(raw)[0]):
            return likelihood, jitter
    raise ComputationError(
        "the covariance matrix is singular at the starting values; "
        "give a larger nugget, or a shorter range, in model.init or model.fixed"
    )


def _covariance(
    features: FeatureMap,
    solver: Solver,
    observations: Observations,
    likelihood: Likelihood,
    fit: Optimum,
    start: Start,
) -> Array:
    """Of the reported parameters, with the weights held: from the Hessian, or a sample of it."""
    parameters = features.parameters
    precision = parameters.precision(start.strengths)[parameters.reported]
    if isinstance(solver, NearestNeighbours) and observations.size > SAMPLED_ABOVE:
        field = features.field(fit.raw, features.process.inputs(observations))
        order = np.random.default_rng(solver.seed).permutation(observations.size)
        blocks = solver.blocks(observations, field, order)
        gram = likelihood.gram(fit.raw)
        hessian = information(
            features, fit.raw, observations, blocks, gram, parameters.reported
        ).expected
    else:
        hessian = curvature.hessian(likelihood, fit.raw, parameters.reported)
    held = np.isinf(precision)
    return curvature.covariance(
        (hessian + np.diag(np.where(held, 0, precision))) * np.outer(~held, ~held)
    )


def _effective_weights(parameters: Parameters, start: Start) -> float:
    """How many of the warp's and the variance field's weights the data, not the prior, decide."""
    if start.curvature is None:
        return 0.0
    shares = evidence.covariance(parameters, start.curvature, start.strengths) * start.curvature
    return start.trust * float(shares[~parameters.reported].sum())


def _constant(process: Process, observations: Observations) -> float:
    """What the solvers leave out of the loss, with the change back to the data's units."""
    design = observations.columns[:, 1:]
    responses = process.kernel.responses
    freedom = np.bincount(observations.response, minlength=responses) - design.shape[1] / responses
    per_row = np.log(2 * np.pi * process.scales.values.spread**2)
    return float(freedom @ per_row - np.linalg.slogdet(design.T @ design)[1]) / 2


def _selection(start: Start) -> dict[str, Any]:
    chosen = {
        f"shrinkage of {pool}": round(strength, 3) if math.isfinite(strength) else "not used"
        for pool, strength in start.strengths.items()
    }
    return chosen | (start.comparison or {})

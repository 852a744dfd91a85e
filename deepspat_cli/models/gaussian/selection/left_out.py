"""A fit's own rows, each predicted from the others as if it had not been fitted to.

The parameters are not fitted again. One Newton step from the fit takes out the pull of the rows
that are left out, and their information is taken out of the parameters' covariance. The same
goes for the coefficients of the trend, for which that step is exact.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.inference import uncertainty
from deepspat_cli.models.gaussian.inference.information import (
    MOST_BLOCKS,
    Information,
    information,
    informations,
)
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.selection.holdouts import Holdout
from deepspat_cli.models.gaussian.selection.pilot import MOST_ROWS, Neighbourhood
from deepspat_cli.models.gaussian.solvers import conditioning, vecchia
from deepspat_cli.models.gaussian.solvers.nngp import TIMED_NEIGHBORS
from deepspat_cli.training.parameters import Strengths

NEIGHBORS = 30
MOST_LEVERAGE = 0.7
"""Nearer one, a Newton step from the fit says little about the fit without the rows."""
MOST_FOLD_LEVERAGE = 0.95
"""A tile can hold all that is known of a local weight, which then goes back to its prior."""
MOST_LOG_CHANGE = 2.0
"""An outlier makes the step enormous. For each row it is cut to this change in log variance."""


class Predictions(NamedTuple):
    """For the rows of a holdout, on the standard scale."""

    mean: Array
    variance: Array
    plug_in_variance: Array
    """Without the error in the parameters."""

    def moved(self, step: Array, its_variance: Array) -> Predictions:
        return Predictions(
            self.mean + step, self.variance + its_variance, self.plug_in_variance + its_variance
        )


class LeftOut(NamedTuple):
    predictions: list[Predictions]
    """For each holdout."""
    root: Array
    """Of the covariance of the raw parameters. It has no columns where that is negligible."""


def errors(
    features: FeatureMap,
    raw: Array,
    observations: Observations,
    beta: Array,
    covariance: Array | None = None,
) -> Array:
    """Of a sample of the rows. Given the `covariance` of `raw`, each is freed of its row's pull."""
    points = features.at(raw, observations).points()
    rows = np.arange(0, len(points), -(-len(points) // MOST_BLOCKS))
    rows = rows[observations.censoring[rows] == 0]
    blocks = conditioning.leave_one_out_blocks(points, observations.replicate, NEIGHBORS, rows)
    entries = np.full(len(raw), covariance is not None)
    held_out = information(features, raw, observations, blocks, beta, entries)
    if covariance is None:
        return held_out.error * held_out.sd
    pull = covariance @ held_out.g
    leverage = np.sum(pull * held_out.g, axis=0).clip(0, MOST_LEVERAGE)
    step = np.sum(pull * held_out.scores, axis=0) / (1 - leverage)
    return held_out.sd * (held_out.error - step)


def predictions(
    near: Neighbourhood,
    strengths: Strengths,
    holdouts: Sequence[Holdout],
    pull: float = 1.0,
    linearised: bool = True,
    rough: bool = False,
) -> LeftOut:
    """As new rows get them: with the parameters' uncertainty, if that is `linearised`.

    pull: the share of the fitted weights that the model has kept, and so of each row's pull.
    rough: from fewer neighbours, in a third of the time, which does to compare models.
    """
    features, observations, raw = near.features, near.observations, near.raw
    points = near.field.points()
    neighbors = _neighbors(features, rough)
    block_sets = [holdout.blocks(observations, points, neighbors) for holdout in holdouts]
    # With more rows than a pilot takes, there are about a hundred for every parameter.
    uncertain = observations.size <= MOST_ROWS
    training_blocks = near.blocks if uncertain else near.blocks[:1]
    entries = uncertain & np.isfinite(features.parameters.precision(strengths))
    training, *held_out = informations(
        features, raw, observations, [training_blocks, *block_sets], near.beta, entries
    )
    curvature = np.zeros((len(raw), len(raw)))
    curvature[np.ix_(entries, entries)] = training.expected
    root = uncertainty.posterior_root(features.parameters, curvature, strengths)
    root = root if uncertain else root[:, :0]

    # Along the columns of the root, the parameters' covariance is the identity.
    training, *held_out = (each.along(root[entries]) for each in (training, *held_out))
    in_trend, predicted = _in_the_trend(near, training_blocks, training), []
    # The shapes of the trend cannot be learnt again, so every row has their average leverage.
    of_learning = min(features.process.learnt_freedom / observations.size, MOST_LEVERAGE)
    for holdout, blocks, rows in zip(holdouts, block_sets, held_out, strict=True):
        change = _without(holdout, rows, training, training_blocks)
        if not linearised:
            zeros = np.zeros_like(change.mean)
            change = change._replace(variance_of_mean=zeros, variance_of_log_variance=zeros)
        of_trend = _without(holdout, _in_the_trend(near, blocks, rows), in_trend, training_blocks)
        step = of_trend.mean - of_learning * (rows.error - of_trend.mean)
        fitted = _predicted(observations, holdout.rows, rows, change, pull)
        predicted.append(fitted.moved(rows.sd * step, rows.sd**2 * of_trend.variance_of_mean))
    # The error in the trend is part of kriging, and that in a family's parameters is negligible.
    moves_features = root[~features.process.beyond_the_features(features.parameters)].any(axis=0)
    return LeftOut(predicted, root[:, moves_features & linearised])


def as_fitted(
    features: FeatureMap, raw: Array, observations: Observations, beta: Array, holdout: Holdout
) -> Predictions:
    """With the parameters held, where they are too few for any row to have pulled them."""
    points = features.at(raw, observations).points()
    blocks = holdout.blocks(observations, points, _neighbors(features))
    none = np.zeros(len(raw), bool)
    (held_out,) = informations(features, raw, observations, [blocks], beta, none)
    unchanged = _Change(*np.zeros((4, len(blocks))))
    return _predicted(observations, holdout.rows, held_out, unchanged, pull=0.0)


def _neighbors(features: FeatureMap, rough: bool = False) -> int:
    if features.process.time:
        return TIMED_NEIGHBORS
    return NEIGHBORS if rough and features.process.kernel.responses == 1 else 2 * NEIGHBORS


class _Change(NamedTuple):
    """[B] each: of a row's mean, in its sd, and of its log variance, once it is left out."""

    mean: Array
    log_variance: Array
    variance_of_mean: Array
    variance_of_log_variance: Array


def _in_the_trend(near: Neighbourhood, blocks: Array, rows: Information) -> Information:
    """That of the `rows` in the coefficients, along directions in which their covariance is the
    identity. An intercept alone owes too little to any row to count."""
    observations, g = near.observations, np.zeros((0, len(blocks)))
    if observations.design.shape[1] > len(observations.transforms):
        whitened = vecchia.whitening(near.field, blocks, observations.size) @ observations.design
        g = (whitened @ np.linalg.cholesky(near.trend.covariance)).T
    return rows._replace(g=g, h=np.zeros_like(g))


def _without(
    holdout: Holdout, held_out: Information, training: Information, training_blocks: Array
) -> _Change:
    if holdout.fold is None:
        return _without_each_row(held_out)
    folds = holdout.fold[holdout.rows], holdout.fold[training_blocks[:, -1]]
    return _without_each_fold(held_out, training, *folds)


def _without_each_row(held_out: Information) -> _Change:
    in_mean, in_variance = np.sum(held_out.g**2, axis=0), np.sum(held_out.h**2, axis=0)
    for_mean = 1 / (1 - in_mean.clip(0, MOST_LEVERAGE))
    for_variance = 1 / (1 - (in_variance / 2).clip(0, MOST_LEVERAGE))
    return _Change(
        mean=for_mean * np.sum(held_out.g * held_out.scores, axis=0),
        log_variance=for_variance * np.sum(held_out.h * held_out.scores, axis=0),
        variance_of_mean=for_mean * in_mean,
        variance_of_log_variance=for_variance * in_variance,
    )


def _without_each_fold(
    held_out: Information, training: Information, fold_of_row: Array, training_fold: Array
) -> _Change:
    change = _Change(*np.zeros((4, len(fold_of_row))))
    for fold in np.unique(fold_of_row):
        rows, lost = fold_of_row == fold, training.take(training_fold == fold)
        leverages, axes = np.linalg.eigh(lost.expected)
        covariance = axes / (1 - leverages.clip(0, MOST_FOLD_LEVERAGE)) @ axes.T
        step, g, h = covariance @ lost.scores.sum(axis=1), held_out.g[:, rows], held_out.h[:, rows]
        change.mean[rows], change.log_variance[rows] = step @ g, step @ h
        change.variance_of_mean[rows] = np.sum(g * (covariance @ g), axis=0)
        change.variance_of_log_variance[rows] = np.sum(h * (covariance @ h), axis=0)
    return change


def _predicted(
    observations: Observations, rows: Array, held_out: Information, change: _Change, pull: float
) -> Predictions:
    pull = pull * MOST_LOG_CHANGE / np.abs(change.log_variance).clip(MOST_LOG_CHANGE)
    mean = observations.columns[rows, 0] - held_out.sd * (held_out.error - pull * change.mean)
    # A pseudo-observation's noise is not predicted, though `held_out` is relative to it too.
    with_pseudo = (held_out.sd**2).clip(1e-300)
    variance = with_pseudo - (observations.pseudo.variance[rows] if observations.pseudo else 0)
    variance = variance.clip(1e-12)
    ratio = with_pseudo / variance
    log_change = (pull * ratio * change.log_variance).clip(-MOST_LOG_CHANGE, MOST_LOG_CHANGE)
    factor = uncertainty.variance_factor(ratio**2 * change.variance_of_log_variance)
    widened = variance * factor + with_pseudo * change.variance_of_mean
    return Predictions(mean, np.exp(log_change) * widened, np.exp(log_change) * variance)

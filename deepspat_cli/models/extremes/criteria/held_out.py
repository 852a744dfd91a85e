"""Proper scores of held-out events, as columns of scores.parquet."""

from __future__ import annotations

from collections.abc import Callable

from deepspat_cli.covariance.variogram import Semivariogram
from deepspat_cli.models.extremes.criteria.pairwise import Pairwise
from deepspat_cli.models.extremes.criteria.score_matching import ScoreMatching, Weight
from deepspat_cli.models.extremes.dependence.pairs import Pairs
from deepspat_cli.models.extremes.dependence.risk import Risk
from deepspat_cli.models.extremes.sample import HeldOut

Scorer = Callable[[HeldOut, Semivariogram], dict[str, float]]

SCORED_TERMS = 10_000_000
"""Held-out data with more pairs times replicates than this are scored on a fixed sample."""


def pairwise_log_likelihood(held_out: HeldOut, variogram: Semivariogram) -> dict[str, float]:
    pairs, maxima = Pairs.touching(held_out.scored), held_out.events.values
    fraction = min(1.0, SCORED_TERMS / (pairs.size * len(maxima)))
    likelihood = Pairwise(maxima, pairs, fraction, seed=0)
    return {"pairwise_log_likelihood": likelihood.mean_log_likelihood(variogram)}


def gradient_score(
    held_out: HeldOut, variogram: Semivariogram, risk: Risk, weight: Weight
) -> dict[str, float]:
    criterion = ScoreMatching(held_out.events, risk, weight, held_out.scored)
    return {"gradient_score": criterion.mean_score(variogram)}

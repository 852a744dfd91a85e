"""`model.trend`: which terms in the covariates are worth fitting with the field, and their shapes.

All is learnt from normal scores, which suit any transform or family well enough. The sizes of the
terms, and their coefficients, are left to the fit.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from deepspat_cli.data.dataset import Array, Dataset, distinct
from deepspat_cli.geometry.neighbors import Index
from deepspat_cli.models.gaussian.covariates import relevance
from deepspat_cli.models.gaussian.covariates.relevance import Alike, Curved, Exponential, Straight
from deepspat_cli.models.gaussian.mean.forest import Forest, Trees
from deepspat_cli.models.gaussian.mean.learnt import Freedom, LearntTrend
from deepspat_cli.models.gaussian.mean.ranks import Ranks
from deepspat_cli.models.gaussian.mean.surface import MOST_FUNCTIONS, Surface
from deepspat_cli.models.gaussian.options import UNSHRUNK
from deepspat_cli.models.gaussian.standard import Standard

LEAST_SHRUNK = 3
"""Shrinking helps only from so many coefficients (Stein, 1956)."""
DENSE_ROWS, CLUSTER = 800, 4
"""More rows are sampled in clusters, in which the field cancels as it does among all the rows."""
FOREST_ROWS = 10_000
DESIGNS = 5
LEAST_SITES = 20
"""For `auto` to try more than a line."""
LEAST_GAIN = 2.0
"""In the log-likelihood, for `auto` to keep a surface."""
LEAST_Z = 1.0
"""Of a forest's coefficient beside the line and the field, for `auto` to keep it."""


class OfResponse(NamedTuple):
    slopes: Array
    """The logs of their variances, for each covariate."""
    scales: Array | None
    """The logs of their squares, if a surface is wanted."""
    trees: Trees | None
    freedom: Freedom


def first_guess(trend: str | None, data: Dataset) -> LearntTrend:
    """Enough to check a spec by: a line that is shrunk if the fitted one will be."""
    if trend in (None, UNSHRUNK) or data.covariates.shape[1] < LEAST_SHRUNK:
        return LearntTrend()
    return LearntTrend(_shares(data, np.zeros(len(data.encoding.covariates))))


def memory(trend: str | None, rows: int) -> int:
    """In bytes, for the copies of a surface's design."""
    return DESIGNS * 8 * MOST_FUNCTIONS * rows if trend in ("auto", "smooth") else 0


def learnt(trend: str | None, data: Dataset, seed: int) -> LearntTrend:
    guess = first_guess(trend, data)
    if trend in (None, UNSHRUNK) or (trend == "linear" and guess.shares is None):
        return guess
    ranks, rng = Ranks.of(data), np.random.default_rng(seed)
    each = [
        _of_response(trend, data.take(np.isfinite(values)), response, ranks, rng)
        for response, values in enumerate(data.values.T)
    ]
    freedom = Freedom(*np.sum([one.freedom for one in each], axis=0).tolist())
    result = LearntTrend(freedom=freedom._replace(of_line=0.0))
    if guess.shares is not None:
        slopes = np.mean([one.slopes for one in each], axis=0)
        result = LearntTrend(_shares(data, slopes), freedom=freedom)
    if scales := [one.scales for one in each if one.scales is not None]:
        logs, (_, owner) = np.mean(scales, axis=0), data.take(slice(1)).covariates_by_level()
        some = data.take(rng.permutation(len(data))[:DENSE_ROWS])
        result = result._replace(surface=Surface.of(some, ranks, np.exp(logs / 2)[owner], rng))
    if trees := [one.trees for one in each if one.trees]:
        result = result._replace(forest=Forest(ranks, trees))
    return result


def _of_response(
    trend: str | None, data: Dataset, response: int, ranks: Ranks, rng: np.random.Generator
) -> OfResponse:
    if trend == "auto" and len(distinct(data.places)[0]) < LEAST_SITES:
        trend = "linear"
    scores = _normal_scores(data.values[:, response] / data.efforts)
    rows = _clustered_sample(data, rng)
    sample, values = data.take(rows), scores[rows]
    scale = Standard.of(data.covariates)
    line = Straight(scale(sample.covariates) * _sizes(data, scale), _owners(data))
    summands = [*_field(sample), line]
    straight, scales, trees = relevance.fitted(summands, values), None, None
    freedom = Freedom(of_line=line.freedom(straight.logs[-1]))

    if trend in ("auto", "smooth"):
        surface = Curved(ranks(sample), sample.covariates_by_level()[1])
        curved = relevance.fitted([*summands, surface], values, straight.logs)
        if trend == "smooth" or curved.loss < straight.loss - LEAST_GAIN:
            scales = curved.logs[-1][1:]
            freedom = freedom._replace(of_surface=1 + surface.freedom(scales))
    if trend in ("auto", "forest"):
        chosen = rng.permutation(len(data))[:FOREST_ROWS]
        grown = Trees.grown(ranks(data.take(chosen)), scores[chosen], data.places[chosen], rng)
        column = grown.predict(ranks(sample), sample.places)
        pull = straight.precision @ column
        if trend == "forest" or pull @ values > LEAST_Z * np.sqrt(pull @ column):
            trees = grown
    return OfResponse(straight.logs[-1], scales, trees, freedom)


def _normal_scores(values: Array) -> Array:
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    scores = ndtri((np.cumsum(counts) - counts / 2) / len(values))[place, None]
    return Standard.of(scores)(scores)[:, 0]


def _shares(data: Dataset, slopes: Array) -> Array:
    """As `LearntTrend.shares`, given the logs of the variances of the covariates' `slopes`."""
    shares = np.exp(slopes)[_owners(data)] * _sizes(data, Standard.of(data.covariates)) ** 2
    return shares / shares.sum()


def _owners(data: Dataset) -> Array:
    counts = [len(data.encoding.terms([name])) for name in data.encoding.covariates]
    return np.repeat(np.arange(len(counts)), counts)


def _sizes(data: Dataset, scale: Standard) -> Array:
    """Of the standardised columns. A rare level is no likelier to differ than a common one."""
    is_level = np.isin(data.encoding.covariates, data.encoding.factors)[_owners(data)]
    return np.where(is_level, 2 * scale.spread, 1.0).clip(max=1)


def _field(data: Dataset) -> list[relevance.Summand]:
    """Over the map, and over time or depth too. It takes what the covariates only resemble."""
    points = _points(data)
    places, levels = np.split(points, [data.places.shape[1]], axis=1)
    on_the_map = cdist(places, places)
    summands: list[relevance.Summand] = [Alike(np.eye(len(data))), Exponential([on_the_map])]
    if levels.size:
        along = cdist(levels, levels)
        summands += [Alike(on_the_map == 0), Exponential([along]), Exponential([on_the_map, along])]
    return summands


def _points(data: Dataset) -> Array:
    """The places, and then any depth, time and replicate. Each spans about one."""
    levels = [*data.coords[:, data.places.shape[1] :].T, *data.occasions]
    parts = [data.places, *(level[:, None] for level in levels)]
    return np.hstack([part / (np.ptp(part, axis=0).max() or 1.0) for part in parts])


def _clustered_sample(data: Dataset, rng: np.random.Generator) -> Array:
    if len(data) <= DENSE_ROWS:
        return np.arange(len(data))
    points = _points(data)
    centres = rng.permutation(len(data))[: DENSE_ROWS // CLUSTER]
    return np.unique(Index(points).nearest(points[centres], CLUSTER))

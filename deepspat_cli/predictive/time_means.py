"""The law of a mean over time, and of the number of times above a value, at a place or in an area.

Each row has its own law, and the rows depend on each other as some joint draws of normal scores do.
Means, and a place's expected counts, are exact sums over the rows' laws. The rest is from draws.

Most of the error of a mean is linear in the scores, and so is normal. The draws of that part are
moved to even quantiles, which leaves in the limits little of the noise of having few draws.

Dimension letters: D draws, G groups of rows, T times, V values to exceed.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from deepspat_cli.backend import chunks
from deepspat_cli.data.dataset import Array
from deepspat_cli.predictive.law import Law

TINY = 1e-300


class TimeMeans(NamedTuple):
    mean: Array  # [G, P]
    sd: Array  # [G, P], of the noise-free mean
    draws: Array  # [D, G, P], of the mean that would be recorded
    expected_counts: Array  # [V, G, P]
    counts: Array  # [V, D, G, P]

    def widened(self, error: float, rng: np.random.Generator) -> TimeMeans:
        """For an independent error in the logarithm of a positive mean, whose sd is `error`."""
        scores = rng.permutation(ndtri(_even_levels(len(self.draws))))
        draws = self.draws * np.exp(error * scores)[:, None, None]
        return self._replace(sd=np.hypot(self.sd, error * self.mean), draws=draws)


class AreaSample(NamedTuple):
    """The n rows that are drawn for an area: those of some of its cells, at all of the times."""

    cell: Array  # [n], numbered from zero
    time: Array  # [n], likewise
    weights: Array  # [n], each row's own over its cell's chance
    chances: Array  # [cells], that each had of being chosen


def at_places(
    law: Law,
    scores: Array,
    sizes: Array,
    weights: Array,
    exceed: Sequence[float],
    rng: np.random.Generator,
) -> TimeMeans:
    """For G groups, whose rows follow each other and number `sizes` [G].

    scores: [D, N, P], each row's with a mean of zero and an sd of one. A hurdle takes two.
    weights: [N], which sum to one in each group.
    """
    starts, moments, picks = np.cumsum(sizes) - sizes, law.moments(), _even_levels(len(scores))
    weights = weights[:, None]

    def sums(values: Array) -> Array:
        """From [..., N, P] to [..., G, P]."""
        return np.add.reduceat(values, starts, axis=-2, dtype=float)

    def at_rows(values: Array) -> Array:
        return np.repeat(values, sizes, axis=-2)

    sd = sums(weights * law.process_draws(scores, picks)).std(axis=0)

    white = rng.standard_normal((len(scores), *moments.mean.shape))
    noise_slopes = weights * np.sqrt(moments.noise)
    of_field, of_noise = sums(weights * law.linear_errors(scores)), sums(noise_slopes * white)
    variance = of_field.var(axis=0) + sums(noise_slopes**2)
    # Each score moves by its regression on the linear part, so the rows depend as they did.
    moves = at_rows(_to_even_quantiles(of_field + of_noise, variance) / variance.clip(TINY))
    covariances = np.einsum("dnp,dnp->np", scores, at_rows(of_field)) / len(scores)
    white += noise_slopes * moves
    recorded = law.observation_draws(scores + covariances * moves, white, picks, rng)

    chances = [law.exceedance(value) for value in exceed]
    return TimeMeans(
        mean=sums(weights * moments.mean),
        sd=sd,
        draws=sums(weights * recorded),
        expected_counts=np.reshape([sums(chance) for chance in chances], (-1, *sd.shape)),
        counts=np.reshape([sums(recorded > v) for v in exceed], (-1, *of_field.shape)),
    )


def in_an_area(
    law_at: Callable[[slice], Law],
    scores: Array,
    sample: AreaSample,
    means: Array,
    time_weights: Array,
    exceed: Sequence[float],
) -> TimeMeans:
    """For one group. Noise averages out over an area, so all is of the noise-free process.

    law_at, scores: at some of the rows of the `sample`, and [D, n, P] at all of them.
    means: [T, P], the areal mean at each time, over all the cells.
    time_weights: [T], which sum to one.
    """
    draws, responses = len(scores), means.shape[1]
    picks, unsampled = _even_levels(draws), 1 - sample.chances[:, None]
    by_time = np.zeros((draws, len(means), responses))
    by_cell = np.zeros((draws, len(sample.chances), responses))
    linear, row_variances = np.zeros((draws, responses)), np.empty((len(sample.cell), responses))
    least, greatest = np.full(responses, np.inf), np.full(responses, -np.inf)
    for part in chunks(len(sample.cell), draws * responses):
        law, weights = law_at(part), sample.weights[part, None]
        process, slopes = law.process_draws(scores[:, part], picks), weights * law.moments().sd
        least = np.minimum(least, process.min(axis=(0, 1)))
        greatest = np.maximum(greatest, process.max(axis=(0, 1)))
        errors = weights * (process - process.mean(axis=0))
        by_time += _sums_by(sample.time[part], len(means), errors)
        by_cell += _sums_by(sample.cell[part], len(sample.chances), errors)
        linear += np.sum(weights * law.linear_errors(scores[:, part]), axis=1)
        row_variances[part] = slopes**2

    mean, errors, cell_variances = time_weights @ means, by_time.sum(axis=1), by_cell.var(axis=0)
    excess = np.sum(unsampled * cell_variances, axis=0)
    shrinkage = _shrinkage(errors.var(axis=0), cell_variances.sum(axis=0), excess)
    evened = errors + _to_even_quantiles(linear, linear.var(axis=0))

    variances = np.array([row_variances, unsampled[sample.cell] * row_variances])
    by_time *= _shrinkage(by_time.var(axis=0), *_sums_by(sample.time, len(means), variances))
    areal_means = (means + by_time / time_weights[:, None]).clip(least, greatest)
    counts = np.reshape(
        [np.sum(areal_means > v, axis=1) for v in exceed], (-1, draws, 1, responses)
    )
    return TimeMeans(
        mean=mean[None],
        sd=(shrinkage * errors.std(axis=0))[None],
        draws=(mean + shrinkage * evened).clip(least, greatest)[:, None],
        expected_counts=counts.mean(axis=1),
        counts=counts,
    )


def _shrinkage(variance: Array, of_cells: Array, excess: Array) -> Array:
    """The factor from the error of a sample of cells to that of all the cells.

    A sampled cell stands for several, whose errors are less alike than its own with itself. So of
    the sample's `variance`, the sum `of_cells` of each cell's own has an `excess`. What is left is
    kept above what independent cells would give, which the noise of the draws could take it below.
    """
    of_all = np.maximum(variance, of_cells) - excess
    return np.sqrt(np.minimum(of_all, variance) / variance.clip(TINY))


def _even_levels(count: int) -> Array:
    return (np.arange(count) + 0.5) / count


def _to_even_quantiles(draws: Array, variance: Array) -> Array:
    """What to add to `draws` [D, ...] to make them the even quantiles of a centred normal law."""
    ranks = draws.argsort(axis=0).argsort(axis=0)
    return np.sqrt(variance) * ndtri(_even_levels(len(draws)))[ranks] - draws


def _sums_by(labels: Array, count: int, values: Array) -> Array:
    """[D, count, P]: the sums of `values` [D, n, P] over the rows with each of `labels` [n]."""
    rows = np.arange(len(labels))
    members = sparse.csr_array((np.ones(len(rows)), (labels, rows)), (count, len(rows)))
    return np.stack([(members @ of_one.T).T for of_one in np.moveaxis(values, -1, 0)], axis=-1)

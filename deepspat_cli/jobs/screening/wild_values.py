"""Which values are wild: so far from the others that not even a heavy tail would give them."""

from functools import partial

import numpy as np

from deepspat_cli.data.dataset import Array, Dataset, distinct
from deepspat_cli.geometry.neighbors import Index

GAP = 3.0
"""The least distance from the other values, in their range."""
SIGNIFICANCE = 1e-3
MOST_WILD, WILD_SHARE = 10, 0.1
"""More different values, or a greater share of the rows, are a second population, and no slip."""
LEAST_OTHERS = 6
TAIL = 20
"""So many of the other values show how heavy their tail is."""
NEIGHBOURS, HIGH_RANK = 3, 0.95
"""If most of so many neighbours rank so high, a wild value is the top of a real peak."""
AROUND, ISOLATED, MOST_SEARCHED = 6, 3.0, 200_000
"""A row is compared with so many neighbours, unless they are so many times as far as is usual."""
COUNT_SDS = 2.0


def among(values: Array, significance: float = SIGNIFICANCE) -> Array:
    """A mask of the wild ones among `values` [N], which may hold NaN.

    With a `significance` of one it has all that stand apart, be they of a heavy tail or not.
    """
    different = np.unique(values[np.isfinite(values)])
    most, above = _most_wild(different), partial(_above, significance=significance)
    # Wild values at one end widen the range by which those at the other are judged.
    suspects = above(values, different[most:]), above(-values, -different[::-1][most:])
    for_top, for_bottom = (np.setdiff1d(different, values[wild]) for wild in suspects[::-1])
    return above(values, for_top) | above(-values, -for_bottom[::-1])


def of_response(data: Dataset, response: int, significance: float = SIGNIFICANCE) -> Array:
    """[N]. Counts go by their rate, unless their own noise explains it."""
    values = _telling(data, response)
    rates = values / data.efforts
    wild = among(rates, significance)
    if data.effort is not None and wild.any() and np.nanmax(values % 1) == 0:
        least_rates = (values - COUNT_SDS * np.sqrt(values)) / data.efforts
        wild &= least_rates > np.nanmax(rates[~wild])
    return wild


def among_neighbours(data: Dataset, response: int) -> Array:
    """[N]: those that are wild beside their neighbours of the same time, as a slip in a seasonal
    series is. They must also differ from them by more than all the other values do."""
    wild, residuals = np.zeros(len(data), dtype=bool), _residuals(data, response)
    rows = np.flatnonzero(np.isfinite(residuals))
    if not 2 * AROUND < len(rows) <= MOST_SEARCHED:
        return wild
    points = np.c_[data.coords, 2 * np.ptp(data.coords, axis=0).sum() * _occasion(data)][rows]
    index, residuals = Index(points), residuals[rows]
    contrasts = residuals - np.median(residuals[index.nearest(points, AROUND + 1)], axis=1)
    if (suspect := among(contrasts)).any():
        reach = index.distances(points, AROUND + 1)
        is_isolated = reach > ISOLATED * np.median(reach)
        wild[rows] = suspect & ~is_isolated & (np.abs(contrasts) > np.ptp(residuals[~suspect]))
    return wild


def second_population(data: Dataset, response: int) -> Array:
    """[N]: the smaller of two groups that lie far apart, where no covariate tells them apart."""
    values = _telling(data, response)
    if len(different := np.unique(values[np.isfinite(values)])) < 2 * LEAST_OTHERS:
        return np.zeros(len(data), dtype=bool)
    split = np.diff(different).argmax() + 1
    low, high = different[:split], different[split:]
    gap, sides = high[0] - low[-1], (values <= low[-1], values >= high[0])
    residuals = _residuals(data, response)
    is_explained = residuals[sides[1]].mean() - residuals[sides[0]].mean() < gap / GAP
    is_apart = gap > GAP * (np.ptp(low) + np.ptp(high))
    return min(sides, key=np.count_nonzero) & (is_apart and not is_explained)


def _telling(data: Dataset, response: int) -> Array:
    """[N]: the values, without limits that say little, as <1000 does among values near 10."""
    values = data.values[:, response]
    if data.censoring is None:
        return values
    points_inwards = data.censoring[:, response] * (values - np.nanmedian(values)) < 0
    return np.where(points_inwards, np.nan, values)


def _residuals(data: Dataset, response: int) -> Array:
    """[N]: about the least-squares line in the covariates."""
    values = _telling(data, response)
    is_seen = np.isfinite(values)
    if not (data.covariates.size and is_seen.any()):
        return values
    design = data.covariates - data.covariates[is_seen].mean(axis=0)
    centred = values - values[is_seen].mean()
    return centred - design @ np.linalg.lstsq(design[is_seen], centred[is_seen])[0]


def corroborated(data: Dataset, response: int, wild: Array) -> Array:
    """[N]: the `wild` rows whose nearest rows of the same time stand out on the same side."""
    values, is_peak = data.values[:, response], np.zeros(len(data), dtype=bool)
    occasion = _occasion(data) if wild.any() else np.empty(0)
    low, middle, high = np.nanquantile(values[~wild], [1 - HIGH_RANK, 0.5, HIGH_RANK])
    for value in np.unique(values[wild]):
        if (is_it := values == value).sum() > NEIGHBOURS:  # a code, as no peak is so level
            continue
        for row in np.flatnonzero(is_it).tolist():
            others = np.flatnonzero(np.isfinite(values) & ~is_it & (occasion == occasion[row]))
            distances = np.linalg.norm(data.coords[others] - data.coords[row], axis=1)
            near = values[others[np.argsort(distances)[:NEIGHBOURS]]]
            stand_out = near > high if value > middle else near < low
            is_peak[row] = stand_out.sum() > NEIGHBOURS / 2
    return is_peak


def _occasion(data: Dataset) -> Array:
    """[N]: a number that rows of one time and replicate share."""
    return distinct(np.column_stack([np.zeros(len(data)), *data.occasions]))[1]


def _above(values: Array, different: Array, significance: float) -> Array:
    """A mask of the wild `values` at the top, given their `different` ones in rising order."""
    most_rows = max(1, WILD_SHARE * np.isfinite(values).sum())
    for count in range(_most_wild(different), 0, -1):
        others, least = different[:-count], different[-count]
        is_apart = least - others[-1] > GAP * np.ptp(others)
        if not is_apart or _chance_of_gap(different, count) > significance:
            continue
        if (wild := values >= least).sum() <= most_rows:
            return wild
    return np.zeros(len(values), dtype=bool)


def _most_wild(different: Array) -> int:
    """At one end."""
    most = min(MOST_WILD, max(1, int(WILD_SHARE * len(different))))
    return max(0, min(most, len(different) - LEAST_OTHERS))


def _chance_of_gap(different: Array, count: int) -> float:
    """That a Pareto tail like that of the others leaves such a gap below the top `count`.

    In such a tail the gaps between the ordered logarithms, each times its rank, are independent
    and exponential with one mean. Hill's estimator of that mean is their average.
    """
    size = min(TAIL, (len(different) - count) // 2)
    from_the_top = different[::-1][: count + size + 1] - min(0.0, different[0])
    gaps = -np.diff(np.log(from_the_top)) * np.arange(1, len(from_the_top))
    return float((1 + gaps[count - 1] / gaps[count:].sum()) ** -size)

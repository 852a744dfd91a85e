"""Which values are wild: so far from the others that not even a heavy tail would give them."""

from __future__ import annotations

import numpy as np

from deepspat_cli.data.dataset import Array, Dataset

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


def among(values: Array) -> Array:
    """A mask of the wild ones among `values` [N], which may hold NaN."""
    different = np.unique(values[np.isfinite(values)])
    most = _most_wild(different)
    # Wild values at one end widen the range by which those at the other are judged.
    suspects = _above(values, different[most:]), _above(-values, -different[::-1][most:])
    for_top, for_bottom = (np.setdiff1d(different, values[wild]) for wild in suspects[::-1])
    return _above(values, for_top) | _above(-values, -for_bottom[::-1])


def of_response(data: Dataset, response: int) -> Array:
    """[N]. Counts go by their rate, and a limit of detection is no measurement."""
    rates = data.values[:, response] / data.efforts
    if data.censoring is not None:
        rates[data.censoring[:, response] != 0] = np.nan
    return among(rates)


def corroborated(data: Dataset, response: int, wild: Array) -> Array:
    """[N]: the `wild` rows whose nearest rows of the same time stand out on the same side."""
    values, found = data.values[:, response], np.zeros(len(data), dtype=bool)
    low, middle, high = np.nanquantile(values[~wild], [1 - HIGH_RANK, 0.5, HIGH_RANK])
    for value in np.unique(values[wild]):
        if (is_it := values == value).sum() > NEIGHBOURS:  # a code, as no peak is so level
            continue
        for row in np.flatnonzero(is_it).tolist():
            others = np.flatnonzero(np.isfinite(values) & ~is_it & _at_the_time_of(data, row))
            distances = np.linalg.norm(data.coords[others] - data.coords[row], axis=1)
            near = values[others[np.argsort(distances)[:NEIGHBOURS]]]
            stand_out = near > high if value > middle else near < low
            found[row] = stand_out.sum() > NEIGHBOURS / 2
    return found


def _at_the_time_of(data: Dataset, row: int) -> Array:
    same = np.ones(len(data), dtype=bool)
    for labels in (data.time, data.replicate):
        if labels is not None:
            same &= labels == labels[row]
    return same


def _above(values: Array, different: Array) -> Array:
    """A mask of the wild `values` at the top, given their `different` ones in rising order."""
    most_rows = max(1, WILD_SHARE * np.isfinite(values).sum())
    for count in range(_most_wild(different), 0, -1):
        others, least = different[:-count], different[-count]
        is_apart = least - others[-1] > GAP * np.ptp(others)
        if not is_apart or _chance_of_gap(different, count) > SIGNIFICANCE:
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

"""Means and ratios of scores, with standard errors that allow for errors that move together."""

from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array, distinct
from deepspat_cli.geometry.tiles import tiles

GROUPS = 40
"""Enough for a standard error, and few enough for each to be wider than errors are correlated."""
CLEAR = 2.0
"""The standard errors by which a difference is more than a tie."""


class Statistic(NamedTuple):
    value: float
    std_error: float

    @property
    def is_clear(self) -> bool:
        """Whether it differs from zero by more than chance would make it."""
        return abs(self.value) > CLEAR * self.std_error

    def as_share(self) -> str:
        """Its size, whatever its sign."""
        return f"{abs(self.value):.1%} ± {self.std_error:.1%}"


def neighbourhoods(places: Array) -> Array:
    """[N]: a group for each of `places` [N, D], such that near ones share theirs."""
    sites, site = distinct(places)
    return tiles(sites, min(GROUPS, len(sites)))[site]


def mean(terms: Array, groups: Array) -> Statistic:
    _, group = np.unique(groups, return_inverse=True)
    deviations, count = np.bincount(group, terms - terms.mean()), group.max() + 1
    variance = np.sum(deviations**2) * count / (count - 1) if count > 1 else np.nan
    return Statistic(float(terms.mean()), float(np.sqrt(variance) / len(terms)))


def change(terms: Array, baseline: Array, groups: Array, power: float = 1.0) -> Statistic:
    """(mean of `terms` / mean of `baseline`) ^ `power` - 1, where the two are of the same rows."""
    tiny = np.finfo(float).tiny
    level, base = max(terms.mean(), tiny), max(baseline.mean(), tiny)
    ratio = float((level / base) ** power)
    log_error = mean(terms / level - baseline / base, groups).std_error
    return Statistic(ratio - 1, ratio * power * log_error)

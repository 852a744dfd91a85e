"""The upper tails of N things, in versions that stand for their errors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import ndtri

from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.models.extremes.margins.margins import MarginalLaws, Margins

VERSIONS = 512
"""Beside the estimate. They are evenly spread, and give a limit to a twentieth of an error."""


class Tails(ABC):
    """Of the values in one replicate, with the tail of interest as the upper one."""

    @abstractmethod
    def level(self, period: float) -> Array:
        """[V, N]: what one in `period` replicates passes."""

    @abstractmethod
    def exceedance(self, value: float) -> Array:
        """[V, N]: the probability of passing `value`."""

    @property
    def resolution(self) -> float:
        """A probability that is given as zero may be as much as this."""
        return 0.0


@dataclass(frozen=True)
class PointTails(Tails):
    margins: Margins
    versions: MarginalLaws

    @classmethod
    def at(cls, margins: Margins, rows: Dataset) -> PointTails:
        """All places take the same deviates, so that maps of the limits are smooth."""
        laws = margins.at(rows)
        return cls(margins, laws.erring(_even_deviates(laws.loadings.shape[2])[:, None]))

    def level(self, period: float) -> Array:
        survival = np.full(self.versions.parameters.shape.shape, 1 / period)
        return self.margins.quantile(self.versions, survival)

    def exceedance(self, value: float) -> Array:
        return self.margins.exceedance(self.versions, value)


def versions_of(deviates: Array) -> Array:
    """Zero for the estimate, and then the `deviates` and their opposites."""
    return np.concatenate([0 * deviates[:1], deviates, -deviates])


@cache
def _even_deviates(size: int) -> Array:
    from scipy.stats.qmc import Sobol  # here, as it is slow to load

    return versions_of(ndtri(Sobol(size, seed=0).random(VERSIONS // 2)))

"""Pairs of sites, and the empirical extremal coefficient of each."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, chunks, compiled, constant, tf
from deepspat_cli.data.dataset import Array


class Pairs(NamedTuple):
    first: Array
    second: Array

    @classmethod
    def among(cls, sites: int) -> Pairs:
        """(0, 1), (0, 2), ..., (1, 2), ..."""
        return cls(*(index.astype(np.int32) for index in np.triu_indices(sites, 1)))

    @classmethod
    def touching(cls, sites: Array) -> Pairs:
        """The pairs with at least one end in the mask `sites`."""
        pairs = cls.among(len(sites))
        return pairs.take(sites[pairs.first] | sites[pairs.second])

    @property
    def size(self) -> int:
        return len(self.first)

    def take(self, index: Array | slice) -> Pairs:
        return Pairs(self.first[index], self.second[index])

    def tensors(self) -> list[Tensor]:
        """Both indexes as matrices, with one row unless they have more."""
        return [tf.constant(np.atleast_2d(index)) for index in self]


class Madogram(NamedTuple):
    """An extremal coefficient from the ratio rho = sum |a - b| / sum base, over the replicates in
    which both sites have a value.

    Where a and b are probabilities, the base is 1 and theta = (1 + rho) / (1 - rho): this is the
    F-madogram (Cooley, Naveau and Poncet, 2006). Where they are indicators or `shares` of an
    exceedance, the base is a + b and theta = 1 + rho, so that the conditional exceedance
    probability 2 - theta is the sum of min(a, b) over the sum of their mean.
    """

    values: Array  # [T, S]
    shares: bool

    def coefficients(self, pairs: Pairs) -> Array:
        """[K]: NaN for a pair with no replicate in common."""
        values, parts = constant(self.values), chunks(pairs.size, len(self.values))
        return np.hstack([_theta(values, self.shares, *pairs.take(p).tensors()) for p in parts])


@compiled
def influence(values: Tensor, shares: bool, first: Tensor, second: Tensor) -> Tensor:
    """[T, B]: how much each replicate adds to the error of each coefficient, to first order."""
    gap, base, rho = _terms(values, shares, first, second)
    in_rho = (gap - rho * base) / tf.reduce_sum(base, 0)
    return in_rho if shares else 2 * in_rho / tf.square(1 - rho)


@compiled
def _theta(values: Tensor, shares: bool, first: Tensor, second: Tensor) -> Tensor:
    rho = _terms(values, shares, first, second)[2]
    theta = 1 + rho if shares else (1 + rho) / (1 - rho)
    return tf.where(theta > 2, constant(2.0), theta)


def _terms(values: Tensor, shares: bool, first: Tensor, second: Tensor) -> tuple[Tensor, ...]:
    by_site = tf.transpose(values)
    a, b = (tf.transpose(tf.gather(by_site, index[0])) for index in (first, second))
    gap, zero = tf.abs(a - b), constant(0.0)
    missing = tf.math.is_nan(gap)
    gap, base = tf.where(missing, zero, gap), tf.where(missing, zero, a + b if shares else 1 + zero)
    return gap, base, tf.reduce_sum(gap, 0) / tf.reduce_sum(base, 0)

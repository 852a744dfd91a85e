"""Empirical extremal coefficients, and each replicate's influence on them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, chunks, compiled, constant, tf
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.pairs import Empirical, PairIndex, Pairs


class Pooled(NamedTuple):
    """One coefficient for many pairs."""

    coefficient: float
    std_error: float
    weights: Array
    """[K]: each pair's share in it."""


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

    def empirical(self, pairs: Pairs) -> Empirical:
        values = constant(self.values)
        parts = [
            _theta(values, self.shares, pairs.take(part).tensors())
            for part in chunks(pairs.size, len(self.values))
        ]
        return Empirical(pairs, np.hstack(parts))

    def pooled(self, pairs: Pairs, blocks: Array) -> Pooled:
        """From the sums over all `pairs`, with no cap. `blocks` [T] are independent."""
        ratio = _ratio(constant(self.values), self.shares, pairs.tensors())
        gap, base = ratio.gap.numpy(), ratio.base.numpy()
        with np.errstate(invalid="ignore"):
            rho = gap.sum() / base.sum()
            errors = np.bincount(blocks, (gap - rho * base).sum(axis=1)) / base.sum()
            weights = base.sum(axis=0) / base.sum()
        std_error = _derivative(rho, self.shares) * np.linalg.norm(errors)
        return Pooled(_coefficient(rho, self.shares), std_error, weights)


class Ratio(NamedTuple):
    gap: Tensor  # [T, K]: |a - b|, and zero where either is missing
    base: Tensor  # [T, K], likewise
    rho: Tensor  # [K]


@compiled
def influence(values: Tensor, shares: bool, pairs: PairIndex) -> Tensor:
    """[T, K]: how much each replicate adds to the error of each coefficient, to first order."""
    ratio = _ratio(values, shares, pairs)
    on_rho = (ratio.gap - ratio.rho * ratio.base) / tf.reduce_sum(ratio.base, 0)
    return on_rho * _derivative(ratio.rho, shares)


@compiled
def _theta(values: Tensor, shares: bool, pairs: PairIndex) -> Tensor:
    """Capped at 2, which is independence. NaN stays NaN."""
    theta = _coefficient(_ratio(values, shares, pairs).rho, shares)
    return tf.where(theta > 2, constant(2.0), theta)


def _coefficient(rho: Tensor, shares: bool) -> Tensor:
    return 1 + rho if shares else (1 + rho) / (1 - rho)


def _derivative(rho: Tensor, shares: bool) -> Tensor:
    """Of the coefficient, in rho."""
    return 1.0 if shares else 2 / (1 - rho) ** 2


def _ratio(values: Tensor, shares: bool, pairs: PairIndex) -> Ratio:
    by_site = tf.transpose(values)
    a = tf.transpose(tf.gather(by_site, pairs.first[0]))
    b = tf.transpose(tf.gather(by_site, pairs.second[0]))
    gap, base = tf.abs(a - b), a + b if shares else constant(1.0)
    missing, zero = tf.math.is_nan(gap), constant(0.0)
    gap, base = tf.where(missing, zero, gap), tf.where(missing, zero, base)
    return Ratio(gap, base, rho=tf.reduce_sum(gap, 0) / tf.reduce_sum(base, 0))

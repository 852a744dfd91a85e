"""Empirical extremal coefficients, and each replicate's influence on them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, chunks, compiled, constant, tf
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.dependence.pairs import Empirical, PairIndex, Pairs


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


class Ratio(NamedTuple):
    gap: Tensor  # [T, K]: |a - b|, and zero where either is missing
    base: Tensor  # [T, K], likewise
    rho: Tensor  # [K]


@compiled
def influence(values: Tensor, shares: bool, pairs: PairIndex) -> Tensor:
    """[T, K]: how much each replicate adds to the error of each coefficient, to first order."""
    ratio = _ratio(values, shares, pairs)
    on_rho = (ratio.gap - ratio.rho * ratio.base) / tf.reduce_sum(ratio.base, 0)
    return on_rho if shares else 2 * on_rho / tf.square(1 - ratio.rho)


@compiled
def _theta(values: Tensor, shares: bool, pairs: PairIndex) -> Tensor:
    """Capped at 2, which is independence. NaN stays NaN."""
    rho = _ratio(values, shares, pairs).rho
    theta = 1 + rho if shares else (1 + rho) / (1 - rho)
    return tf.where(theta > 2, constant(2.0), theta)


def _ratio(values: Tensor, shares: bool, pairs: PairIndex) -> Ratio:
    by_site = tf.transpose(values)
    a = tf.transpose(tf.gather(by_site, pairs.first[0]))
    b = tf.transpose(tf.gather(by_site, pairs.second[0]))
    gap, base = tf.abs(a - b), a + b if shares else constant(1.0)
    missing, zero = tf.math.is_nan(gap), constant(0.0)
    gap, base = tf.where(missing, zero, gap), tf.where(missing, zero, base)
    return Ratio(gap, base, rho=tf.reduce_sum(gap, 0) / tf.reduce_sum(base, 0))

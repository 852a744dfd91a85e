"""The Matern correlation, for any smoothness, from a table that is built on the device.

M(h) = 2^(1 - nu) / Gamma(nu) h^nu K_nu(h) is a Gamma mixture of Gaussian correlations:

    Gamma(nu) M(h) = integral of exp(nu u - e^u - e^-u h^2 / 4) du.

The trapezoidal rule gives that to rounding error, and the part that depends on h is the same for
every nu. So the values for a table cost one matrix product.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from deepspat_cli.backend import (
    Tensor,
    compiled,
    constant,
    shortcuts_apply,
    tf,
    view,
    whole_on_a_gpu,
)
from deepspat_cli.covariance import tables
from deepspat_cli.data.dataset import Array

LONGEST_RATIO = 300.0
"""Of a second range to the first, that the table has room for."""
NODE_STEP = 0.3
NODES = np.arange(-61.0, 15.5, NODE_STEP)


def table(smoothness: Tensor, dims: int, nesting: Sequence[Tensor] = ()) -> Tensor:
    """[P P CELLS, 8 or 16]: the cubic for `height(nu) * M`, then those for its derivatives.

    There is a run of cells for each two responses, whose nu is the mean of their `smoothness` [P].
    With `nesting`, a share w and a ratio r, the correlation is (1 - w) M + w L, and derivatives in
    w and r follow that in nu. The long part, L(h) = exp((1 - sqrt(1 + h^2)) / r), is exponential at
    long range, but is too smooth near zero to change M's smoothness. It is a mixture of the same
    Gaussians.
    """
    return _table(dims, smoothness, list(nesting))


@whole_on_a_gpu
def _table(dims: int, smoothness: Tensor, nesting: list[Tensor]) -> Tensor:
    weights, at_zero = _mixture(smoothness, dims, nesting)
    probed = constant(view(weights) @ _mixed()) if shortcuts_apply() else weights @ _mixed()
    return tables.of_values(at_zero, probed)


def height(smoothness: Tensor, dims: int) -> Tensor:
    """Gamma(nu) / Gamma(nu + D / 2), the table's value at zero distance.

    With this factor, the Materns whose smoothness is the mean of two responses' form a valid
    cross-covariance (Gneiting, Kleiber and Schlather, 2010, theorem 1).
    """
    return tf.exp(tf.math.lgamma(smoothness) - tf.math.lgamma(smoothness + dims / 2))


@compiled
def _mixture(smoothness: Tensor, dims: int, nesting: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """For K runs of G functions: the Gaussians' weights [K, G, NODES], and M(0) [K, G]."""
    nu = tf.reshape(smoothness[:, None] + smoothness, [-1, 1]) / 2
    shift = tf.math.digamma(nu + dims / 2)
    at_zero = height(nu, dims) * tf.stack([1 + 0 * nu, tf.math.digamma(nu) - shift])
    short = _weights(nu * NODES - np.exp(NODES) - tf.math.lgamma(nu + dims / 2))
    weights = tf.stack([short, short * (NODES - shift)])
    if nesting:
        share, ratio = nesting
        scaled = np.exp(NODES) / ratio**2
        exponent = tf.math.log(scaled / np.pi) / 2 - scaled - np.exp(-NODES) / 4 + 1 / ratio
        long = at_zero * _weights(exponent)
        in_ratio = share * long[:1] * (2 * scaled - 1 - 1 / ratio) / ratio
        weights = tf.concat([weights + share * (long - weights), (long - weights)[:1], in_ratio], 0)
    at_zero = tf.pad(tf.transpose(at_zero[..., 0]), [[0, 0], [0, weights.shape[0] - 2]])
    return tf.transpose(weights, [1, 0, 2]), at_zero


def _weights(logs: Tensor) -> Tensor:
    return tf.where(logs > -200, NODE_STEP * tf.exp(logs), constant(0.0))


@functools.cache
def _mixed() -> Array:
    """[NODES, all probes]: the mixture's Gaussians, without the slow, denormal numbers."""
    exponent = tables.PROBED / 4 / np.exp(NODES[:, None])
    return np.where(exponent < 200, np.exp(-np.minimum(exponent, 200)), 0.0)

"""The Gaussian copula, whose dependence also fades in the tail, with correlation rho = exp(-gamma).

Let x <= y be a pair's normal scores, and t = (x - rho y) / sqrt(1 - rho^2). With f the unit Frechet
density of each value,

    with x censored   dF / dy = f(y) Phi(t),
    density           f(x) f(y) phi(t) / (phi(x) sqrt(1 - rho^2)).

Both pass the score z of level u with probability (1 - u)^2 plus the integral of
exp(-z^2 / (1 + sin a)) / (2 pi) over the angles a from 0 to asin(rho).
"""

from __future__ import annotations

import math
from typing import Literal

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.linalg import solve_triangular
from scipy.special import log_ndtr, ndtri, ndtri_exp

from deepspat_cli.backend import Tensor, constant, tf
from deepspat_cli.covariance.linalg import jittered_cholesky
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.dependence import laws
from deepspat_cli.models.extremes.dependence.model import DEPENDENCE_MODELS, DependenceModel
from deepspat_cli.training.parameters import Values

ANGLES = 16
"""Nodes of Gauss and Legendre. They give chi to ten digits up to a level of 0.9999."""


@DEPENDENCE_MODELS.register
class GaussianCopula(DependenceModel):
    type: Literal["gaussian"] = "gaussian"
    title = "Gaussian"

    def log_density(self, log_gamma: Tensor, values: Values, low: Tensor, high: Tensor) -> Tensor:
        (rho, sd), x, y = _correlation(log_gamma), _normal_score(low), _normal_score(high)
        t = (x - rho * y) / sd
        margins = laws.frechet_log_density(low) + laws.frechet_log_density(high)
        return margins + (x * x - t * t) / 2 - tf.math.log(sd)

    def log_censored_density(
        self, log_gamma: Tensor, values: Values, limit: Tensor, high: Tensor
    ) -> Tensor:
        (rho, sd), x, y = _correlation(log_gamma), _normal_score(limit), _normal_score(high)
        return laws.frechet_log_density(high) + laws.normal_log_cdf((x - rho * y) / sd)

    def chi(self, log_gamma: Tensor, values: Values, level: float) -> Tensor:
        if level == 1:
            return 0 * log_gamma
        widest, (nodes, weights) = tf.atan2(*_correlation(log_gamma)), leggauss(ANGLES)
        heights = tf.exp(-(ndtri(level) ** 2) / (1 + tf.sin(widest[..., None] * (nodes + 1) / 2)))
        integral = widest / 2 * tf.reduce_sum(heights * weights, -1)
        return 1 - level + integral / (2 * math.pi * (1 - level))

    def draw(self, gamma: Array, values: Values, draws: int, rng: np.random.Generator) -> Array:
        return _frechet(rng.standard_normal((draws, len(gamma))) @ _root(gamma).T)

    def draw_given(
        self, gamma: Array, values: Values, given: Array, draws: int, rng: np.random.Generator
    ) -> Array:
        root, known, white = _root(gamma), len(given), rng.standard_normal((draws, len(gamma)))
        white[:, :known] = solve_triangular(root[:known, :known], ndtri_exp(-1 / given), lower=True)
        return _frechet(white @ root.T)

    def draw_pinned(
        self, gamma: Array, values: Values, sites: Array, given: Array, rng: np.random.Generator
    ) -> Array:
        free = rng.standard_normal((len(sites), len(gamma))) @ _root(gamma).T
        misses = ndtri_exp(-1 / given) - free[np.arange(len(sites)), sites]
        return _frechet(free + misses[:, None] * np.exp(-gamma[sites]))


def _correlation(log_gamma: Tensor) -> tuple[Tensor, Tensor]:
    """rho, and the sd that it leaves, sqrt(1 - rho^2)."""
    gamma = tf.exp(log_gamma)
    return tf.exp(-gamma), tf.sqrt(-tf.math.expm1(-2 * gamma))


def _normal_score(log_z: Tensor) -> Tensor:
    return -tf.math.ndtri(laws.frechet_survival(log_z))


def _root(gamma: Array) -> Array:
    return np.asarray(jittered_cholesky(constant(np.exp(-gamma))))


def _frechet(scores: Array) -> Array:
    return -1 / log_ndtr(scores)

"""The law of y = G(f + e), where G undoes a transform, and the field f and the noise e are normal.

The noise-free process is E[y | f], so that on the data's scale too the noise has mean zero.

Moments are by Gauss-Hermite quadrature. If G(mean + sd z) has the coefficients a_k in the
orthonormal Hermite polynomials of z, then E y = a_0 and Var y is the sum of the other a_k^2. By
Mehler's formula the process has the variance sum a_k^2 r^k, r being the field's share of sd^2.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy.special import factorial, log_ndtr, ndtr, ndtri

from deepspat_cli.data.dataset import Array
from deepspat_cli.families.quadrature import normal_rule
from deepspat_cli.predictive.law import Draws, Law, Moments, bisect, interpolated
from deepspat_cli.predictive.normal import LEAST_SD, Normal, log_phi
from deepspat_cli.predictive.transform import Transform

NODES = 64
"""At the kink of a bound, the mean is then within half a percent of the sd."""
NOISE_NODES = 24
"""For means that are taken many times, such as that over the noise in every draw."""
INVERSE_NODES = 4096
"""Of a table of the way back from a transform, for draws by the million."""
NEWTON_STEPS = 3
"""They keep the mean of a lognormal law to 0.1% when its variance is doubled."""
REACH = 9.0
"""In standard deviations: a normal law has nothing beyond, to rounding error."""


def transformed(latent: Moments, transforms: Sequence[Transform]) -> Law:
    """The law on the data's scale, from the `latent` moments on the standard one."""
    if not all(transform.is_linear for transform in transforms):
        return Transformed(Normal(latent), transforms)
    centre = np.array([transform.centre for transform in transforms])
    spread = np.array([transform.spread for transform in transforms])
    covariance = np.outer(spread, spread) * latent.covariance
    return Normal(Moments(centre + spread * latent.mean, covariance, spread**2 * latent.noise))


def widened(plain: Moments, wider: Moments, transforms: Sequence[Transform]) -> Law:
    """The law with the latent variances of `wider`, and on the data's scale the mean of `plain`.

    Under a skewed transform a larger variance alone would raise the mean. But doubt about a model
    is no evidence of larger values, so the latent mean is moved to make up for it.
    """
    mean, sd = wider.mean.copy(), wider.sd_obs
    for p, transform in enumerate(transforms):
        if transform.is_linear or np.array_equal(sd[:, p], plain.sd_obs[:, p]):
            continue
        target, _ = _mean_and_slope(transform, plain.mean[:, p], plain.sd_obs[:, p])
        for _ in range(NEWTON_STEPS):
            reached, slope = _mean_and_slope(transform, mean[:, p], sd[:, p])
            step = np.divide(reached - target, slope, np.zeros_like(slope), where=slope > 0)
            mean[:, p] -= sd[:, p] * step.clip(-1, 1)
    return transformed(wider._replace(mean=mean), transforms)


def _mean_and_slope(transform: Transform, mean: Array, sd: Array) -> tuple[Array, Array]:
    """E y, and by Stein's lemma its derivative in the latent mean, in units of `sd`."""
    nodes, weights = normal_rule(NOISE_NODES)
    values = transform.inverse(mean + nodes[:, None] * sd)
    return weights @ values, (weights * nodes) @ (values - values[0])


class Transformed(Law):
    def __init__(self, latent: Normal, transforms: Sequence[Transform]) -> None:
        self.latent, self._transforms = latent, transforms

    def moments(self) -> Moments:
        return self._moments

    def quantile(self, level: float) -> Array:
        return self._each(Transform.inverse, self.latent.quantile(level))

    def cdf(self, values: Array) -> Array:
        low, high = self._bounds
        inside = self.latent.cdf(self._each(Transform.forward, values))
        return np.where(values < low, 0.0, np.where(values >= high, 1.0, inside))

    def log_density(self, values: Array) -> Array:
        latent = self._each(Transform.forward, values)
        inside = self.latent.log_density(latent) + self._each(Transform.log_derivative, values)
        side = self._each(Transform.side_of_bound, values)
        at_a_bound = log_ndtr(-side * self.latent.standardised(latent))
        density = np.where(side == 0, inside, at_a_bound)
        return np.where(self._each(Transform.is_impossible, values), -np.inf, density)

    def draws(self, scores: Array, picks: Array, rng: np.random.Generator) -> Draws:
        latent = self.latent.draws(scores, picks, rng)
        observation = self._each(Transform.inverse, latent.observation)
        return Draws(self.process_given(latent.process), observation)

    def process_table(self, scores: Array) -> Array:
        """By Mehler's formula, the process has the Hermite coefficients a_k r^(k/2)."""
        latent = self.latent.moments()
        root_share = latent.sd / latent.sd_obs.clip(LEAST_SD)
        damping = np.cumprod(np.broadcast_to(root_share, self._coefficients[1:].shape), axis=0)
        series = np.tensordot(_hermite(scores, NODES)[:, 1:], damping * self._coefficients[1:], 1)
        return (self._coefficients[0] + series).clip(*self._bounds)

    def observation_draws(
        self, scores: Array, white: Array, picks: Array, rng: np.random.Generator
    ) -> Array:
        latent = self.latent.observation_draws(scores, white, picks, rng)
        return self._each(_tabulated_inverse, latent)

    def noise_free(self) -> Law:
        return NoiseFree(self, self.latent.moments(), self.process_given)

    def process_given(self, field: Array) -> Array:
        """E[y | f], for values [..., N, P] of the latent `field`."""
        noise_sd = np.sqrt(self.latent.moments().noise)
        total = np.zeros_like(field)
        for node, weight in zip(*normal_rule(NOISE_NODES), strict=True):
            total += weight * self._each(Transform.inverse, field + node * noise_sd)
        return total.clip(*self._bounds)

    @cached_property
    def _coefficients(self) -> Array:
        """[NODES, N, P]: the a_k."""
        latent, (nodes, projection) = self.latent.moments(), hermite_projection(NODES)
        values = self._each(Transform.inverse, latent.mean + nodes[:, None, None] * latent.sd_obs)
        return np.tensordot(projection, values, 1)

    @cached_property
    def _moments(self) -> Moments:
        latent, (mean, *coefficients) = self.latent.moments(), self._coefficients
        share = latent.covariance / _outer(latent.sd_obs).clip(1e-300)
        covariance, total = np.zeros_like(share), np.zeros_like(mean)
        for coefficient in reversed(coefficients):  # Horner's rule
            covariance = share * (covariance + _outer(coefficient))
            total += coefficient**2
        noise = total - covariance.diagonal(axis1=1, axis2=2)
        return Moments(mean.clip(*self._bounds), covariance, noise.clip(0))

    @property
    def _bounds(self) -> Array:
        """[2, P]"""
        return np.transpose([transform.bounds for transform in self._transforms])

    def _each(self, method: Callable[[Transform, Array], Array], values: Array) -> Array:
        """`values` [..., P], each response through `method` of its own transform."""
        return np.stack([method(t, values[..., p]) for p, t in enumerate(self._transforms)], -1)


class NoiseFree(Law):
    """The process of a `law`, which is an increasing function of a normal `field`."""

    def __init__(self, law: Law, field: Moments, process_given: Callable[[Array], Array]) -> None:
        self._law, self._field, self._process_given = law, field, process_given

    def moments(self) -> Moments:
        return self._law.moments()._replace(noise=np.zeros_like(self._field.mean))

    def quantile(self, level: float) -> Array:
        return self._at(ndtri(level))

    def cdf(self, values: Array) -> Array:
        return ndtr(self._score(values))

    def log_density(self, values: Array) -> Array:
        score, step = self._score(values), 1e-3
        derivative = (self._at(score + step) - self._at(score - step)) / (2 * step)
        return log_phi(score) - np.log(derivative.clip(1e-300))

    def draws(self, scores: Array, picks: Array, rng: np.random.Generator) -> Draws:
        process = self._at(scores)
        return Draws(process, process)

    def noise_free(self) -> Law:
        return self

    def _at(self, score: Array | float) -> Array:
        return self._process_given(self._field.mean + self._field.sd * score)

    def _score(self, values: Array) -> Array:
        reach = np.full(values.shape, REACH)
        return bisect(lambda score: self._at(score) > values, -reach, reach)


def hermite_projection(count: int) -> tuple[Array, Array]:
    """Nodes, and the matrix from a function's values there to its Hermite coefficients."""
    nodes, weights = normal_rule(count)
    return nodes, weights * _hermite(nodes, count).T


def _hermite(scores: Array, count: int) -> Array:
    """[S, count]: the first orthonormal Hermite polynomials, at `scores` [S]."""
    return hermevander(scores, count - 1) / np.sqrt(factorial(np.arange(count)))


def _tabulated_inverse(transform: Transform, latent: Array) -> Array:
    nodes = np.linspace(latent.min(), latent.max() + 1e-9, INVERSE_NODES)
    return interpolated(nodes, transform.inverse(nodes), latent)


def _outer(values: Array) -> Array:
    """[N, P, P], for `values` [N, P]."""
    return values[:, :, None] * values[:, None]

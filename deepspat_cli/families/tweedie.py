"""Amounts that are often exactly zero, such as the weight of a catch.

y is the sum of a Poisson number of gamma terms. Their number has the mean
rate(mean) = mean^(2 - power) / (dispersion (2 - power)), and each has the shape
(2 - power) / (power - 1). The density and the cdf are sums over that number.
"""

from __future__ import annotations

import functools
from typing import ClassVar, Literal

import numpy as np
from scipy.special import gammainc, gammaln, ndtr

from deepspat_cli.backend import Tensor, constant, tf
from deepspat_cli.data.dataset import Array
from deepspat_cli.families.counts import poisson_draw
from deepspat_cli.families.family import FAMILIES, Family
from deepspat_cli.families.links import GREATEST_LOG
from deepspat_cli.training.parameters import POSITIVE, Interval, Parameter, Values

POWER = Interval(1.05, 1.99)
"""Nearer 1 the density has a spike at every multiple of one amount. At 2 it is the gamma's."""
START_POWER = 1.5
TERMS = 40
"""Of the density's series. They reach at least 6 of its sds to each side of the largest."""
SCORES = np.linspace(-8, 8, 257)
NEARNESS = np.linspace(0, 1, 49)
"""The axes of the cdf's table; see `_place`."""
MARGIN = 5
"""Its rows before a nearness of zero."""
HALFWAY = 3.0
"""The root, in its sds, that lies in the middle of the table."""


@FAMILIES.register
class Tweedie(Family):
    """variance = dispersion mean^power, for a power between 1 and 2."""

    type: Literal["tweedie"] = "tweedie"
    effort: ClassVar = "exposure"
    typical: float = 1.0
    """The size of the data. The dispersion's unit depends on the power, so what is fitted is the
    dispersion that gives such a mean the same variance under START_POWER."""

    def suited_to(self, y: Array) -> Tweedie:
        return self.model_copy(update={"typical": float(y.mean())}) if y.any() else self

    def reported(self, values: Values) -> Values:
        return {**values, "dispersion": self.dispersion(values)}

    def parameters(self, y: Array, effort: Array) -> list[Parameter]:
        """The dispersion starts where it explains the zeros."""
        dispersion = 1.0
        if y.any():
            dispersion = 2 * np.sqrt(y.mean()) / -np.log(np.mean(y == 0).clip(1e-3))
        return [
            Parameter("dispersion", dispersion, POSITIVE),
            Parameter("power", START_POWER, POWER),
        ]

    def log_kernel(self, y: Tensor, latent: Tensor, effort: Tensor, values: Values) -> Tensor:
        log_mean, power = latent + tf.math.log(effort), values["power"]
        gain = y * tf.exp((1 - power) * log_mean) / (1 - power)
        return (gain - tf.exp((2 - power) * log_mean) / (2 - power)) / self.dispersion(values)

    def log_constant(self, y: Tensor, effort: Tensor, values: Values) -> Tensor:
        """The terms form a smooth hill. Of a wide one, evenly spaced terms stand for the rest."""
        positive = tf.where(y > 0, y, constant(1.0))
        rate, shape = self._rate(positive, values)[..., None], _shape(values)[..., None]
        stride = tf.stop_gradient(tf.maximum(tf.floor(tf.sqrt(rate / (1 + shape)) / 1.5), 1.0))
        first = tf.stop_gradient(tf.maximum(tf.floor(rate) - stride * (TERMS // 2), 1.0))
        number = first + stride * constant(np.arange(TERMS, dtype=float))
        terms = number * (tf.math.log(rate) + shape * tf.math.log(shape * rate))
        terms -= tf.math.lgamma(number + 1) + tf.math.lgamma(number * shape)
        series = tf.reduce_logsumexp(terms + tf.math.log(stride), -1) - tf.math.log(positive)
        return tf.where(y > 0, series, constant(0.0))

    def peak(self, y: Array, effort: Array, values: Values) -> Array:
        """A small `y` says only that the number of terms is about one or less."""
        rest = 2 - values["power"]
        least = np.log(self.dispersion(values) * rest / 2) / rest
        return self.link.forward(np.maximum(y, np.exp(least.clip(max=GREATEST_LOG))) / effort)

    def dispersion(self, values: Values) -> Tensor:
        return values["dispersion"] * self.typical ** (START_POWER - values["power"])

    def variance(self, mean: Array, effort: Array, values: Values) -> Array:
        return self.dispersion(values) * mean ** values["power"]

    def cdf(self, y: Array, mean: Array, effort: Array, values: Values) -> Array:
        from scipy.ndimage import map_coordinates

        rate, power = self._rate(mean, values), float(values["power"])
        nearness, score = np.broadcast_arrays(*_place(self._rate(y, values), rate, power))
        place = [MARGIN + _index(nearness, NEARNESS), _index(score, SCORES)]
        tabled = map_coordinates(_spline(power), place, mode="mirror", prefilter=False)
        return np.where(y > 0, tabled.clip(np.exp(-rate), 1), np.exp(-rate))

    def draw(self, mean: Array, effort: Array, values: Values, rng: np.random.Generator) -> Array:
        rate, shape = self._rate(mean, values), _shape(values)
        return rng.gamma(shape * poisson_draw(rate, rng), mean / (shape * rate))

    def _rate(self, mean: Tensor, values: Values) -> Tensor:
        rest = 2 - values["power"]
        return mean**rest / (self.dispersion(values) * rest)


def _shape(values: Values) -> Tensor:
    return (2 - values["power"]) / (values["power"] - 1)


def _place(rate_of_y: Array, rate: Array, power: float) -> tuple[Array, Array]:
    """In the table. The root of rate(y) has about the same sd whatever the mean, so the cdf is a
    smooth function of its standard score, and of how near zero its centre is."""
    sd = np.sqrt(2 - power) / 2
    centre = np.sqrt(rate) / sd
    return HALFWAY / (HALFWAY + centre), np.sqrt(rate_of_y) / sd - centre


def _index(values: Array, axis: Array) -> Array:
    return (values.clip(axis[0], axis[-1]) - axis[0]) / (axis[1] - axis[0])


@functools.lru_cache(maxsize=4)
def _spline(power: float) -> Array:
    """Of the cdf over NEARNESS and SCORES. Summing the series for every row would take minutes."""
    from scipy.ndimage import spline_filter

    sd, shape = np.sqrt(2 - power) / 2, (2 - power) / (power - 1)
    table = [ndtr(SCORES)]
    for centre in HALFWAY * (1 / NEARNESS[1:-1] - 1):
        rate, rate_of_y = (sd * centre) ** 2, (sd * (centre + SCORES).clip(0)) ** 2
        reach = 7 * np.sqrt(rate) + 7
        number = np.arange(max(1, int(rate - reach)), rate + reach)[:, None]
        chances = np.exp(number * np.log(rate) - rate - gammaln(number + 1))
        in_scales = shape * rate * (rate_of_y / rate) ** (1 / (2 - power))
        table.append(np.exp(-rate) + np.sum(chances * gammainc(number * shape, in_scales), axis=0))
    # The skewness is odd in the nearness, so mirror images carry the spline smoothly through zero.
    mirrored = [1 - row[::-1] for row in table[MARGIN:0:-1]]
    return spline_filter(np.array([*mirrored, *table, np.ones(len(SCORES))]), mode="mirror")

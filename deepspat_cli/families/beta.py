"""Shares from 0 to 1 that are not counts among trials, such as the cover of a plant.

The beta law never gives exactly 0 or 1, but a record does: a share too small to see is written as
0. So a 0 is taken as censored, at half the least share that was recorded, and a 1 likewise.
"""

from collections.abc import Iterator
from typing import ClassVar, Literal, Self

import numpy as np
from scipy.special import betainc, digamma, expit, logit

from deepspat_cli.backend import Tensor, constant, tf
from deepspat_cli.data.dataset import Array
from deepspat_cli.errors import InputError
from deepspat_cli.families.family import DISPERSION, FAMILIES, Family, Fault
from deepspat_cli.families.links import Logit
from deepspat_cli.training.parameters import Parameter, Values

FINEST, COARSEST = 1e-6, 0.025
"""The limit at an end that no fitted value is at, and the widest at any."""
TERMS = 16
"""Of a tail's series. They give it to a part in 10^4 while the limit is below 5 `dispersion`."""
SERIES_REACH = 10
"""Beyond so many `dispersion` it is off by over a few percent."""
GREATEST_LOGIT = 200.0
NEWTON_STEPS = 4
MEANS = (1e-300, 1 - 1e-16)
"""At 0 or 1 a shape would be zero."""


@FAMILIES.register
class Beta(Family):
    """The beta law with the shapes a = mean / dispersion and b = (1 - mean) / dispersion:

    variance = mean (1 - mean) dispersion / (1 + dispersion).
    """

    type: Literal["beta"] = "beta"
    link: ClassVar = Logit()
    limits: tuple[float, float] = (FINEST, FINEST)
    """A share so near to 0 is recorded as 0, and one so near to 1 as 1."""

    def recording(self, y: Array) -> Self:
        inner = y[(y > 0) & (y < 1)]
        if not len(y):
            return self
        if not len(inner):
            raise InputError(
                "model.family is beta, but every value is 0 or 1; set model.family to binomial"
            )
        low = min(inner.min() / 2, COARSEST if (y == 0).any() else FINEST)
        high = min((1 - inner.max()) / 2, COARSEST if (y == 1).any() else FINEST)
        return self.model_copy(update={"limits": (float(low), float(high))})

    def remarks(self, y: Array) -> Iterator[str]:
        low, high = self.limits
        for end, meaning in ((0, f"below {low:.3g}"), (1, f"above {1 - high:.10g}")):
            if count := np.count_nonzero(y == end):
                yield (
                    f"The beta law never gives exactly {end}, which {count:,} of {len(y):,} values "
                    f"are. Each is taken as a share {meaning} that was recorded as {end}, and "
                    f"predictions give {end} that chance too."
                )

    def doubts(self, fitted: Values) -> Iterator[str]:
        if max(self.limits) > SERIES_REACH * fitted.get("dispersion", np.inf):
            yield (
                "The shares scatter far less than the gap between the recorded 0 or 1 and the "
                "nearest other value, so the chances of exactly 0 and 1 are not computed well. If "
                "the data are so precise, use normal data with model.bounds: [0, 1]."
            )

    def parameters(self, y: Array, effort: Array) -> list[Parameter]:
        return [Parameter("dispersion", 0.1, DISPERSION)]

    def faults(self, y: Array, effort: Array) -> Iterator[Fault]:
        cure = "correct it, or list it in data.missing"
        yield Fault(y < 0, f"is negative, and a share lies from 0 to 1; {cure}")
        if not (y > 100).any() and np.sum(y > 1) > np.sum((y > 0) & (y < 1)) / 10:
            cure = "if the values are percentages, as they seem to be, divide them by 100"
        yield Fault(y > 1, f"is above 1, and a share lies from 0 to 1; {cure}")

    def greatest(self, effort: Array) -> Array:
        return np.ones(effort.shape)

    def log_kernel(self, y: Tensor, latent: Tensor, effort: Tensor, values: Values) -> Tensor:
        tail, density = self._log_tail(y, latent, values), self._log_inside(y, latent, values)
        return tf.where(self._is_at_an_end(y), tail, density)

    def log_kernel_at(self, y: Array, latent: Array, effort: Array, values: Values) -> Tensor:
        """As `log_kernel`, with the costly series only for the rows that need it."""
        (ends,), values = (
            np.nonzero(self._is_at_an_end(y)),
            {"dispersion": constant(values["dispersion"])},
        )
        density = self._log_inside(constant(y[:, None]), constant(latent), values)
        if not len(ends):
            return density
        tails = self._log_tail(constant(y[ends, None]), constant(latent[ends]), values)
        return tf.tensor_scatter_nd_update(density, ends[:, None], tails)

    def log_constant(self, y: Tensor, effort: Tensor, values: Values) -> Tensor:
        return tf.zeros_like(y)

    def weight(self, y: Tensor, latent: Tensor, values: Values) -> Tensor:
        """Fisher's information, as the curvature is negative for a value far from its mean.

        For a 0 or a 1 it is multiplied by the chance of any other value. So it vanishes, as the
        curvature does and at the same rate, where that end is all but certain.
        """
        a, b = _shapes(latent, values)
        # trigamma(a) = trigamma(a + 1) + 1 / a^2, which keeps its digits for a small shape.
        of_a, of_b = (1 + s**2 * tf.math.polygamma(constant(1.0), s + 1) for s in (a, b))
        information = (b**2 * of_a + a**2 * of_b) / (a + b) ** 2
        of_others = tf.nn.relu(-tf.math.expm1(self._log_tail(y, latent, values)))
        return information * tf.where(self._is_at_an_end(y), of_others, tf.ones_like(of_others))

    def dispersion(self, values: Values) -> float:
        return values["dispersion"] / (1 + values["dispersion"])

    def variance(self, mean: Array, effort: Array, values: Values) -> Array:
        return self.dispersion(values) * mean * (1 - mean)

    def cdf(self, y: Array, mean: Array, effort: Array, values: Values) -> Array:
        mean, size = mean.clip(*MEANS), 1 / values["dispersion"]
        return np.where(y < 1, betainc(mean * size, (1 - mean) * size, self._inner(y)), 1.0)

    def draw(self, mean: Array, effort: Array, values: Values, rng: np.random.Generator) -> Array:
        mean, size, (low, high) = mean.clip(*MEANS), 1 / values["dispersion"], self.limits
        shares = rng.beta(mean * size, (1 - mean) * size)
        return np.select([shares < low, shares > 1 - high], [0.0, 1.0], shares)

    def to_link(self, y: Array, effort: Array) -> Array:
        return logit(self._inner(y / effort))

    def peak(self, y: Array, effort: Array, values: Values) -> Array:
        """Where digamma(a) - digamma(b) = logit(y), by Newton's method from beyond it.

        For a share near an end that is much nearer the middle than logit(y) is.
        """
        aim, size = self.to_link(y, effort), 1 / values["dispersion"]
        latent = np.minimum(np.abs(aim), np.arcsinh(size * np.abs(aim) / 2))
        for _ in range(NEWTON_STEPS):
            a, b = size * expit(latent), size * expit(-latent)
            trigammas = sum(1 / shape**2 + 1 / (shape + 0.5) for shape in (a, b))  # roughly
            latent -= (digamma(a) - digamma(b) - np.abs(aim)) / (trigammas * a * b / size)
        return np.sign(aim) * latent

    def _inner(self, y: Array) -> Array:
        return y.clip(self.limits[0], 1 - self.limits[1])

    def _is_at_an_end(self, y: Tensor) -> Tensor:
        return (y < self.limits[0]) | (y > 1 - self.limits[1])

    def _log_inside(self, y: Tensor, latent: Tensor, values: Values) -> Tensor:
        (a, b), (low, high) = _shapes(latent, values), self.limits
        y = tf.clip_by_value(y, constant(low), constant(1 - high))
        return (a - 1) * tf.math.log(y) + (b - 1) * tf.math.log1p(-y) - _log_beta(a, b)

    def _log_tail(self, y: Tensor, latent: Tensor, values: Values) -> Tensor:
        """The log of the chance of the end that `y` is nearer. For 0 and its limit x, it is

        x^a (1 - x)^b / (a B(a, b)) * sum over n of x^n (a + b)_n / (a + 1)_n,

        with rising factorials. TensorFlow's incomplete beta function has no derivative in a or b.
        """
        is_low = y < 0.5
        x = tf.where(is_low, *map(constant, self.limits))
        a, b = _shapes(tf.where(is_low, constant(1.0), constant(-1.0)) * latent, values)
        series = 1.0
        for n in reversed(range(TERMS if max(self.limits) > FINEST else 1)):
            series = 1 + series * (x * (1 / values["dispersion"] + n)) / (a + (n + 1))
        powers = a * tf.math.log(x) + b * tf.math.log1p(-x)
        return powers + tf.math.log(series / a) - _log_beta(a, b)


def _shapes(latent: Tensor, values: Values) -> tuple[Tensor, Tensor]:
    latent = tf.clip_by_value(latent, constant(-GREATEST_LOGIT), constant(GREATEST_LOGIT))
    return tf.sigmoid(latent) / values["dispersion"], tf.sigmoid(-latent) / values["dispersion"]


def _log_beta(a: Tensor, b: Tensor) -> Tensor:
    return tf.math.lgamma(a) + tf.math.lgamma(b) - tf.math.lgamma(a + b)

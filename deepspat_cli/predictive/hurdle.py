"""The law of an observation that is zero or, with some chance, a positive amount.

The chance p and the amount's mean m each follow a field, and the two fields are independent. An
observation is the product of a 0/1 presence and an amount, and the noise-free process is p m.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from deepspat_cli.data.dataset import Array
from deepspat_cli.families.quadrature import normal_rule
from deepspat_cli.predictive.compound import Compound
from deepspat_cli.predictive.law import INTERVAL, Atoms, Draws, Law, Moments, bisect

ALONG = np.linspace(-5, 5, 41)
"""The normal scores at which a `Product` is tabulated on each line."""
LINES = 9
TINY = 1e-300


@dataclass(frozen=True)
class Hurdle(Law):
    """Of one response, so P is 1."""

    presence: Compound
    amount: Compound
    """Given that it is positive."""

    @property
    def chance(self) -> Array:
        """[N, 1]: of a positive value."""
        return self.presence.moments().mean

    def moments(self) -> Moments:
        presence, amount = self.presence.moments(), self.amount.moments()
        square = amount.mean**2 + amount.variance
        process = presence.variance * square + self.chance**2 * amount.variance
        noise = presence.noise * square + self.chance * amount.noise
        return Moments(self.chance * amount.mean, process[:, :, None], noise)

    def quantile(self, level: float) -> Array:
        among_positive = 1 - (1 - level) / self.chance[:, 0].clip(TINY)
        return self.amount.quantile(among_positive)

    def cdf(self, values: Array) -> Array:
        return np.where(values < 0, 0.0, 1 - self.chance * (1 - self.amount.cdf(values)))

    def log_density(self, values: Array) -> Array:
        is_positive = values[:, 0] > 0
        density = self.presence.log_density(is_positive[:, None].astype(float))
        if is_positive.any():
            density[is_positive] += self.amount.take(is_positive).log_density(values[is_positive])
        return density

    def atoms(self, count: int) -> Atoms:
        (values, masses), chance = self.amount.atoms(count), self.chance[None]
        return Atoms(np.r_[np.zeros_like(chance), values], np.r_[1 - chance, chance * masses])

    def draws(self, scores: Array, picks: Array, rng: np.random.Generator) -> Draws:
        """scores: [draws, N, 2], of the presence's field and of the amount's."""
        of_presence, of_amount = np.split(scores, 2, axis=-1)
        presence = self.presence.draws(of_presence, picks, rng)
        amount = self.amount.draws(of_amount, picks, rng)
        return Draws(presence.process * amount.process, presence.observation * amount.observation)

    def process_draws(self, scores: Array, picks: Array) -> Array:
        return self.presence.process_at(scores[..., :1]) * self.amount.process_at(scores[..., 1:])

    def linear_errors(self, scores: Array) -> Array:
        of_presence = self.amount.moments().mean * self.presence.linear_errors(scores[..., :1])
        return of_presence + self.chance * self.amount.linear_errors(scores[..., 1:])

    def noise_free(self) -> Law:
        return self._product

    def columns(self) -> dict[str, Array]:
        columns = super().columns()
        columns["mean_lower"], columns["mean_upper"] = map(self._product.quantile, INTERVAL)
        columns["presence"], chance = self.chance, self.presence.noise_free()
        columns["presence_lower"], columns["presence_upper"] = map(chance.quantile, INTERVAL)
        return columns

    @cached_property
    def _product(self) -> Product:
        return Product(self.presence, self.amount, self.moments())


class Product(Law):
    """The noise-free process of a `Hurdle`.

    It increases with the normal scores of both fields. Their plane is cut into parallel lines, in
    the direction in which it rises fastest. On each line it passes a value at one score t, so its
    cdf is the mean of Phi(t) over the lines. That is smooth even if one factor is all but certain.
    """

    def __init__(self, presence: Compound, amount: Compound, moments: Moments) -> None:
        self._presence, self._amount, self._moments = presence, amount, moments

    def moments(self) -> Moments:
        return self._moments._replace(noise=np.zeros_like(self._moments.mean))

    def quantile(self, level: float) -> Array:
        low, high = self._table[0].min(axis=0), self._table[-1].max(axis=0)
        return np.exp(bisect(lambda logs: self._cdf_of_log(logs) >= level, low, high))

    def cdf(self, values: Array) -> Array:
        return np.where(values > 0, self._cdf_of_log(np.log(values.clip(TINY))), 0.0)

    def log_density(self, values: Array) -> Array:
        logs, step = np.log(values.clip(TINY)), 1e-4
        slope = (self._cdf_of_log(logs + step) - self._cdf_of_log(logs - step)) / (2 * step)
        return np.log(slope.clip(TINY)) - logs

    def draws(self, scores: Array, picks: Array, rng: np.random.Generator) -> Draws:
        """scores: as for `Hurdle.draws`."""
        of_presence, of_amount = np.split(scores, 2, axis=-1)
        process = self._presence.process_at(of_presence) * self._amount.process_at(of_amount)
        return Draws(process, process)

    def noise_free(self) -> Law:
        return self

    @cached_property
    def _table(self) -> Array:
        """[ALONG, LINES, N, 1]: its logarithm."""

        def log_of(law: Compound, scores: Array | float) -> Array:
            return np.log(law.process_at(scores).clip(TINY))

        rises = [log_of(law, 1.0) - log_of(law, -1.0) for law in (self._amount, self._presence)]
        cos, sin = np.cos(angle := np.arctan2(*rises)), np.sin(angle)
        along, across = ALONG[:, None, None, None], normal_rule(LINES)[0][:, None, None]
        of_presence, of_amount = cos * along - sin * across, sin * along + cos * across
        return log_of(self._presence, of_presence) + log_of(self._amount, of_amount)

    def _cdf_of_log(self, logs: Array) -> Array:
        before = np.asarray(np.sum(self._table[1:-1] < logs, axis=0, dtype=np.int8))
        low, high = (np.take_along_axis(self._table, before[None] + k, 0)[0] for k in (0, 1))
        scores = ALONG[before] + (ALONG[1] - ALONG[0]) * (logs - low) / (high - low).clip(1e-12)
        return np.tensordot(normal_rule(LINES)[1], ndtr(scores), 1)

"""A mixture of laws, whose weights may differ from row to row."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from deepspat_cli.data.dataset import Array
from deepspat_cli.predictive.law import Atoms, Draws, Law, Moments, bisect


def mixture(laws: Sequence[Law], weights: Array) -> Law:
    return laws[0] if len(laws) == 1 else Mixture(laws, weights)


class Mixture(Law):
    def __init__(self, laws: Sequence[Law], weights: Array) -> None:
        """`weights` [K, N] sum to one in each row."""
        self._laws, self._weights = laws, weights[:, :, None]

    def moments(self) -> Moments:
        return self._moments

    def quantile(self, level: float) -> Array:
        """It lies between the least and the greatest of the laws' own."""
        quantiles = np.array([law.quantile(level) for law in self._laws])
        least = quantiles.min(axis=0)
        root = bisect(lambda values: self.cdf(values) >= level, least, quantiles.max(axis=0))
        return np.where(self.cdf(least) >= level, least, root)

    def cdf(self, values: Array) -> Array:
        return self._average(law.cdf(values) for law in self._laws)

    def log_density(self, values: Array) -> Array:
        return logsumexp([law.log_density(values) for law in self._laws], 0, self._weights)

    def atoms(self, count: int) -> Atoms:
        parts = [law.atoms(count) for law in self._laws]
        masses = [w * atoms.masses for w, atoms in zip(self._weights, parts, strict=True)]
        return Atoms(np.concatenate([atoms.values for atoms in parts]), np.concatenate(masses))

    def draws(self, scores: Array, picks: Array, rng: np.random.Generator) -> Draws:
        """One pick chooses a draw's law in all rows, so rows of equal weights agree."""
        chosen = self._laws[0].draws(scores, picks, rng)
        for law, passed in zip(self._laws[1:], np.cumsum(self._weights, 0), strict=False):
            candidate = law.draws(scores, picks, rng)
            chosen = Draws(*np.where(picks[:, None, None] >= passed, candidate, chosen))
        return chosen

    def process_draws(self, scores: Array, picks: Array) -> Array:
        def of_law(law: Law, draws: slice) -> Array:
            return law.process_draws(scores[draws], picks[draws])

        return self._picked(of_law, picks)

    def observation_draws(
        self, scores: Array, white: Array, picks: Array, rng: np.random.Generator
    ) -> Array:
        def of_law(law: Law, draws: slice) -> Array:
            return law.observation_draws(scores[draws], white[draws], picks[draws], rng)

        return self._picked(of_law, picks)

    def components(self) -> list[tuple[Array, Law]]:
        return list(zip(self._weights[..., 0], self._laws, strict=True))

    def noise_free(self) -> Mixture:
        return Mixture([law.noise_free() for law in self._laws], self._weights[..., 0])

    @cached_property
    def _moments(self) -> Moments:
        parts = [law.moments() for law in self._laws]
        mean = self._average(part.mean for part in parts)
        covariance = np.zeros_like(parts[0].covariance)
        for weight, part in zip(self._weights, parts, strict=True):
            apart = part.mean - mean
            covariance += weight[:, None] * (part.covariance + apart[:, :, None] * apart[:, None])
        return Moments(mean, covariance, self._average(part.noise for part in parts))

    def _picked(self, of_law: Callable[[Law, slice], Array], picks: Array) -> Array:
        """[draws, N, P], as `draws` chooses. If the `picks` rise, a law makes only its share."""
        picked = np.empty((len(picks), *self.moments().mean.shape))
        ends = np.cumsum(self._weights, axis=0)
        starts = np.concatenate([np.zeros_like(ends[:1]), ends[:-1]])
        for law, start, end in zip(self._laws, starts, ends, strict=True):
            if len(wanted := np.flatnonzero((start.min() <= picks) & (picks <= end.max()))):
                draws = slice(wanted[0], wanted[-1] + 1)
                is_reached = picks[draws, None, None] >= start
                np.copyto(picked[draws], of_law(law, draws), where=is_reached)
        return picked

    def _average(self, parts: Iterable[Array]) -> Array:
        return np.sum(self._weights * np.array(list(parts)), axis=0)

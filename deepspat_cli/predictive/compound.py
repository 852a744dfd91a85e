"""The law of an observation from a family, whose latent value is normal.

The latent value is a field and a nugget. The noise-free process is E[y | field], as it is for a
transformed law. Everything is a mean over the latent value, by quadrature.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, ndtri

from deepspat_cli.backend import chunks
from deepspat_cli.data.dataset import Array
from deepspat_cli.families.family import Family
from deepspat_cli.predictive.law import INTERVAL, Atoms, Draws, Law, Moments
from deepspat_cli.predictive.normal import Normal
from deepspat_cli.predictive.transformed import NoiseFree
from deepspat_cli.training.parameters import Values

NEGLIGIBLE = 1e-9
"""The weight of a node at which the family's cdf, which is costly, is not worth computing."""
MOST_STEPS = 80
"""In the search for a quantile, which takes about five."""
TOLERANCE = 1e-5
"""On the normal score of a quantile's level."""
DRAWS_PER_ATOM = 5
OF_ROWS = ("mean", "variance", "nugget", "effort")


@dataclass(frozen=True)
class Compound(Law):
    """Of one response, so P is 1."""

    family: Family
    values: Values
    """The family's own parameters."""
    mean: Array  # [N], of the latent value
    variance: Array  # [N], of the field
    nugget: Array  # [N]
    effort: Array  # [N]

    @classmethod
    def of(cls, family: Family, values: Values, latent: Moments, effort: Array) -> Compound:
        mean, variance, nugget = latent.mean[:, 0], latent.variance[:, 0], latent.noise[:, 0]
        return cls(family, values, mean, variance, nugget, effort)

    @classmethod
    def joined(cls, laws: Sequence[Compound]) -> Compound:
        """The rows of all, under the family of the first."""
        columns = {name: np.hstack([getattr(law, name) for law in laws]) for name in OF_ROWS}
        return cls(laws[0].family, laws[0].values, **columns)

    @cached_property
    def latent(self) -> Normal:
        columns = self.mean[:, None], self.variance[:, None, None], self.nugget[:, None]
        return Normal(Moments(*columns))

    def moments(self) -> Moments:
        return self._moments

    def cdf(self, values: Array) -> Array:
        y = np.floor(values[:, 0]) if self.family.discrete else values[:, 0]
        below, above = y < self.family.least, y >= self.family.greatest(self.effort)
        chances, inside = above.astype(float), ~(below | above)
        if inside.any():
            chances[inside] = self.take(inside)._cdf(y[inside])
        return chances[:, None]

    def log_density(self, values: Array) -> Array:
        y = values[:, 0]
        nodes = self.family.nodes(y, self.mean, self._sd, self.effort, self.values)
        given = self.family.log_density(y, nodes.points, self.effort, self.values)
        return logsumexp(nodes.log_weights + given, axis=1, keepdims=True)

    def quantile(self, level: float | Array) -> Array:
        """level: one for all the rows, or [N]."""
        level = np.broadcast_to(level, self.mean.shape)
        quantiles = np.full(len(self.mean), self.family.least)
        if self._is_binary:
            return (1 - self._moments.mean < level[:, None]).astype(float)
        above, greatest = self._chance_of_least < level, self.family.greatest(self.effort)
        if not self.family.discrete and np.isfinite(greatest).all():  # it may have a chance too
            is_greatest = self.cdf(np.nextafter(greatest, -np.inf)[:, None])[:, 0] < level
            quantiles[is_greatest], above = greatest[is_greatest], above & ~is_greatest
        if above.any():
            quantiles[above] = self.take(above)._quantile(level[above])
        return quantiles[:, None]

    def exact_crps(self, values: Array) -> Array | None:
        return (self._moments.mean - values) ** 2 if self._is_binary else None

    def atoms(self, count: int) -> Atoms:
        """From draws whose latent values are evenly spread, as each quantile is a search."""
        rng, draws = np.random.default_rng(0), DRAWS_PER_ATOM * count
        scores, values = ndtri((np.arange(draws) + 0.5) / draws), np.empty((len(self.mean), count))
        for part in chunks(len(self.mean), draws):
            latent = self.mean[part, None] + self._sd[part, None] * scores
            ordered = np.sort(self._drawn(latent, self.effort[part, None], rng), axis=1)
            values[part] = ordered[:, DRAWS_PER_ATOM // 2 :: DRAWS_PER_ATOM]
        return Atoms(values.T[..., None], np.full((count, len(values), 1), 1 / count))

    def draws(self, scores: Array, picks: Array, rng: np.random.Generator) -> Draws:
        field, latent = self.latent.draws(scores, picks, rng)
        return Draws(self.process_given(field), self._drawn(latent, self.effort[:, None], rng))

    def observation_draws(
        self, scores: Array, white: Array, picks: Array, rng: np.random.Generator
    ) -> Array:
        latent = self.latent.observation_draws(scores, white, picks, rng)
        return self._drawn(latent, self.effort[:, None], rng)

    def noise_free(self) -> Law:
        return NoiseFree(self, self.latent.moments(), self.process_given)

    def process_given(self, field: Array) -> Array:
        """E[y | field], for values [..., N, 1] of the latent `field`."""
        return self.effort[:, None] * self.family.link.averaged(field, self.nugget[:, None])

    def process_at(self, scores: Array | float) -> Array:
        """The same, at normal `scores` [..., N, 1] of the field."""
        return self.process_given(self.mean[:, None] + np.sqrt(self.variance)[:, None] * scores)

    def columns(self) -> dict[str, Array]:
        """With an interval for the mean, as that of a 0/1 observation says next to nothing."""
        lower, upper = map(self.noise_free().quantile, INTERVAL)
        latent = self.latent.moments()
        return super().columns() | {
            "mean_lower": lower,
            "mean_upper": upper,
            "latent_mean": latent.mean,
            "latent_sd": latent.sd,
        }

    @cached_property
    def _sd(self) -> Array:
        return np.sqrt(self.variance + self.nugget)

    @cached_property
    def _is_binary(self) -> bool:
        return bool(self.family.discrete and (self.family.greatest(self.effort) == 1).all())

    @cached_property
    def _moments(self) -> Moments:
        family, effort = self.family, self.effort[:, None]
        nodes = family.link.nodes(self.mean, self._sd)
        means = family.mean(nodes.points, effort)
        mean = nodes.mean_of(means)[:, None]
        process = spread = nodes.mean_of((means - mean) ** 2)
        if self.nugget.any():
            of_field = family.link.nodes(self.mean, np.sqrt(self.variance))
            process = of_field.mean_of((self.process_given(of_field.points) - mean) ** 2)
        noise = nodes.mean_of(family.variance(means, effort, self.values)) + spread - process
        return Moments(mean, process[:, None, None], noise.clip(0)[:, None])

    @cached_property
    def _chance_of_least(self) -> Array:
        if np.isinf(self.family.least):
            return np.zeros(len(self.mean))
        return self.cdf(np.full((len(self.mean), 1), self.family.least))[:, 0]

    def _cdf(self, y: Array) -> Array:
        if self._is_binary:
            return 1 - self._moments.mean[:, 0]
        nodes = self.family.nodes(y, self.mean, self._sd, self.effort, self.values)
        weights = nodes.weights
        row, _ = counted = np.nonzero(weights > NEGLIGIBLE)
        mean = self.family.mean(nodes.points[counted], self.effort[row])
        given = self.family.cdf(y[row], mean, self.effort[row], self.values)
        return np.bincount(row, weights[counted] * given, len(y)).clip(0, 1)

    def _quantile(self, level: Array) -> Array:
        """Above the least value. On the latent scale the normal score of the cdf is nearly a
        line, so secants find it. They are kept between the values that are known to enclose it."""
        family, effort, target = self.family, self.effort, ndtri(level)
        low, high = np.full(len(effort), family.least), family.greatest(effort).copy()
        slope = np.hypot(self._sd, family.width(self.mean, effort, self.values))
        place, miss = self.mean.copy(), -target
        rows = np.flatnonzero(high - low > family.discrete)
        for step in range(MOST_STEPS):
            if not len(rows):
                break
            aim = family.from_link(place[rows] - slope[rows] * miss[rows], effort[rows])
            y = _between(aim, low[rows], high[rows], family.discrete)
            reached = family.to_link(y, effort[rows])
            by = ndtri(self.take(rows)._cdf(y).clip(1e-12, 1 - 1e-12)) - target[rows]
            low[rows], high[rows] = np.where(by < 0, [y, high[rows]], [low[rows], y])
            if step:
                slope[rows] = _secant(reached - place[rows], by - miss[rows], slope[rows])
            place[rows], miss[rows] = reached, by
            if family.discrete:
                rows = rows[high[rows] - low[rows] > 1]
            else:
                rows = rows[np.abs(by) > TOLERANCE]
        return high if family.discrete else family.from_link(place, effort)

    def _drawn(self, latent: Array, effort: Array, rng: np.random.Generator) -> Array:
        return self.family.draw(self.family.mean(latent, effort), effort, self.values, rng)

    def take(self, rows: Array) -> Compound:
        return replace(self, **{name: getattr(self, name)[rows] for name in OF_ROWS})


def _between(aim: Array, low: Array, high: Array, whole: bool) -> Array:
    """`aim` if it lies between the two, and otherwise a value that does."""
    if whole:
        return np.round(aim).clip(low + 1, high - 1)
    with np.errstate(invalid="ignore"):
        middle = (low + high) / 2
    return np.where(((low < aim) & (aim < high)) | ~np.isfinite(middle), aim, middle)


def _secant(run: Array, rise: Array, last: Array) -> Array:
    """run / rise. Where the cdf is flat, the steps grow only so fast."""
    slope = np.divide(run, rise, out=np.full(len(run), np.inf), where=run * rise > 0)
    return np.minimum(slope, 4 * last)

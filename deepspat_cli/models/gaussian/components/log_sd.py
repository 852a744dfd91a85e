"""Log standard deviations that vary over space: that of the process, and that of the noise."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from deepspat_cli.backend import Tensor, tf
from deepspat_cli.data.dataset import Array, distinct
from deepspat_cli.geometry.base import Counts, Geometry
from deepspat_cli.models.gaussian.components.inputs import Inputs, WarpedRows
from deepspat_cli.models.gaussian.components.pieces import in_pieces
from deepspat_cli.training.parameters import Parameter, Parameters, Values

COVARIATES = "variance.covariates"
BUMPS = ("variance.coarse", "variance.fine")
NOISE_BUMPS = "noise.bumps"
STATION_NOISE, STATION_VARIANCE = OF_STATIONS = ("noise.stations", "variance.stations")
"""These groups have a weight for each station of a network, which acts there and nowhere else."""
COUNTS: dict[str, Counts] = {
    "variance.coarse": Counts((5,), (4, 4), (3, 3, 3), sphere=(40,), shell=(16, 3)),
    "variance.fine": Counts((16,), (10, 10), (5, 5, 5), sphere=(250,), shell=(64, 4)),
    NOISE_BUMPS: Counts((8,), (6, 6), (4, 4, 4), sphere=(40,), shell=(16, 4)),
}
"""For each group of Gaussian bumps."""
MOST_AT_ONCE = 50
"""The bumps of one factor whose values at all the sites are held together."""


@dataclass(frozen=True)
class LogSd:
    """log sd = covariates . coefficients + bumps(site) . weights, for each response."""

    geometry: Geometry
    suffixes: Sequence[str]
    """What each response adds to the name of a parameter."""
    groups: Sequence[str]
    """Of the bumps that are in use."""
    terms: Sequence[str] = ()
    spreads: Array = field(default_factory=lambda: np.empty(0))
    """By which the covariates were divided."""
    stations: Array = field(default_factory=lambda: np.empty((0, 0)))
    """[D, S], normalised."""

    def with_stations(self, group: str, coords: Array) -> LogSd:
        """With one of OF_STATIONS, for the places among `coords` [N, D]."""
        stations = self.geometry.normalised(distinct(coords)[0])
        return replace(self, groups=[*self.groups, group], stations=stations)

    def keeping(self, names: Collection[str]) -> LogSd:
        return replace(self, groups=[group for group in self.groups if group in names])

    def parameters(self) -> list[Parameter]:
        parameters = [
            Parameter(
                f"log_sd{suffix}.{term}",
                0.0,
                unit=1 / spread,
                group="variance",
                penalty_group=COVARIATES,
            )
            for suffix in self.suffixes
            for term, spread in zip(self.terms, self.spreads, strict=True)
        ]
        for group in self.groups:
            bumps = math.prod(self._counts(group))
            weights = np.zeros((len(self.suffixes), bumps))
            parameters.append(Parameter(group, weights, group="variance", penalty_group=group))
        return parameters

    def __call__(self, values: Values, rows: WarpedRows) -> Tensor:
        """[N]. The bumps lie in the unwarped domain, and the covariates are `rows.given`."""
        inputs = rows.inputs
        total = tf.zeros_like(inputs.site, tf.float64)
        for group in self.groups:
            surface = self._surface(values[group], group, inputs.sites)
            index = inputs.response * tf.shape(inputs.sites, tf.int64)[1] + inputs.site
            total += tf.gather(tf.reshape(surface, [-1]), index)
        if self.terms:
            slopes = [[values[f"log_sd{s}.{term}"] for term in self.terms] for s in self.suffixes]
            total += tf.reduce_sum(rows.by_response(tf.stack(slopes)) * rows.given, 1)
        return total

    def basis(self, group: str, rows: Inputs) -> Array:
        """[N, weights]: the derivative in each weight of a `group`."""
        factors, site = self._bumps(group, rows.sites), rows.site.numpy()
        basis = np.eye(len(self.suffixes))[rows.response.numpy()]
        for bumps in factors[::-1]:  # the first runs fastest
            basis = (basis[:, :, None] * bumps.numpy().T[site, None]).reshape(len(site), -1)
        return basis

    def _counts(self, group: str) -> tuple[int, ...]:
        if group in OF_STATIONS:
            return (self.stations.shape[1],)
        return self.geometry.factors(COUNTS[group])

    def _bumps(self, group: str, sites: Tensor) -> list[Tensor]:
        """As `Geometry.bumps`."""
        if group in OF_STATIONS:
            is_there = tf.reduce_all(sites[:, None] == self.stations[:, :, None], 0)
            return [tf.cast(is_there, tf.float64)]
        return self.geometry.bumps(sites, COUNTS[group])

    def _surface(self, weights: Tensor, group: str, sites: Tensor) -> Tensor:
        """[P, S]: a sum of products of the bumps of each factor."""

        def summed(weights: Tensor, sites: Tensor) -> Tensor:
            first, *others = self._bumps(group, sites)
            surface = tf.reshape(weights, [-1, first.shape[0]]) @ first
            for bumps in others:
                shape = [surface.shape[0] // bumps.shape[0], bumps.shape[0], tf.shape(sites)[1]]
                surface = tf.reduce_sum(tf.reshape(surface, shape) * bumps, 1)
            return surface

        if group not in OF_STATIONS and max(self._counts(group)) > MOST_AT_ONCE:
            return in_pieces(summed, weights, sites)
        return summed(weights, sites)


def of_unseen_stations(parameters: Parameters, coords: Array, seen: Array) -> Array:
    """A mask of the raw entries that belong to a station at which none of the rows `seen` lies.

    coords: [N, D], of all the rows of the fit.
    """
    stations, station = distinct(coords)
    is_unseen = ~np.isin(np.arange(len(stations)), station[seen])
    mask = np.zeros(parameters.size, dtype=bool)
    for group in set(OF_STATIONS) & set(parameters.names):
        mask[parameters.names == group] = is_unseen
    return mask

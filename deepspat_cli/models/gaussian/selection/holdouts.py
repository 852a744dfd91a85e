"""The ways in which rows are left out of a fit, to see how it predicts them.

How good a model is, and how sure it may be, depends on how far a new row is from the data. A row
beside its own station's other days is easy, a new station harder, and the middle of a gap hardest.
So rows are left out singly, by whole sites, and by whole tiles of the map.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array, distinct
from deepspat_cli.geometry.neighbors import Index
from deepspat_cli.geometry.tiles import tiles
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.solvers import conditioning

MOST_ROWS = 3000
"""That are predicted in each way. They give a coverage of 95% to within 0.4%."""
FOLDS = 20
"""Leaving out a twentieth of the data at a time hardly thins the rest."""
REPEATED = 1.5
"""With this many rows to a site, leaving out a row is not leaving out its site."""
LEAST_SITES = 5
SITES_PER_TILE = 50
TILES = (16, 120)
"""The fewest and the most. Fewer say too little; more would be small beside a large set's gaps."""
USUAL = 0.9
"""The quantile of a holdout's distances up to which new rows are like its own."""


class Holdout(NamedTuple):
    name: str
    rows: Array
    """[B]: the sample of the observations that is predicted."""
    fold: Array | None
    """[N]: the observations that are left out together. None where each is left out alone."""
    reach: tuple[float, float]
    """From and to which distance from the nearest site a new row is like those left out."""
    units: int
    """How many rows, or sites, its scores rest on."""

    def blocks(self, observations: Observations, points: Array, neighbors: int) -> Array:
        """[B, neighbors + 1]: each row's neighbours among those that stay, and then the row."""
        response, replicate = observations.response, observations.replicate
        if self.fold is None:
            return conditioning.leave_one_out_blocks(points, replicate, neighbors, self.rows)
        near = np.empty((len(self.rows), neighbors), dtype=np.int32)
        for fold in np.unique(self.fold[self.rows]):
            left, stay = self.fold[self.rows] == fold, np.flatnonzero(self.fold != fold)
            rows = self.rows[left]
            search = conditioning.Neighbours(points, response, replicate, stay)
            near[left] = search.nearest(points[rows], response[rows], replicate[rows], neighbors)
        return np.c_[np.where(near < 0, observations.size, near), self.rows].astype(np.int32)


def is_repeated(observations: Observations) -> bool:
    return observations.size >= REPEATED * len(distinct(observations.places)[0])


def holdouts(observations: Observations, seed: int) -> list[Holdout]:
    """Those that the data allow, from the nearest to the farthest."""
    rng = np.random.default_rng(seed)
    rows = np.sort(rng.permutation(observations.size)[:MOST_ROWS])
    sites, site = distinct(observations.places)
    if len(sites) < LEAST_SITES:
        return [Holdout("rows", rows, None, (0.0, 0.0), observations.size)]
    spacing = float(np.quantile(Index(sites).distances(sites[site[rows]], rank=2), USUAL))
    ways = [Holdout("rows", rows, None, (0.0, spacing), observations.size)]
    if is_repeated(observations):
        fold = rng.permutation(len(sites)) % FOLDS
        # A new row is at a known site or it is not, but its coordinates may have been rounded.
        ways = [ways[0]._replace(reach=(0.0, 1e-6 * spacing))]
        ways.append(Holdout("sites", rows, fold[site], (1e-3 * spacing, spacing), len(sites)))
    count = int(np.clip(len(sites) // SITES_PER_TILE, *TILES))
    if len(sites) > count:
        fold = rng.permutation(count)[tiles(sites, count)] % FOLDS
        depth = float(np.median(_distances_to_other_folds(sites, fold, site[rows])))
        if depth > spacing:
            ways.append(Holdout("gaps", rows, fold[site], (depth, np.inf), len(sites)))
    return ways


def at_new_sites(ways: Sequence[Holdout]) -> int:
    """Which of the `ways` is like predicting at a new site among the data."""
    return max(number for number, way in enumerate(ways) if way.name != "gaps")


def _distances_to_other_folds(sites: Array, fold: Array, asked: Array) -> Array:
    """For each of the sites `asked`, to the nearest that stays when its fold is left out."""
    nearest = np.full(len(asked), np.inf)
    for other in np.unique(fold):
        outside = fold[asked] != other
        distances = Index(sites[fold == other]).distances(sites[asked[outside]])
        nearest[outside] = np.minimum(nearest[outside], distances)
    return nearest

"""What one worker holds of a nearest-neighbour likelihood: some blocks, and the rows in them.

The warp rescales by the extremes of all the training sites. So a shard warps, beside its own
sites, a few guests: the sites of other shards that reach those extremes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import constant, tf
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.components.inputs import Inputs
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap, PullBack
from deepspat_cli.models.gaussian.solvers import vecchia
from deepspat_cli.models.gaussian.solvers.solver import Factorisation
from deepspat_cli.warp.stack import outermost

LEAST_PLACES = 512
"""For guests. The places double when they run out, as each new size is traced afresh."""


class Sites(NamedTuple):
    """Some of the S training sites."""

    numbers: Array  # [K], among all, in increasing order
    points: Array  # [D, K]
    responses: Array  # [K]

    @classmethod
    def among(cls, inputs: Inputs, numbers: Array) -> Sites:
        return cls(numbers, inputs.sites[:, numbers], inputs.site_response[numbers])


class ShardRows(NamedTuple):
    """A shard's data, all as arrays."""

    inputs: Inputs
    site_numbers: Array
    columns: Array
    blocks: Array

    @classmethod
    def of(cls, inputs: Inputs, columns: Array, blocks: Array) -> ShardRows:
        """Those of all the rows that `blocks` hold."""
        rows, (blocks,) = vecchia.among_own_rows(len(columns), blocks)
        numbers, site = np.unique(inputs.site[rows], return_inverse=True)
        # An injective map of a line keeps its ends, so the first and last time set all rescalings.
        ends = [inputs.times.argmin(), inputs.times.argmax()]
        moments, time = np.unique(np.r_[ends, inputs.time[rows]], return_inverse=True)
        held = Inputs(
            sites=inputs.sites[:, numbers],
            site_response=inputs.site_response[numbers],
            site=site,
            times=inputs.times[:, moments],
            time=time[len(ends) :],
            response=inputs.response[rows],
            error_variance=inputs.error_variance[rows],
            scale=inputs.scale[rows],
            of_components=tuple(given[rows] for given in inputs.of_components),
        )
        return cls(held, numbers, columns[rows], blocks)


class Point(NamedTuple):
    """Where the likelihood is wanted."""

    raw: Array
    jitter: float
    guests: Sites

    def is_at(self, other: Point) -> bool:
        return self.jitter == other.jitter and np.array_equal(self.raw, other.raw)


class _Pass(NamedTuple):
    point: Point
    pull_back: PullBack
    factorisation: Factorisation


class Shard:
    def __init__(self, features: FeatureMap, rows: ShardRows) -> None:
        self._features = features
        self._sites = Sites(rows.site_numbers, rows.inputs.sites, rows.inputs.site_response)
        self._inputs = tf.nest.map_structure(tf.constant, rows.inputs)
        self._factorise = vecchia.factoriser(rows.columns, rows.blocks)
        self._latest: _Pass | None = None

    def outermost(self, raw: Array, guests: Sites) -> Array:
        """The sites that would set the rescalings, were there only its own and these."""
        sites, values = self._with(guests), self._features.parameters.constrain(constant(raw))
        links = self._features.process.space.links
        mask = outermost(links, values, constant(sites.points), tf.constant(sites.responses))
        return sites.numbers[mask]

    def sums(self, point: Point) -> tuple[Array, Array]:
        """Its part of the log-determinant, and of the Gram matrix."""
        self._latest = None  # lest two passes' solutions be held at once
        self._latest = self._pass(point)
        factorisation = self._latest.factorisation
        return factorisation.log_determinant.numpy(), factorisation.gram.numpy()

    def gradient(self, point: Point, weights: Array) -> Array:
        """Its part of the gradient, for the `weights` that the whole Gram matrix gives."""
        latest, self._latest = self._latest, None
        if latest is None or not latest.point.is_at(point):
            latest = self._pass(point)
        in_features = latest.factorisation.gradient(constant(weights))
        return latest.pull_back(in_features).numpy()

    def _pass(self, point: Point) -> _Pass:
        inputs = self._inputs.jittered(point.jitter)
        if self._features.process.space.has_rescalings:
            sites = self._with(point.guests)
            inputs = inputs._replace(
                sites=constant(sites.points), site_response=tf.constant(sites.responses)
            )
        field, pull_back = self._features.forward(point.raw, inputs)
        return _Pass(point, pull_back, self._factorise(field))

    def _with(self, guests: Sites) -> Sites:
        """Its own sites, and then the guests that are not among them.

        Tied sites share a rescaling's gradient equally, so no guest may be there twice. Spare
        places are filled with a site that is not one.
        """
        sites = self._sites
        is_guest = np.isin(sites.numbers, guests.numbers)
        strangers = ~np.isin(guests.numbers, sites.numbers[is_guest])
        places = max(LEAST_PLACES, 2 ** len(guests.numbers).bit_length())
        filler = np.repeat(np.flatnonzero(~is_guest)[:1], places - strangers.sum())
        return Sites(
            *(
                np.concatenate([mine, theirs[..., strangers], mine[..., filler]], axis=-1)
                for mine, theirs in zip(sites, guests, strict=True)
            )
        )

"""A kernel at a table of stations, as a few matrices between stations and series through time.

Every product of the kernel is a factor of place times a factor of time. So one row of each station
and one of each time hold all that there is to know.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, constant, tf
from deepspat_cli.covariance.kernel import NOISE, Form, Kernel
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.models.gaussian.solvers.network.table import StationTable

ABSENT = 2e-9
"""A part with no more variance than this has been switched off."""


class Passing(NamedTuple):
    """What has a memory in time. With g the `scale`, and r(c) = exp(-|c - c'|) on each clock c:

    g g' (field r(field_clock) + errors (share r(local_clock) + (1 - share) [t = t']))
    + common_variance r(common_clock)
    """

    field: Tensor  # [S, S]
    errors: Tensor
    """[S]: the variance of the local errors and the noise together."""
    local_share: Tensor
    common_variance: Tensor
    clocks: Tensor
    """[3, T]: the times in ranges of the field, of the local errors and of the common series."""
    scale: Tensor  # [T]


class Staying(NamedTuple):
    """The sum of K independent maps, each times a known series."""

    covariances: list[Tensor]
    """[S, S] for each kind of map."""
    kinds: Array  # [K]
    series: Array  # [T, K]


class Roles(NamedTuple):
    """What each product of a kernel is, by its number. The first is the field."""

    kernel: Kernel
    local: int | None
    common: int | None
    staying: list[list[int]]
    """For each kind of map, the products that have its series."""

    @classmethod
    def of(cls, field: Field, table: StationTable) -> Roles:
        kernel, local, common, staying = field.kernel, None, None, defaultdict(list)
        one_row = field.features[table.station_rows[0]].numpy()
        for number, product in enumerate(kernel.products[1:], 1):
            if not kernel.time_columns(Form.EXPONENTIAL, product=number):
                if _sd(kernel, number, one_row) ** 2 > ABSENT:
                    staying[tuple(f.of_time for f in product if f.of_time)].append(number)
            elif kernel.columns(Form.SAME, product=number):
                local = number
            else:
                common = number
        return cls(kernel, local, common, list(staying.values()))

    def at(self, table: StationTable, field: Field) -> tuple[Passing, Staying]:
        """They can be differentiated in the features."""
        rows = table.station_rows
        stations, times = (tf.gather(field.features, each) for each in (rows, table.time_rows))
        further = table.further_variance[table.rows.argmax(axis=0), np.arange(len(rows))]
        noise = (stations[:, NOISE] - further) / self.scale(stations) ** 2
        local, common = (self.variance(part, stations) for part in (self.local, self.common))
        share = tf.reduce_mean(local / (local + noise))
        places = self.kernel.at_one_time(stations)

        def among_stations(product: int) -> Tensor:
            return _within(*self.kernel.only(product, places, field.table))

        passing = Passing(
            field=among_stations(0),
            errors=local + noise,
            local_share=share,
            common_variance=common[0] + 1e-12,
            clocks=self.clocks(times),
            scale=self.scale(times),
        )
        covariances = [tf.add_n(list(map(among_stations, kind))) for kind in self.staying]
        return passing, Staying(covariances, *self.series(times.numpy()))

    def between(self, product: int, new: Tensor, stations: Tensor, table: Tensor) -> Array:
        """[n, S]: one `product`'s factor of place, between two sets of features."""
        kernel, first, cubics = self.kernel.only(product, self.kernel.at_one_time(new), table)
        _, second, _ = self.kernel.only(product, self.kernel.at_one_time(stations), table)
        return kernel.between(first, second, cubics).numpy()

    def variance(self, product: int | None, features: Tensor) -> Tensor:
        """[n]: that of a `product` which measures no distance in space."""
        if product is None:
            return tf.zeros_like(features[:, NOISE])
        return _sd(self.kernel, product, features) ** 2

    def scale(self, features: Tensor) -> Tensor:
        """[n]"""
        (column,) = self.kernel.time_columns(Form.DOT)
        return features[:, column]

    def clocks(self, features: Tensor) -> Tensor:
        """[3, n]. A part that is absent has the field's."""
        products = 0, self.local or 0, self.common or 0
        columns = [self.kernel.time_columns(Form.EXPONENTIAL, product=p)[0] for p in products]
        return tf.transpose(tf.gather(features, columns, axis=1))

    def series(self, features: Array) -> tuple[Array, Array]:
        """The `kinds` and the `series` of a `Staying`."""
        each = []
        for kind in self.staying:
            columns = self.kernel.time_columns(Form.DOT, product=kind[0])
            each.append(features[:, columns] if columns else np.ones((len(features), 1)))
        kinds = np.repeat(np.arange(len(each)), [series.shape[1] for series in each])
        return kinds, np.hstack([np.empty((len(features), 0)), *each])


def _sd(kernel: Kernel, product: int, features: Tensor) -> Tensor:
    """[...]: the first loading of a `product`'s factor of place."""
    of_time = kernel.time_columns(*Form, product=product)
    loadings = kernel.columns(Form.DOT, Form.SAME, product=product)
    return features[..., next(column for column in loadings if column not in of_time)]


def _within(kernel: Kernel, features: Tensor, table: Tensor) -> Tensor:
    """`Kernel.within`, with its gradient."""

    @tf.custom_gradient
    def covariance(features: Tensor) -> tuple[Tensor, Callable]:
        def backward(gradient: Tensor) -> Tensor:
            symmetric = (gradient + tf.transpose(gradient)) / 2
            return kernel.pull_back(features, table, constant(symmetric))

        return kernel.within(features, table), backward

    return covariance(features)

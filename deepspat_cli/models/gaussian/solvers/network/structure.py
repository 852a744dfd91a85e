"""A kernel at a table of stations, as a few matrices between stations and series through time.

Every product of the kernel is a factor of place times a factor of time. So one row of each station
and one of each time hold all that there is to know.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import constant
from deepspat_cli.covariance.kernel import NOISE, Form, Kernel
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.models.gaussian.solvers.network.table import StationTable

FIELD, LOCAL, COMMON = range(3)
"""The parts that pass."""
ABSENT = 2e-9
"""A part with no more variance than this has been switched off."""
LEAST_COMMON = 1e-12


class Passing(NamedTuple):
    """What has a memory in time, or a gradient in it. With g the `scale` and r the `correlations`:

    g g' (field r_field + errors (share r_local + (1 - share) [t = t'])) + common_variance r_common
    """

    field: Array  # [S, S]
    errors: Array
    """[S]: the variance of the local errors and the noise together."""
    local_share: Array
    common_variance: Array
    clocks: Array
    """[3, T]: the times, in the range of each part that passes."""
    scale: Array  # [T]

    def zeros(self) -> Passing:
        return Passing(*(np.zeros(np.shape(part)) for part in self))

    def correlations(self, part: int, times: Array) -> Array:
        """[L, L]"""
        clock = self.clocks[part, times]
        return np.exp(-np.abs(clock[:, None] - clock))

    def in_time(self, times: Array) -> tuple[Array, Array]:
        """[L, L] each: the correlations of the field, and of the local errors with the noise."""
        local = self.local_share * self.correlations(LOCAL, times)
        return self.correlations(FIELD, times), local + (1 - self.local_share) * np.eye(len(times))

    def back_to_clock(self, part: int, times: Array, gradient: Array) -> Array:
        """[L], given a `gradient` in `correlations` at increasing `times`."""
        slopes = self.correlations(part, times) * np.sign(times - times[:, None])
        return np.sum(slopes * (gradient + gradient.T), axis=1)


class Staying(NamedTuple):
    """The sum of K independent maps, each times a known series."""

    covariances: Array
    """[kinds, S, S]"""
    kinds: Array  # [K]
    series: Array  # [T, K]

    def none(self) -> Staying:
        return Staying(self.covariances[:0], self.kinds[:0], self.series[:, :0])


class Product(NamedTuple):
    """One of a kernel's, and where its columns are among the features."""

    number: int
    sd: int
    """The first loading of its factor of place."""
    clock: list[int]
    """Its time in ranges, if it has a memory."""
    series: list[int]
    """Its loadings in time."""
    series_name: tuple[str, ...]
    is_own: bool
    """Whether it is each station's own."""


class Roles(NamedTuple):
    """Which of a kernel's products is which part."""

    field: Product
    local: Product | None
    common: Product | None
    staying: list[Product]

    @property
    def scale(self) -> int:
        """The column of each time's."""
        return self.field.series[0]

    @property
    def clocks(self) -> list[int]:
        """Their columns. A part that is absent has the field's."""
        return [(part or self.field).clock[0] for part in (self.field, self.local, self.common)]

    @staticmethod
    def kinds(staying: list[Product]) -> list[list[Product]]:
        """For each kind of map, the products that have its series."""
        by_series = defaultdict(list)
        for each in staying:
            by_series[each.series_name].append(each)
        return list(by_series.values())


@functools.cache
def roles_in(kernel: Kernel) -> Roles:
    products = []
    for number, factors in enumerate(kernel.products):
        clock, series = (
            kernel.time_columns(f, product=number) for f in (Form.EXPONENTIAL, Form.DOT)
        )
        loadings = kernel.columns(Form.DOT, Form.SAME, product=number)
        sd = next(column for column in loadings if column not in series)
        name, forms = tuple(f.of_time for f in factors if f.of_time), [f.form for f in factors]
        products.append(Product(number, sd, clock, series, name, is_own=Form.SAME in forms))
    field, *others = products
    local = next((each for each in others if each.clock and each.is_own), None)
    common = next((each for each in others if each.clock and not each.is_own), None)
    return Roles(field, local, common, [each for each in others if not each.clock])


class Structure:
    """Of a `field` at a `table` of its rows. It has no table of cubics but the field's own."""

    def __init__(self, table: StationTable, field: Field) -> None:
        self._table, self._field, features = table, field, np.asarray(field.features)
        self._stations, times = features[table.station_rows], features[table.time_rows]
        self._places = field.kernel.at_one_time(self._stations)
        self._roles, self._cubics = roles_in(field.kernel), np.asarray(field.table)
        self.field, self.local, self.common, staying = self._roles
        present = [each for each in staying if self._stations[0, each.sd] ** 2 > ABSENT]
        self.kinds = Roles.kinds(present)

        size, noise = len(self._stations), self._stations[:, NOISE] - table.own_errors
        self._noise = noise / self.scale(self._stations) ** 2
        self._local = self.variance(self.local, self._stations)
        self.passing = Passing(
            field=self.between([self.field], self._places),
            errors=self._local + self._noise,
            local_share=np.mean(self._local / (self._local + self._noise)),
            common_variance=self.variance(self.common, self._stations)[0] + LEAST_COMMON,
            clocks=self.clocks(times),
            scale=self.scale(times),
        )
        covariances = [self.between(kind, self._places) for kind in self.kinds]
        self.staying = Staying(np.reshape(covariances, (-1, size, size)), *self.series(times))

    def between(self, products: list[Product], places: Array) -> Array:
        """[n, S]: the sum of their factors of place. `places` are from `Kernel.at_one_time`."""
        from deepspat_cli.cpu import kernel

        total = np.zeros((len(places), len(self._places)))
        for product in products:
            alone, columns = self._field.kernel.alone(product.number)
            first, second = (each.take(columns, axis=1) for each in (places, self._places))
            total += kernel.between(alone.layout, first, second, self._cubics)
        return total

    def variance(self, product: Product | None, features: Array) -> Array:
        """[n]: that of a `product` which measures no distance in space."""
        return features[:, product.sd] ** 2 if product else np.zeros(len(features))

    def scale(self, features: Array) -> Array:
        """[n]"""
        return features[:, self._roles.scale]

    def clocks(self, features: Array) -> Array:
        """[3, n]"""
        return features[:, self._roles.clocks].T

    def series(self, features: Array) -> tuple[Array, Array]:
        """The `kinds` and the `series` of a `Staying`."""
        ones = np.ones((len(features), 1))
        each = [features[:, kind[0].series] if kind[0].series else ones for kind in self.kinds]
        kinds = np.repeat(np.arange(len(each)), [series.shape[1] for series in each])
        return kinds, np.hstack([ones[:, :0], *each])

    def pull_back(self, passing: Passing, covariances: Array) -> Array:
        """[N + 1, F], given the gradients in these. The scales are taken as known."""
        stations, errors = np.zeros(self._stations.shape), self.passing.errors
        for products, gradient in zip(
            [[self.field], *self.kinds], [passing.field, *covariances], strict=True
        ):
            for product in products:
                kernel, columns = self._field.kernel.alone(product.number)
                places, symmetric = self._places[:, columns], (gradient + gradient.T) / 2
                stations[:, columns] += kernel.pull_back(
                    constant(places), self._field.table, constant(symmetric)
                )
        stations *= self._field.kernel.of_place

        in_share = passing.local_share / (len(errors) * errors**2)
        in_noise = passing.errors - in_share * self._local
        stations[:, NOISE] = in_noise / self.scale(self._stations) ** 2
        if local := self.local:
            in_local = passing.errors + in_share * self._noise
            stations[:, local.sd] = 2 * self._stations[:, local.sd] * in_local
        if common := self.common:
            stations[0, common.sd] = 2 * self._stations[0, common.sd] * passing.common_variance

        features = np.zeros(self._field.features.shape)
        features[self._table.station_rows] = stations
        for column, gradient in zip(self._roles.clocks, passing.clocks, strict=True):
            features[self._table.time_rows, column] += gradient
        return features

"""A kernel at a table of stations, as a few matrices between stations and series through time.

Every product of the kernel is a factor of place times a factor of time. So one row of each station
and one of each time hold all that there is to know.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, constant
from deepspat_cli.covariance.kernel import NOISE, Form, Kernel
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.models.gaussian.solvers.network.table import StationTable

FIELD, LOCAL, COMMON = range(3)
"""The parts that pass."""
ABSENT = 2e-9
"""A part with no more variance than this has been switched off."""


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


@functools.cache
def _products(kernel: Kernel) -> list[Product]:
    products = []
    for number, factors in enumerate(kernel.products):
        clock, series = (
            kernel.time_columns(f, product=number) for f in (Form.EXPONENTIAL, Form.DOT)
        )
        loadings = kernel.columns(Form.DOT, Form.SAME, product=number)
        sd = next(column for column in loadings if column not in series)
        name, forms = tuple(f.of_time for f in factors if f.of_time), [f.form for f in factors]
        products.append(Product(number, sd, clock, series, name, is_own=Form.SAME in forms))
    return products


class Structure:
    """Of a `field` at a `table` of its rows."""

    def __init__(self, table: StationTable, field: Field) -> None:
        self._table, self._field, features = table, field, np.asarray(field.features)
        self._stations, times = features[table.station_rows], features[table.time_rows]
        self._places = field.kernel.at_one_time(self._stations)
        self.field, *others = _products(field.kernel)
        self.local = next((each for each in others if each.clock and each.is_own), None)
        self.common = next((each for each in others if each.clock and not each.is_own), None)
        by_series = defaultdict(list)
        for each in others:
            if not each.clock and self._stations[0, each.sd] ** 2 > ABSENT:
                by_series[each.series_name].append(each)
        self.kinds: list[list[Product]] = list(by_series.values())
        """For each kind of map, the products that have its series."""

        size = len(self._stations)
        noise = self._stations[:, NOISE] - table.further_variance[table.rows.argmax(0), range(size)]
        self._noise = noise / self.scale(self._stations) ** 2
        self._local = self.variance(self.local, self._stations)
        self.passing = Passing(
            field=self.between([self.field], self._places),
            errors=self._local + self._noise,
            local_share=np.mean(self._local / (self._local + self._noise)),
            common_variance=self.variance(self.common, self._stations)[0] + 1e-12,
            clocks=self.clocks(times),
            scale=self.scale(times),
        )
        covariances = [self.between(kind, self._places) for kind in self.kinds]
        self.staying = Staying(np.reshape(covariances, (-1, size, size)), *self.series(times))

    def between(self, products: list[Product], places: Array) -> Array:
        """[n, S]: the sum of their factors of place. `places` are from `Kernel.at_one_time`."""
        total = np.zeros((len(places), len(self._places)))
        for product in products:
            kernel, columns, table = self._alone(product)
            first, second = (constant(each[:, columns]) for each in (places, self._places))
            total += kernel.between(first, second, table).numpy()
        return total

    def variance(self, product: Product | None, features: Array) -> Array:
        """[n]: that of a `product` which measures no distance in space."""
        return features[:, product.sd] ** 2 if product else np.zeros(len(features))

    def scale(self, features: Array) -> Array:
        """[n]"""
        return features[:, self.field.series[0]]

    def clocks(self, features: Array) -> Array:
        """[3, n]"""
        return features[:, self._clocks].T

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
                kernel, columns, table = self._alone(product)
                places, symmetric = self._places[:, columns], (gradient + gradient.T) / 2
                stations[:, columns] += kernel.pull_back(
                    constant(places), table, constant(symmetric)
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
        for column, gradient in zip(self._clocks, passing.clocks, strict=True):
            features[self._table.time_rows, column] += gradient
        return features

    @property
    def _clocks(self) -> list[int]:
        """A part that is absent has the field's."""
        return [(part or self.field).clock[0] for part in (self.field, self.local, self.common)]

    def _alone(self, product: Product) -> tuple[Kernel, list[int], Tensor]:
        """A built-in model has no table but the field's, which comes first."""
        return *self._field.kernel.alone(product.number), self._field.table

"""Kriging in a network: from the maps that stay, and from the window about each new time.

A new row's covariance with a window is linear in a short vector that depends on its place alone,
its loadings. So where many places are wanted at one time, the work is done once for each loading.
That is the host's work, and does not grow with the places. The products that do go to the device.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from deepspat_cli.backend import Tensor, chunks, constant
from deepspat_cli.covariance import linalg
from deepspat_cli.covariance.kernel import Kernel
from deepspat_cli.data.dataset import Array, distinct, groups
from deepspat_cli.models.gaussian.solvers.network import windows
from deepspat_cli.models.gaussian.solvers.network.conditioned import Conditioned, Window


class NewTimes(NamedTuple):
    """What the time of each of n new rows gives."""

    clocks: Array  # [3, n]
    scale: Array  # [n]
    series: Array  # [n, K]

    def take(self, rows: Array) -> NewTimes:
        return NewTimes(self.clocks[:, rows], self.scale[rows], self.series[rows])


class Targets(NamedTuple):
    """Some new rows that one window serves."""

    rows: Array  # [n], among all
    window: Window
    times: NewTimes
    """Their distinct times."""
    time: Array  # [n], into those
    loadings: Array
    """[places, d]: on the field and the local errors of each of the window's stations, on the
    common series, and on each kind of map after whitening."""
    place: Array  # [n], into those


class Predictor:
    def __init__(self, conditioned: Conditioned, kernel: Kernel) -> None:
        self._given, self._kernel = conditioned, kernel
        self._roots, self._kinds = conditioned.maps.roots, conditioned.staying.kinds

    def means(self, features: Tensor) -> Array:
        """[n, C], for `features` [n, F]."""
        maps = self._given.maps.white_means
        means = np.empty((len(features), maps.shape[1]))
        maps = maps.reshape(*self._roots.shape[:2], maps.shape[1])
        for targets in self._by_window(features):
            duals = self._given.duals(targets.window)
            reach = self._reach(targets.window, targets.times)
            for time, rows in groups(targets.time).items():
                field, local, common = np.tensordot(reach[:, :, time], duals, 1)
                of_kinds = targets.times.series[time] * self._is_of_kind
                staying = np.tensordot(of_kinds, maps, 1).reshape(-1, means.shape[1])
                effects = np.vstack([field, local, common.sum(axis=0), staying])
                means[targets.rows[rows]] = targets.loadings[targets.place[rows]] @ effects
        return means

    def explained(self, features: Tensor) -> Array:
        """[n]: by how much the data lessen the variance of each row."""
        explained = np.empty(len(features))
        for targets in self._by_window(features):
            window, used = targets.window, np.any(targets.loadings != 0, axis=0)
            is_crowded = (np.bincount(targets.time) > used.sum()) & used.any()
            if is_crowded.any():
                for rows, values in self._explained_at_crowded_times(targets, used, is_crowded):
                    explained[rows] = values
            others = np.flatnonzero(~is_crowded[targets.time])
            for part in chunks(len(others), window.batch.times.size * len(window.batch.stations)):
                rows = others[part]
                times, place = targets.times.take(targets.time[rows]), targets.place[rows]
                left, right = self._halves(window, times, targets.loadings[place])
                explained[targets.rows[rows]] = np.einsum("in,in->n", left, right)
        return explained

    def _explained_at_crowded_times(
        self, targets: Targets, used: Array, is_crowded: Array
    ) -> Iterator[tuple[Array, Array]]:
        """The rows of each, with their values. `used` masks the loadings that are not all zero."""
        each, loadings = np.eye(len(used))[used], constant(targets.loadings[:, used])
        for time, rows in groups(targets.time).items():
            if is_crowded[time]:
                at_that_time = targets.times.take(np.full(len(each), time))
                left, right = self._halves(targets.window, at_that_time, each)
                forms = linalg.quadratic_forms(loadings, targets.place[rows], left.T @ right)
                yield targets.rows[rows], forms

    @cached_property
    def _is_of_kind(self) -> Array:
        """[kinds, K]"""
        return np.arange(len(self._given.structure.kinds))[:, None] == self._kinds

    def _by_window(self, features: Tensor) -> Iterator[Targets]:
        given, structure, features = self._given, self._given.structure, np.asarray(features)
        _, series = structure.series(features)
        every = NewTimes(structure.clocks(features), structure.scale(features), series)
        places, place = distinct(self._kernel.at_one_time(features))
        field, local, rest = self._loadings(places)
        owner = windows.most_central(given.windows, given.passing.clocks[0], every.clocks[0])
        for number, rows in groups(owner).items():
            window, stations = given.window(number), given.window(number).batch.stations
            _, time = distinct(np.c_[every.clocks[0], every.scale, every.series][rows])
            _, first = np.unique(time, return_index=True)
            some, own_place = np.unique(place[rows], return_inverse=True)
            loadings = np.hstack([field[some][:, stations], local[some][:, stations], rest[some]])
            yield Targets(rows, window, every.take(rows[first]), time, loadings, own_place)

    def _loadings(self, places: Array) -> tuple[Array, Array, Array]:
        """Those on the field and on the local errors, [n, S] each, and the rest."""
        structure = self._given.structure
        field = structure.between([structure.field], places)
        local = structure.between([structure.local] if structure.local else [], places)
        rest = [structure.variance(structure.common, places)[:, None]]
        for products, is_of_it in zip(structure.kinds, self._is_of_kind, strict=True):
            root, cross = self._roots[is_of_it.argmax()], structure.between(products, places)
            rest.append(solve_triangular(root, cross.T, lower=True).T)
        return field, local * self._given.table.is_first, np.hstack(rest)

    def _reach(self, window: Window, times: NewTimes) -> Array:
        """[3, L, n]: the factors of time in the covariance of a `window` with new rows."""
        clocks = self._given.passing.clocks[:, window.times]
        field, local, common = np.exp(-np.abs(clocks[:, :, None] - times.clocks[:, None]))
        scale = self._given.scale[window.times, None]
        return np.array([times.scale * field, times.scale * local, common / scale])

    def _halves(self, window: Window, times: NewTimes, loadings: Array) -> tuple[Array, Array]:
        """Two matrices [..., n] whose product is the covariance that the data explain.

        Given the maps that is k' Q k. The maps explain all of their prior variance but the error
        that is left in them, as far as the weights Q k do not make up for it.
        """
        given, own, stations = self._given, window.times, window.batch.stations
        size, count = len(stations), len(loadings)
        field, local, common, maps = np.split(loadings.T, [size, 2 * size, 2 * size + 1])
        reach = self._reach(window, times)[:, :, None]
        cross = reach[0] * field + reach[1] * local + reach[2] * common
        weights = window.solve(cross)

        maps = maps.reshape(len(self._is_of_kind), self._roots.shape[1], count)
        wanted = maps[self._kinds] * times.series.T[:, None]
        series = given.staying.series[own] / given.scale[own, None]
        weighed = self._roots[:, stations].swapaxes(1, 2) @ np.tensordot(series.T, weights, 1)
        wanted, unmatched = (each.reshape(-1, count) for each in (wanted, wanted - weighed))
        left_over = given.maps.covariance @ unmatched
        left = np.vstack([cross.reshape(-1, count), wanted, unmatched])
        return left, np.vstack([weights.reshape(-1, count), wanted, -left_over])

"""What a batch of windows adds to the likelihood, and the way back.

The columns X are C of data, and then one for each station under each of K series: those of the
maps that stay. The latter are never formed, as each is zero but at its own station.
"""

from __future__ import annotations

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.solvers.network.batched import summed_by
from deepspat_cli.models.gaussian.solvers.network.complete import Complete
from deepspat_cli.models.gaussian.solvers.network.structure import Passing
from deepspat_cli.models.gaussian.solvers.network.unknowns import Unknowns
from deepspat_cli.models.gaussian.solvers.network.windows import Batch


class Sums:
    """`log_determinant` and `gram`, of the observed cells of all its windows."""

    def __init__(
        self, passing: Passing, batch: Batch, complete: Complete, data: Array, series: Array
    ) -> None:
        """data: [L, S, W, C]. series: [L, W, K]."""
        self._batch, self._complete, self._count = batch, complete, data.shape[3]
        self._unknowns = Unknowns(passing, batch, complete)
        self._scale = passing.scale[batch.times.T]
        data = np.pad(data, [(0, 0), (0, 1), (0, 0), (0, 0)]) / self._scale[:, None, :, None]
        self._data = _Data(batch, complete, data)
        self._maps = _Maps(batch, complete, series / self._scale[..., None])

        of_both = self._maps.with_data(self._data.weighted)
        rows = [self._data.gram, of_both.mT], [of_both, self._maps.gram]
        gram = np.concatenate([np.concatenate(row, 1) for row in rows], 0)
        cross = np.concatenate([self._data.cross, self._maps.cross], 2) * batch.is_real[..., None]
        self._solved = self._unknowns.covariance @ cross
        self.gram = gram - _over_all_but_the_last(cross, self._solved)
        self.log_determinant = len(batch.times) * complete.log_determinant
        self.log_determinant += self._unknowns.log_determinant

    def pull_back(self, weights: Array, total: Passing) -> None:
        """Add to `total` the gradient of `log_determinant` + tr(`weights` gram)."""
        batch, complete, count = self._batch, self._complete, self._count
        weighted = np.tensordot(self._solved, weights, 1)
        in_blocks = self._unknowns.pull_back(weighted @ self._solved.mT, total)
        of_blocks = complete.back_from_blocks(in_blocks)

        in_cross, in_both = -2 * weighted, 2 * weights[count:, :count]
        in_weighted, in_series = self._maps.back_from_data(self._data.weighted, in_both)
        of_data = self._data.pull_back(weights[:count, :count], in_cross[..., :count], in_weighted)
        of_maps = self._maps.pull_back(weights[count:, count:], in_cross[..., count:], in_series)
        in_modes, in_precisions = (of_blocks[k] + of_data[k] + of_maps[k] for k in (0, 1))
        complete.pull_back(in_modes, in_precisions, len(batch.times), total)
        np.add.at(total.scale, batch.times.T, -(of_data[2] + of_maps[2]) / self._scale)


Gradients = tuple[Array, Array, Array]
"""In the modes, in their precisions, and in the log of a factor [L, W] on the columns."""


class _Data:
    """Columns Y [L, S + 1, W, C], with Y' Q Y as their `gram` and E' Q Y [W, M, C] as `cross`."""

    def __init__(self, batch: Batch, complete: Complete, columns: Array) -> None:
        self._complete, self._columns = complete, columns
        self._in_modes = complete.to_modes(columns)
        self.weighted = self._by_mode(self._in_modes)
        self.gram = _over_all_but_the_last(self._in_modes, self.weighted)
        self._cells = batch.cells * len(batch.times) + np.arange(len(batch.times))[:, None]
        self.cross = np.take(_flat(complete.to_times(self.weighted)), self._cells, axis=0)

    def pull_back(self, in_gram: Array, in_cross: Array, in_weighted: Array) -> Gradients:
        complete, shape = self._complete, self._columns.shape
        in_cells = summed_by(_flat(in_cross), self._cells.ravel(), int(np.prod(shape[:3])))
        in_cells = np.reshape(in_cells, shape)
        in_weighted += complete.to_modes(in_cells) + np.tensordot(self._in_modes, in_gram, 1)
        in_columns = self._by_mode(in_weighted) + np.tensordot(self.weighted, in_gram, 1)
        in_modes = _over_all_but_the_first(in_cells, self.weighted)
        in_modes += _over_all_but_the_first(self._columns, in_columns)
        first, second = (
            np.reshape(each, [*shape[:2], -1]) for each in (in_weighted, self._in_modes)
        )
        in_factor = np.sum(complete.to_times(in_columns) * self._columns, (1, 3))
        return in_modes, first @ second.mT, in_factor

    def _by_mode(self, columns: Array) -> Array:
        flat = np.reshape(columns, [*columns.shape[:2], -1])
        return np.reshape(self._complete.precisions @ flat, columns.shape)


class _Maps:
    """As `_Data`, for the K S columns Z of `series` [L, W, K]. K may be zero."""

    def __init__(self, batch: Batch, complete: Complete, series: Array) -> None:
        self._batch, self._complete, self._series = batch, complete, series
        self._in_modes = np.tensordot(complete.modes.T, series, 1)
        self._shape = series.shape[2], len(batch.stations)
        width = series.shape[2] * len(batch.stations)
        self.gram, self.cross = np.zeros((0, 0)), np.zeros((*batch.time.shape, 0))
        if width:
            self._products = self._in_modes.swapaxes(1, 2) @ self._in_modes  # [L, K, K]
            gram = np.tensordot(self._products, complete.precisions[:, :-1, :-1], ([0], [0]))
            self.gram = np.reshape(np.swapaxes(gram, 1, 2), [width, width])
            by_station = np.swapaxes(complete.precisions[:, :, :-1], 0, 1)
            self._rows = np.take(by_station, batch.station, axis=0)  # [W, M, L, S]
            self._by_window = self._in_modes.transpose(1, 2, 0)[:, None]  # [W, 1, K, L]
            self._weights = complete.modes[batch.time][:, :, None] * self._by_window
            self.cross = np.reshape(self._weights @ self._rows, [*batch.time.shape, width])

    def with_data(self, weighted: Array) -> Array:
        """Z' Q Y [K S, C], given `_Data.weighted`."""
        each = np.tensordot(self._in_modes, weighted[:, :-1], ([0, 1], [0, 2]))
        return np.reshape(each, [len(self.gram), weighted.shape[3]])

    def back_from_data(self, weighted: Array, gradient: Array) -> tuple[Array, Array]:
        """The gradients in `weighted` and in the series' modes, given one in `with_data`."""
        gradient = gradient.reshape(*self._shape, weighted.shape[3])
        gradient = np.pad(gradient, [(0, 0), (0, 1), (0, 0)])
        in_weighted = np.swapaxes(np.tensordot(self._in_modes, gradient, 1), 1, 2)
        return in_weighted, np.tensordot(weighted, gradient, ([1, 3], [1, 2]))

    def pull_back(self, in_gram: Array, in_cross: Array, in_series: Array) -> Gradients:
        if not in_gram.size:
            return np.zeros(1), np.zeros(1), np.zeros(1)
        batch, complete, (length, *_) = self._batch, self._complete, self._series.shape
        in_gram = in_gram.reshape(self._shape * 2).swapaxes(1, 2)  # [K, K, S, S]
        in_products = np.tensordot(complete.precisions[:, :-1, :-1], in_gram, ([1, 2], [2, 3]))
        in_precisions = np.pad(np.tensordot(self._products, in_gram), [(0, 0), (0, 1), (0, 0)])

        in_cross = np.reshape(in_cross, [*batch.time.shape, *self._shape])
        in_rows = np.reshape(self._weights.mT @ in_cross, [batch.time.size, length, -1])
        by_station = summed_by(in_rows, batch.station.ravel(), self._shape[1] + 1)
        in_precisions = np.pad(
            in_precisions + np.swapaxes(by_station, 0, 1), [(0, 0), (0, 0), (0, 1)]
        )

        in_weights = in_cross @ self._rows.mT  # [W, M, K, L]
        of_rows = np.sum(in_weights * complete.modes[batch.time][:, :, None], axis=1)
        in_series = in_series + 2 * self._in_modes @ in_products
        in_series = in_series + of_rows.transpose(2, 0, 1)
        in_modes = np.tensordot(self._series, in_series, ([1, 2], [1, 2]))
        np.add.at(in_modes, batch.time, np.sum(in_weights * self._by_window, axis=2))
        in_factor = np.sum(np.tensordot(complete.modes, in_series, 1) * self._series, axis=2)
        return in_modes, in_precisions, in_factor


def _flat(columns: Array) -> Array:
    return np.reshape(columns, [-1, columns.shape[-1]])


def _over_all_but_the_last(first: Array, second: Array) -> Array:
    return _flat(first).mT @ _flat(second)


def _over_all_but_the_first(first: Array, second: Array) -> Array:
    return np.reshape(first, [len(first), -1]) @ np.reshape(second, [len(second), -1]).mT

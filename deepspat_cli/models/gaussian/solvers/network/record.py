"""A whole record: the sums over its windows, and the way back from them to the features."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, constant, tf
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.models.gaussian.solvers.network import passing as passings
from deepspat_cli.models.gaussian.solvers.network import windows
from deepspat_cli.models.gaussian.solvers.network.staying import Maps
from deepspat_cli.models.gaussian.solvers.network.structure import Passing, Roles, Staying
from deepspat_cli.models.gaussian.solvers.network.table import StationTable
from deepspat_cli.models.gaussian.solvers.network.windows import Batch
from deepspat_cli.models.gaussian.solvers.solver import Factorisation


class _Term(NamedTuple):
    sign: float
    """Of its part in the log-likelihood: windows add, and their overlaps take away."""
    batch: Batch
    tensors: Batch


class Record:
    """C `columns` [N, C] at the cells of a `table`."""

    def __init__(self, table: StationTable, columns: Array) -> None:
        self.table, self._columns = table, columns
        whole = windows.FOR_THE_LIKELIHOOD.windows(table)
        self._terms = [
            _Term(sign, batch, tf.nest.map_structure(tf.constant, batch))
            for sign, some in ((1.0, whole), (-1.0, windows.overlaps(whole)))
            for batch in windows.batches(table, some)
        ]
        further = table.further_variance[table.is_seen]
        self._of_further_errors = np.log(further[further > 0]).sum()

    def factorise(self, field: Field) -> Factorisation:
        with tf.GradientTape() as tape:
            tape.watch(field.features)
            passing, staying = Roles.of(field, self.table).at(self.table, field)
        log_determinant, maps = self.solved(passing, staying)

        def gradient(weights: Tensor) -> Tensor:
            in_sums, in_maps = maps.pull_back(weights)
            in_kinds = tf.math.unsorted_segment_sum(
                in_maps, staying.kinds, len(staying.covariances)
            )
            parts = passing, staying.covariances
            in_parts = self.pull_back(passing, staying, in_sums), tf.unstack(in_kinds)
            return tf.convert_to_tensor(tape.gradient(parts, field.features, in_parts)) / 2

        return Factorisation(log_determinant, maps.gram, gradient)

    def solved(self, passing: Passing, staying: Staying) -> tuple[Tensor, Maps]:
        """The log-determinant of the whole covariance, and the maps given the columns."""
        stations, log_determinant = self.table.rows.shape[1], self._of_further_errors
        sums = np.zeros((self._columns.shape[1] + stations * len(staying.kinds),) * 2)
        for sign, entries, arguments in self._each(staying):
            of_batch, gram = passings.sums(passing, *arguments)
            log_determinant += sign * of_batch
            sums[entries] += sign * gram.numpy()
        maps = Maps.given(staying, constant(sums), stations)
        return log_determinant + maps.log_determinant, maps

    def pull_back(self, passing: Passing, staying: Staying, in_sums: Tensor) -> Passing:
        """The gradient of the windows' log-determinant + tr(`in_sums` sums)."""
        total = [0.0] * len(passing)
        for sign, entries, arguments in self._each(staying):
            gradient = passings.pull_back(passing, *arguments, constant(in_sums.numpy()[entries]))
            total = [part + sign * more for part, more in zip(total, gradient, strict=True)]
        return Passing(*total)

    def _each(
        self, staying: Staying
    ) -> Iterator[tuple[float, tuple, tuple[Batch, Tensor, Tensor]]]:
        """Of each batch: its sign, where its columns are among all, and what its graphs take."""
        count, stations = self._columns.shape[1], self.table.rows.shape[1]
        for sign, batch, tensors in self._terms:
            of_maps = count + stations * np.arange(len(staying.kinds))[:, None] + batch.stations
            columns = np.r_[:count, of_maps.ravel()]
            data = self.table.filled(self._columns, batch.times.T, batch.stations).swapaxes(1, 2)
            arguments = tensors, constant(data), constant(staying.series[batch.times.T])
            yield sign, np.ix_(columns, columns), arguments

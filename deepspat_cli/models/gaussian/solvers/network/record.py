"""A whole record: the sums over its windows, and the way back from them to the features."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, constant, on_gpu
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.models.gaussian.solvers.network import windows
from deepspat_cli.models.gaussian.solvers.network.complete import Complete
from deepspat_cli.models.gaussian.solvers.network.on_device import DeviceRecord
from deepspat_cli.models.gaussian.solvers.network.staying import Maps
from deepspat_cli.models.gaussian.solvers.network.structure import Passing, Staying, Structure
from deepspat_cli.models.gaussian.solvers.network.sums import Sums
from deepspat_cli.models.gaussian.solvers.network.table import StationTable
from deepspat_cli.models.gaussian.solvers.solver import Factorisation

KEPT_CELLS = 50_000
"""Of a table whose sums are kept for the way back. Those of a larger one are computed again."""


class Term(NamedTuple):
    """One batch's part in the log-likelihood."""

    sign: float
    """Windows add, and their overlaps take away."""
    entries: tuple
    """Where its Gram matrix lies in that of all the stations."""
    sums: Sums


class Record:
    """C `columns` [N, C] at the cells of a `table`."""

    def __init__(self, table: StationTable, columns: Array) -> None:
        self.table, self._columns = table, columns
        whole = windows.FOR_THE_LIKELIHOOD.windows(table)
        self._batches = [
            (sign, alike)
            for sign, some in ((1.0, whole), (-1.0, windows.overlaps(whole)))
            for alike in windows.batches(table, some)
        ]

    def factorise(self, field: Field) -> Factorisation:
        if on_gpu():
            return self._on_device.factorise(field)
        try:
            return self._factorised(Structure(self.table, field))
        except (np.linalg.LinAlgError, ValueError):  # at a wild step of the optimiser
            gram = constant(np.full((self._columns.shape[1],) * 2, np.nan))
            return Factorisation(constant(np.nan), gram, lambda _: np.nan * field.features)

    def terms(self, passing: Passing, staying: Staying) -> Iterator[Term]:
        count, stations = self._columns.shape[1], self.table.rows.shape[1]
        for sign, alike in self._batches:
            complete = Complete(passing, alike[0].times[0], alike[0].stations)
            of_maps = stations * np.arange(len(staying.kinds))[:, None] + alike[0].stations
            columns = np.r_[:count, count + of_maps.ravel()]
            entries = (
                np.s_[:, :] if len(alike[0].stations) == stations else np.ix_(columns, columns)
            )
            for batch in alike:
                data = self.table.filled(self._columns, batch.times.T, batch.stations)
                series = staying.series[batch.times.T]
                sums = Sums(passing, batch, complete, data.swapaxes(1, 2), series)
                yield Term(sign, entries, sums)

    def solved(self, terms: Iterable[Term], staying: Staying) -> tuple[float, Maps]:
        """The log-determinant of the whole covariance, and the maps given the columns."""
        size = self._columns.shape[1] + self.table.rows.shape[1] * len(staying.kinds)
        log_determinant, gram = self.table.log_of_further_errors, np.zeros((size, size))
        for sign, entries, sums in terms:
            log_determinant += sign * sums.log_determinant
            gram[entries] += sign * sums.gram
        maps = Maps(staying, gram)
        return log_determinant + maps.log_determinant, maps

    @cached_property
    def _on_device(self) -> DeviceRecord:
        batches = [(sign, batch) for sign, alike in self._batches for batch in alike]
        return DeviceRecord.of(self.table, self._columns, batches)

    def _factorised(self, structure: Structure) -> Factorisation:
        passing, staying = structure.passing, structure.staying
        kept = list(self.terms(passing, staying)) if self.table.rows.size <= KEPT_CELLS else []
        log_determinant, maps = self.solved(kept or self.terms(passing, staying), staying)

        def gradient(weights: Tensor) -> Tensor:
            in_sums, in_maps = maps.pull_back(np.asarray(weights))
            in_kinds = np.zeros(staying.covariances.shape)
            np.add.at(in_kinds, staying.kinds, in_maps)
            in_passing = pull_back(kept or self.terms(passing, staying), passing, in_sums)
            return constant(structure.pull_back(in_passing, in_kinds) / 2)

        return Factorisation(constant(log_determinant), constant(maps.gram), gradient)


def pull_back(terms: Iterable[Term], passing: Passing, weights: Array) -> Passing:
    """The gradient of the `terms`' log-determinant + tr(`weights` gram)."""
    totals = {sign: passing.zeros() for sign in (1.0, -1.0)}
    for sign, entries, sums in terms:
        sums.pull_back(weights[entries], totals[sign])
    return Passing(*map(np.subtract, totals[1.0], totals[-1.0]))

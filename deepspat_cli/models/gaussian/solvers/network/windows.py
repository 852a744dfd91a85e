"""The record, cut into overlapping windows of time.

The likelihood is the product of the windows' densities over those of their overlaps. That is
Vecchia's approximation in time alone: the later times of each window are conditioned on all
stations at its earlier ones. It is exact where one window holds the whole record.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.solvers.network.table import StationTable

MOST_CELLS = 4000
"""In a window. The table of their precisions then takes 128 MB."""
LEAST_LENGTH = 4
SPARE_STATIONS, SPARE_CELLS = 0.1, 100
"""To share factors, a window takes on this share of stations that it lacks, or so many cells."""
BATCH_ENTRIES = 2**21
"""Of the largest array that a batch needs."""
UNEVEN_WORK = 3e7
"""Windows with fewer unknowns get a batch of their own once padding would cost so many flops."""


class Cut(NamedTuple):
    """How long windows are, and how far they overlap."""

    most_times: int
    most_unknowns: int
    """Cells that are missing or have an error of their own. The cost grows with their cube."""
    overlap: float
    """As a share of the length."""

    def windows(self, table: StationTable) -> list[range]:
        length = self.length(table)
        if len(table.times) <= length:
            return [range(len(table.times))]
        stride = length - max(1, int(self.overlap * length))
        breaks = np.flatnonzero(table.steps > length) + 1
        windows = []
        for first, stop in pairwise([0, *breaks, len(table.times)]):
            last = max(first, stop - length)
            starts = [*range(first, last, stride), last]
            windows += [range(start, min(start + length, stop)) for start in starts]
        return windows

    def length(self, table: StationTable) -> int:
        count = len(table.times)
        parts = np.array_split(table.further_variance, max(1, count // self.most_times))
        stations = np.array([np.isfinite(part).any(axis=0).sum() for part in parts])
        exact = np.array([(part == 0).sum() / len(part) for part in parts])
        unknowns = max(float(np.mean(stations - exact)), 1.0)
        affordable = min(self.most_unknowns / unknowns, MOST_CELLS / stations.max())
        if count <= min(2 * min(affordable, self.most_times), MOST_CELLS / stations.max()):
            return count
        return int(np.clip(affordable, LEAST_LENGTH, self.most_times))


FOR_THE_LIKELIHOOD = Cut(most_times=12, most_unknowns=160, overlap=0.25)
FOR_CAVITIES = Cut(most_times=16, most_unknowns=200, overlap=0.5)
FOR_KRIGING = Cut(most_times=32, most_unknowns=800, overlap=0.5)


@dataclass(frozen=True)
class Batch:
    """W windows of L times that have the same steps and stations, and so share their factors.

    Each has M unknowns: the common series at each time, and then the error of every cell that is
    missing or has one of its own. A window with fewer is filled out with some that are not real.
    """

    times: Array  # [W, L], into the table's
    stations: Array  # [S], likewise
    exact: Array
    """[W, L]: how many cells of each time are no unknowns."""
    time: Array  # [W, M], into L
    station: Array
    """[W, M], into S. That of the common series is S itself."""
    precision: Array
    """[W, M]: that of a cell's own error, which is zero if the cell is missing."""
    is_real: Array  # [W, M]

    @classmethod
    def of(cls, table: StationTable, windows: Sequence[range], stations: Array) -> Batch:
        times = np.array(windows)
        variance = table.further_variance[times][..., stations]
        exact = np.sum(variance == 0, axis=2)
        variance = np.pad(variance, [(0, 0), (0, 0), (0, 1)], constant_values=np.inf)
        rank = (variance == 0) - 1 * (np.arange(len(stations) + 1) == len(stations))
        variance, rank = variance.reshape(len(times), -1), rank.reshape(len(times), -1)
        counts = np.count_nonzero(variance, axis=1)
        cells = np.argsort(rank, axis=1, kind="stable")[:, : counts.max()]
        is_real = np.arange(counts.max()) < counts[:, None]
        precision = 1 / np.where(is_real, np.take_along_axis(variance, cells, 1), np.inf)
        time, station = np.divmod(cells, len(stations) + 1)
        return cls(times, stations, exact, time, station, precision, 1.0 * is_real)

    @property
    def cells(self) -> Array:
        """[W, M]: of the unknowns, in a table of L times by S + 1 stations laid flat."""
        return self.time * (len(self.stations) + 1) + self.station

    @property
    def pairs(self) -> Array:
        """[W, M, M]: of each two unknowns, in `Complete.blocks`."""
        length, size = self.times.shape[1], len(self.stations) + 1
        of_row = (self.time * length * size + self.station) * size
        return of_row[:, :, None] + (self.time * size**2 + self.station)[:, None]

    @property
    def are_real(self) -> Array:
        """[W, M, M]"""
        return self.is_real[:, :, None] * self.is_real[:, None]


def overlaps(windows: Sequence[range]) -> list[range]:
    shared = (range(later.start, earlier.stop) for earlier, later in pairwise(windows))
    return [times for times in shared if times]


def most_central(windows: Sequence[range], times: Array, wanted: Array) -> Array:
    """[n]: for each of the `wanted` times, the window that holds most on both sides of it."""
    place = np.interp(wanted, times, np.arange(len(times)))
    borders = [(later.start + earlier.stop - 1) / 2 for earlier, later in pairwise(windows)]
    return np.searchsorted(borders, place)


def batches(table: StationTable, windows: Sequence[range]) -> Iterator[list[Batch]]:
    """Those of one list share their factors."""
    for alike, stations in sharing_factors(table, windows):
        yield [Batch.of(table, some, stations) for some in _of_like_size(table, alike, stations)]


def sharing_factors(
    table: StationTable, windows: Sequence[range]
) -> Iterator[tuple[list[range], Array]]:
    """Groups of the `windows` with the same steps and nearly the same stations, and all those."""
    by_steps, is_seen = defaultdict(list), table.is_seen
    for window in windows:
        by_steps[table.steps[window[:-1]].round(6).tobytes()].append(window)
    for alike in by_steps.values():
        group: list[range] = []
        union, present = np.zeros(is_seen.shape[1], dtype=bool), 0
        for window in alike:
            own = np.asarray(is_seen[window].any(axis=0))
            size = (union | own).sum()
            absent = size - (present + own.sum()) / (len(group) + 1)
            if absent > max(SPARE_STATIONS * size, SPARE_CELLS / len(window)):
                yield group, np.flatnonzero(union)
                group, union, present = [], own, 0
            group, union, present = [*group, window], union | own, present + own.sum()
        yield group, np.flatnonzero(union)


def _of_like_size(
    table: StationTable, windows: Sequence[range], stations: Array
) -> Iterator[list[range]]:
    """The `windows` in batches, from those with the most unknowns to those with the fewest."""
    length = len(windows[0])
    counts = [length + np.count_nonzero(table.further_variance[w][:, stations]) for w in windows]
    batch: list[range] = []
    most, wasted = max(counts), 0.0
    for number in np.argsort(counts, kind="stable")[::-1]:
        wasted += most**3 - counts[number] ** 3
        is_full = len(batch) * most * length * len(stations) > BATCH_ENTRIES
        if batch and (is_full or wasted > UNEVEN_WORK):
            yield batch
            batch, most, wasted = [], counts[number], 0.0
        batch.append(windows[number])
    yield batch

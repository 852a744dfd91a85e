"""A large raster of targets, from its file to a GeoTIFF a strip of rows at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from deepspat_cli.data.columns import Block
from deepspat_cli.data.dataset import Encoding
from deepspat_cli.errors import InputError, NoRowsError, UncoveredError
from deepspat_cli.io.raster.files import is_raster
from deepspat_cli.io.raster.header import Header, read_header
from deepspat_cli.io.raster.layout import raster_layout
from deepspat_cli.io.raster.writing import Strip, write_geotiff
from deepspat_cli.io.tables import GEOTIFF
from deepspat_cli.jobs.strip_log import UNIT, StripLog
from deepspat_cli.jobs.targets import Targets
from deepspat_cli.models.base import Columns
from deepspat_cli.readers import Table
from deepspat_cli.runtime import progress

VALUES = 2**24
"""About the most numbers in a strip: its targets, times their covariates and their results."""
RESULTS = 6
"""For each target and response, as a rule."""

ResultsAt = Callable[[Targets], tuple[Table, Columns]]


class Strips(NamedTuple):
    targets: Targets
    header: Header
    """Of the first file of the targets."""
    height: int
    """Of each strip but the last, in rows."""
    size: int
    """The most targets in one strip."""
    out: Path

    @classmethod
    def of(cls, targets: Targets, encoding: Encoding, out: Path | str | None) -> Strips | None:
        """None if the targets fit in one strip, or are not to go from a raster to a GeoTIFF."""
        if out is None or Path(out).suffix.lower() not in GEOTIFF:
            return None
        if not (targets.files and is_raster(targets.files[0])):
            return None
        header, supplied = read_header(targets.files[0]), targets.supplied()
        replicates = supplied.replicates or encoding.replicates
        crossed = (supplied.times, supplied.levels, replicates, *supplied.covariates.values())
        in_a_row = header.width * math.prod(len(values) or 1 for values in crossed)
        columns = len(encoding.terms(encoding.all_covariates)) + RESULTS * len(encoding.responses)
        height = max(1, VALUES // (in_a_row * columns))
        if height >= header.height:
            return None
        return cls(targets, header, height, height * in_a_row, Path(out))

    def write(self, results_at: ResultsAt, block: Block | None) -> None:
        with StripLog(self.header.path).gathering() as notes:
            write_geotiff(self.out, self._each(results_at, notes), block, self.header)

    def _each(self, results_at: ResultsAt, notes: StripLog) -> Iterator[Strip]:
        """Those that have any results. It is a fault only if none has."""
        rows = range(self.header.height)
        strips = [rows[start : start + self.height] for start in rows[:: self.height]]
        uncovered: dict[range, str] = {}
        empty: dict[range, str] = {}
        for done, strip in enumerate(strips, 1):
            notes.strip = strip
            try:
                table, columns = results_at(self.targets._replace(strip=strip))
            except NoRowsError as fault:
                (uncovered if isinstance(fault, UncoveredError) else empty)[strip] = str(fault)
            else:
                encoding = table.data.encoding
                layout = raster_layout(self.out, table.frame, table.grid, encoding)
                yield Strip(layout, table.kept, columns, encoding, strip.start)
                del table, columns, layout
            progress.report("predict", done, len(strips), UNIT)
        if len(uncovered) + len(empty) == len(strips):
            faults = list((uncovered or empty).items())
            strip, reason = faults[len(faults) // 2]  # the edges of a map are often blank
            raise InputError(
                f"no cell of {self.header.path} can be used. In its rows {strip.start + 1} to "
                f"{strip.stop}, for example: {reason}"
            )
        for strip, reason in uncovered.items():
            notes.add(f"{reason}.", strip)

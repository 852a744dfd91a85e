"""The rows that a command works at, and where its results go."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from deepspat_cli.data.cells import span
from deepspat_cli.data.columns import Block, result_frame
from deepspat_cli.data.dataset import Array, Dataset, Encoding, TimeAxis
from deepspat_cli.errors import InputError, NoRowsError, log
from deepspat_cli.geometry.projection import user_table
from deepspat_cli.io.tables import check_output, check_rows, write_results
from deepspat_cli.models.base import Columns
from deepspat_cli.readers import (
    Data,
    Polygons,
    Rasters,
    Supplied,
    Table,
    grid_targets,
    read_polygons,
    read_targets,
    time_labels,
)
from deepspat_cli.readers.patterns import is_pattern
from deepspat_cli.readers.time_ranges import has_range, spelt_out
from deepspat_cli.runs.folder import RunFolder

At = Path | str | Sequence[Path | str] | None
"""The file of targets, and after it any rasters of the covariates that it lacks."""


class Targets(NamedTuple):
    """The options --at, --grid, --time, --replicate, --covariate, --mask and --level."""

    at: At = None
    grid: Sequence[int] | None = None
    times: Sequence[str] = ()
    replicates: Sequence[str] = ()
    covariates: Mapping[str, object] | None = None
    mask: Path | None = None
    levels: Sequence[float | str] = ()
    corners: Array | None = None
    """[2, D]: of the grid, in the user's units, where it is not to span the sites."""
    strip: range | None = None
    """Of a raster, the only rows that are wanted."""
    defaults: Mapping[str, Sequence[str]] = {}
    """As `Supplied.defaults`."""
    numbers: Sequence[str] = ()
    """Further columns to read as numbers, if the file has them."""

    @property
    def files(self) -> list[Path]:
        """Those of --at."""
        if isinstance(self.at, str | PathLike):
            return [Path(self.at)]
        if self.at is not None and not self.at:
            raise InputError("`at` is an empty list; give it a file, or leave it out")
        return [Path(path) for path in self.at or ()]

    def read(
        self, options: Data, encoding: Encoding, sites: Array, coords_only: bool = False
    ) -> Table | None:
        """The rows of the file, or of a grid over `sites`. None if neither is asked for."""
        if self.at is not None and self.grid is not None:
            raise InputError("give --at or --grid, not both")
        supplied = self.supplied()
        if any(supplied) and self.at is None and self.grid is None:
            raise InputError("--time, --level, --replicate and --covariate go with --at or --grid")
        if coords_only and (supplied.times or supplied.replicates or supplied.covariates):
            raise InputError(
                "this takes places alone; leave out --time, --replicate and --covariate"
            )
        asked: dict[str, Any] = {"coords_only": coords_only, "supplied": supplied}
        if self.at is not None:
            first, *others = self.files
            table = read_targets(
                first,
                options,
                encoding,
                stacked=others,
                strip=self.strip,
                numbers=self.numbers,
                **asked,
            )
        elif self.grid is not None:
            table = grid_targets(
                self.grid, sites, encoding, corners=self.corners, rasters=Rasters(options), **asked
            )
        elif self.mask is not None:
            raise InputError("--mask goes with --at or --grid")
        else:
            return None
        if self.mask is None:
            return table
        return masked(table, read_polygons(self.mask, table.data.encoding))

    def with_ranges_spelt_out(
        self, options: Data, axis: TimeAxis | None, record: Array | None
    ) -> "Targets":
        """With the times of each range A..B, at the step of the data's times, the `record`."""
        if not has_range(times := _texts(self.times)):
            return self
        if axis is None or record is None:
            raise InputError(
                "a range in --time is for Gaussian models that have a data.time; leave it out or, "
                "to draw extremes given some of their times, list those with commas between them"
            )
        return self._replace(times=spelt_out(times, axis, record, options))

    def supplied(self) -> Supplied:
        covariates = {name: _texts(given) for name, given in (self.covariates or {}).items()}
        return Supplied(
            _texts(self.times),
            _texts(self.replicates),
            covariates,
            _texts(self.levels),
            self.defaults,
        )


def _texts(given: object) -> list[str]:
    """Of one value, or of several."""
    return [str(value) for value in np.atleast_1d(np.array(given, dtype=object))]


def masked(table: Table, polygons: Polygons) -> Table:
    """`table` with no results wanted at the rows outside `polygons`."""
    points = table.frame.loc[table.kept, table.data.encoding.coords[:2]].to_numpy(float)
    inside = polygons.contains(points)
    if not inside.any():
        theirs = shapely.total_bounds(polygons.shapes).reshape(2, 2)
        none_is = f"none of the {len(points):,} targets is" if len(points) > 1 else "no target is"
        raise NoRowsError(
            f"{polygons.name}: {none_is} inside its polygons, which "
            f"span {span(theirs)} where the targets span {span(points)}; check the file and "
            "its CRS, or use a finer grid"
        )
    return table.keeping(inside, "outside the mask")


def check_out(out: Path | str | None, *inputs: Path | str | None) -> None:
    """Refuse, before any work, a file that cannot be written or whose content would be lost."""
    if out is None:
        return
    check_output(out := Path(out))
    if not out.exists():
        return
    if out.name in (RunFolder(out.parent).parsed_record() or {}).get("files", ()):
        raise InputError(f"{out} is one of its run's own files; choose another --out")
    if is_among(out, inputs):
        raise InputError(f"{out} holds input data; choose another --out, or remove it first")


def is_among(file: Path, inputs: Sequence[Path | str | None]) -> bool:
    """Under any name, as through a link."""
    return file.exists() and any(p and Path(p).exists() and file.samefile(p) for p in inputs)


def warn_if_among_data(out: Path | str | None, options: Data) -> None:
    patterns = [path for path in options.paths if is_pattern(path)]
    if out is not None and any(Path(out).absolute().match(str(p.absolute())) for p in patterns):
        log.warning(
            f"{out} matches data.path, so a new fit would read these results as data; move it first"
        )


def check_deliverable(table: Table, out: Path | str | None) -> None:
    """Refuse, before any work, a format that cannot hold results at these rows."""
    if out is not None:
        check_rows(out, table.frame, table.grid, table.data.encoding)


def warn_of_new_replicates(table: Table, fitted: Encoding) -> None:
    if new := table.data.encoding.replicates[len(fitted.replicates) :]:
        log.warning(
            "the run has no data for %s %s, where it can give only the trend",
            fitted.replicate,
            ", ".join(new[:10]),
        )


def table_of(rows: Dataset) -> Table:
    """Rows that come from no file, with the columns that say where they are."""
    encoding = rows.encoding
    frame = user_table(rows.coords, encoding)
    if encoding.time and rows.time is not None:
        frame[encoding.time.column] = time_labels(rows.time, encoding)
    if encoding.replicate and rows.replicate is not None:
        frame[encoding.replicate] = np.array(encoding.replicates)[rows.replicate]
    for name, terms in rows.covariate_terms().items():
        if name in encoding.levels and name not in frame:
            codes = np.column_stack(terms) @ np.arange(1, len(terms) + 1)
            frame[name] = np.array(encoding.levels[name])[codes.astype(int)]
        elif name not in frame:
            frame[name] = terms[0]
    for name, labels in encoding.groups.items():
        if rows.membership is not None and name not in frame:
            frame[name] = np.array([None, *labels])[rows.members_of(name)]
    if rows.error_sd is not None:
        frame = frame.assign(**dict(zip(encoding.error_sd, rows.error_sd.T, strict=True)))
    if encoding.effort:
        frame[encoding.effort.column] = rows.efforts
    return Table(frame, rows, np.ones(len(rows), dtype=bool), {})


def deliver(
    table: Table, columns: Columns, block: Block | None, out: Path | str | None, flat: bool = False
) -> pd.DataFrame | None:
    """Write the results beside the rows to `out` or, without it, return them."""
    if out is None:
        return result_frame(table.frame, table.kept, columns, block)
    write_results(
        out, table.frame, table.kept, table.grid, columns, block, table.data.encoding, flat
    )
    return None

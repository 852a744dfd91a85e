"""The CRS of a run, and the rows of other files brought into it."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from deepspat_cli.data import crs as systems
from deepspat_cli.data.columns import free_name
from deepspat_cli.data.dataset import Encoding
from deepspat_cli.data.grid import Georeference, Grid
from deepspat_cli.errors import log
from deepspat_cli.geometry.projection import reprojected
from deepspat_cli.readers.numbers import read_numbers
from deepspat_cli.readers.options import Data
from deepspat_cli.readers.source import Source


def stated_crs(options: Data) -> str | None:
    """What the spec alone says."""
    return systems.canonical(options.crs) or (systems.WGS84 if options.geographic else None)


def crs_of(source: Source) -> str | None:
    """`data.crs`, or else the file's."""
    options, reference = source.options, _of_coordinates(source)
    file_crs = reference.crs if reference else None
    if options.crs or file_crs is None:
        return stated_crs(options)
    if options.geographic and not systems.parsed(file_crs).is_geographic:
        return systems.WGS84
    return file_crs


def training_crs(source: Source) -> str | None:
    """As `crs_of`, with a warning where the spec and the file do not go together."""
    options, reference = source.options, _of_coordinates(source)
    file_crs = reference.crs if reference else None
    if options.crs and file_crs and not systems.same(file_crs, options.crs):
        log.warning(
            f"{source.name} says that it is in {systems.title(file_crs)}, but its coordinates "
            f"are taken as they are to be in data.crs, {systems.title(options.crs)}; if the "
            "file is right, remove data.crs"
        )
    if (crs := crs_of(source)) is None and reference:
        log.warning(f"{source.name} has no CRS, so the maps will have none; give it in data.crs")
    is_stated = options.crs or "geographic" in options.model_fields_set
    if crs and systems.is_longitude_latitude(crs) and not is_stated:
        log.warning(
            f"{source.name} is in degrees, which are fitted as if they were lengths; "
            "set data.geographic: true"
        )
    return crs


def in_crs_of(encoding: Encoding, source: Source, path: Path) -> tuple[Encoding, Source]:
    """`source`, read from `path`, with its coordinates in the run's CRS.

    A run that has none takes the file's.
    """
    reference, ours = _of_coordinates(source), encoding.user_crs
    if reference is None or _is_overruled(path, source.options):
        return encoding, source
    theirs = reference.crs
    if theirs is None:
        if ours:
            log.warning(
                f"{source.name} has no CRS, so it is taken to be in the run's, "
                f"{systems.title(ours)}; if it is not, assign its own in a GIS"
            )
        return encoding, source
    if ours is None:
        log.warning(
            f"the run has no CRS, so it is taken to be in that of {source.name}, "
            f"{systems.title(theirs)}; if it is not, fit it with data.crs"
        )
    # An earlier release stored no CRS, and its degrees may be about a rotated pole.
    if ours is None or (encoding.crs is None and systems.parsed(theirs).is_geographic):
        return encoding.model_copy(update={"crs": theirs}), source
    if systems.same(theirs, ours):
        return encoding, source
    log.info(f"{source.name} is reprojected from {systems.title(theirs)} to {systems.title(ours)}")
    return encoding, _moved(source, reference, encoding)


def _of_coordinates(source: Source) -> Georeference | None:
    """The file's georeference, if it is of the columns that are the spec's coordinates."""
    reference = source.reference
    if reference and list(reference.columns) == source.options.coords[:2]:
        return reference
    return None


def _is_overruled(path: Path, options: Data) -> bool:
    """Whether this is a training file, whose own CRS `data.crs` has corrected."""
    return bool(options.crs) and path.resolve() in map(Path.resolve, options.files())


def _moved(source: Source, reference: Georeference, encoding: Encoding) -> Source:
    x, y = reference.columns
    given = np.column_stack([read_numbers(source, x), read_numbers(source, y)])
    points = reprojected(given, str(reference.crs), encoding)
    lost = np.isfinite(given).all(axis=1) & ~np.isfinite(points).all(axis=1)
    if source.grid is None:  # the corners of a raster may well be off the map
        cure = "check the file's CRS, or remove the row"
        source.refuse(x, lost, f"has no place in {systems.title(str(encoding.user_crs))}; {cure}")
    points[lost] = np.nan
    frame = source.frame.assign(**{x: points[:, 0], y: points[:, 1]})
    return replace(
        source,
        frame=frame,
        units={name: units for name, units in source.units.items() if name not in (x, y)},
        grid=source.grid and _with_renamed_axes(source.grid, reference, list(frame)),
        reference=Georeference(encoding.user_crs, (x, y)),
    )


def _with_renamed_axes(grid: Grid, reference: Georeference, columns: list[str]) -> Grid:
    """The grid stays in its own CRS, so its axes give up their names to the run's coordinates."""
    taken = [*columns, *grid.sizes, *grid.axes]
    names = [name if name not in taken else free_name(f"{name}_grid", taken) for name in "xy"]
    return grid.renamed(dict(zip(reference.columns, names, strict=True)))

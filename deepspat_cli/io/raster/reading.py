"""A raster as a table: a row for the centre of each cell, and a column for each band."""

from typing import Any

import numpy as np
import pandas as pd

from deepspat_cli.data.columns import free_name
from deepspat_cli.data.dataset import Array
from deepspat_cli.data.grid import Axis, Georeference, Grid
from deepspat_cli.errors import log
from deepspat_cli.io.contents import Contents, check_size
from deepspat_cli.io.raster.files import open_raster
from deepspat_cli.io.raster.header import Header
from deepspat_cli.io.request import Request, fold

TOO_LARGE = "crop it or coarsen it, as gdalwarp does, or, to predict at it, end --out in .tif"


def read_raster(request: Request) -> Contents:
    path = request.path
    with open_raster(path) as file:
        strip = request.strip or range(file.height)
        check_size(file.width * len(strip), str(path), TOO_LARGE)
        header = Header.of(file, path)
        transform = header.transform @ header.transform.translation(0, strip.start)
        reference = Georeference(header.crs, request.plane(header.crs), transform[:6])
        bands = _wanted_bands(header, request, reference, file.descriptions == (None,))
        units = {name: unit for name, band in bands.items() if (unit := header.bands[band].unit)}
        grid = _grid(header, strip, reference, units)
        window = (strip.start, strip.stop), (0, header.width)
        columns = {name: grid.spread(axis.dims, axis.values) for name, axis in grid.axes.items()}
        columns |= {name: band_values(file, band, window).ravel() for name, band in bands.items()}

    def place(row: int) -> str:
        line, pixel = np.unravel_index(row, grid.shape)
        return f"row {strip.start + line + 1}, pixel {pixel + 1}"

    frame = pd.DataFrame(columns, copy=False)
    classes = {name: header.bands[band].classes for name, band in bands.items()}
    return Contents(
        str(path), frame, place, units=units, classes=classes, grid=grid, reference=reference
    )


def band_values(file: Any, band: int, window: Any) -> Array:
    """[rows, pixels]: scale * stored + offset, with NaN where there are no data.

    window: the first row and the one after the last, and then the same of the pixels.
    """
    values = file.read(band + 1, window=window, out_dtype=float)
    values[file.read_masks(band + 1, window=window) == 0] = np.nan
    values *= file.scales[band]
    values += file.offsets[band]
    return values


def _wanted_bands(
    header: Header, request: Request, reference: Georeference, is_nameless: bool
) -> dict[str, int]:
    """The index of each, from 0, by its name. If nothing is asked for, all are wanted.

    is_nameless: whether there is one band, and it has no description.
    """
    own = [free_name(band.name, reference.columns) for band in header.bands]
    names = request.named([*reference.columns, *own])
    if len(own) == 1 and names[-1] not in request.wanted:
        lacking = [name for name in dict.fromkeys(request.required) if name not in names]
        needed = [name for name in (*lacking, *request.obtainable) if name not in names]
        if of_file := [name for name in needed if fold(name) == fold(header.path.stem)]:
            names[-1] = of_file[0]
        elif is_nameless and len(lacking) == 1:
            log.info(f"{request.path}: its one band has no name, and is taken for '{lacking[0]}'")
            names[-1] = lacking[0]
    hint = "a band's name is its description"
    request.check(names, hint + "; repeat --at to add rasters" * (not request.is_training))
    bands = names[len(reference.columns) :]
    wanted = [*request.wanted, *request.matching(bands)] or bands
    return {name: band for band, name in enumerate(bands) if name in wanted}


def _grid(header: Header, strip: range, reference: Georeference, units: dict[str, str]) -> Grid:
    x, y = reference.columns
    pixels, lines = np.arange(header.width) + 0.5, np.array(strip) + 0.5
    transform = header.transform
    if transform.b == transform.d == 0:
        sizes = {y: len(strip), x: header.width}
        axes = {
            x: Axis((x,), transform.c + transform.a * pixels, {"axis": "X"}),
            y: Axis((y,), transform.f + transform.e * lines, {"axis": "Y"}),
        }
    else:
        sizes = {"line": len(strip), "pixel": header.width}
        east = transform.c + np.add.outer(transform.b * lines, transform.a * pixels)
        north = transform.f + np.add.outer(transform.e * lines, transform.d * pixels)
        axes = {x: Axis(tuple(sizes), east, {}), y: Axis(tuple(sizes), north, {})}
    return Grid(sizes, axes, units, reference)

"""A raster as a table: a row for the centre of each cell, and a column for each band."""

from typing import Any

import numpy as np
import pandas as pd

from deepspat_cli.data.columns import free_name
from deepspat_cli.data.crs import canonical
from deepspat_cli.data.dataset import Array
from deepspat_cli.data.grid import Axis, Georeference, Grid
from deepspat_cli.errors import InputError, log
from deepspat_cli.io.contents import Contents, check_size
from deepspat_cli.io.raster.files import open_geotiff
from deepspat_cli.io.request import Request


def read_geotiff(request: Request) -> Contents:
    path = request.path
    with open_geotiff(path) as file:
        check_size(file.width * file.height, str(path), "crop it or coarsen it, as gdalwarp does")
        if file.transform.is_identity:
            raise InputError(f"{path} does not say where its cells lie; georeference it in a GIS")
        crs = canonical(file.crs.to_wkt(version="WKT2_2019")) if file.crs else None
        reference = Georeference(crs, request.plane(crs), file.transform[:6])
        bands = _wanted_bands(file, request, reference)
        units = {name: unit for name, band in bands.items() if (unit := file.units[band])}
        grid = _grid(file, reference, units)
        columns = {name: grid.spread(axis.dims, axis.values) for name, axis in grid.axes.items()}
        columns |= {name: _values(file, band) for name, band in bands.items()}

    def place(row: int) -> str:
        line, pixel = np.unravel_index(row, grid.shape)
        return f"row {line + 1}, pixel {pixel + 1}"

    frame = pd.DataFrame(columns, copy=False)
    return Contents(str(path), frame, place, units=units, grid=grid, reference=reference)


def _wanted_bands(file: Any, request: Request, reference: Georeference) -> dict[str, int]:
    """The index of each, from 0, by its name. If nothing is asked for, all are wanted."""
    header = list(reference.columns)
    for number, description in enumerate(file.descriptions, 1):
        header.append(free_name(description or f"band_{number}", reference.columns))
    names = request.named(header)
    lacking = [name for name in dict.fromkeys(request.required) if name not in names]
    if file.descriptions == (None,) and len(lacking) == 1 and names[-1] not in request.wanted:
        log.info(f"{request.path}: its one band has no name, and is taken for '{lacking[0]}'")
        names[-1] = lacking[0]
    request.check(names, hint="a band's name is its description")
    bands = names[len(reference.columns) :]
    wanted = [*request.wanted, *request.matching(bands)] or bands
    return {name: band for band, name in enumerate(bands) if name in wanted}


def _grid(file: Any, reference: Georeference, units: dict[str, str]) -> Grid:
    x, y = reference.columns
    pixels, lines = np.arange(file.width) + 0.5, np.arange(file.height) + 0.5
    transform = file.transform
    if transform.b == transform.d == 0:
        sizes = {y: file.height, x: file.width}
        axes = {
            x: Axis((x,), transform.c + transform.a * pixels, {"axis": "X"}),
            y: Axis((y,), transform.f + transform.e * lines, {"axis": "Y"}),
        }
    else:
        sizes = {"line": file.height, "pixel": file.width}
        east = transform.c + np.add.outer(transform.b * lines, transform.a * pixels)
        north = transform.f + np.add.outer(transform.e * lines, transform.d * pixels)
        axes = {x: Axis(tuple(sizes), east, {}), y: Axis(tuple(sizes), north, {})}
    return Grid(sizes, axes, units, reference)


def _values(file: Any, band: int) -> Array:
    """[cells]: scale * stored + offset, with NaN where there are no data."""
    values = file.read(band + 1, out_dtype=float).ravel()
    values[file.read_masks(band + 1).ravel() == 0] = np.nan
    values *= file.scales[band]
    values += file.offsets[band]
    return values

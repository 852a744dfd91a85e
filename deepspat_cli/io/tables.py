"""Tables out, as Parquet, CSV, NetCDF, GeoTIFF or GeoPackage by the file's ending."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from deepspat_cli.data.columns import Block, result_frame
from deepspat_cli.data.crs import east_first, warn_of_no_crs
from deepspat_cli.data.dataset import Array, Encoding
from deepspat_cli.data.grid import Grid
from deepspat_cli.errors import InputError
from deepspat_cli.io.atomic import atomic_path
from deepspat_cli.io.cf import results_dataset
from deepspat_cli.io.cf_layout import arranged
from deepspat_cli.io.delimited import write_csv
from deepspat_cli.io.netcdf import write_netcdf
from deepspat_cli.io.parquet import write_parquet
from deepspat_cli.io.raster.layout import raster_layout
from deepspat_cli.io.raster.writing import Strip, write_geotiff
from deepspat_cli.io.vector.geopackage import write_geopackage

TABLE_ENDINGS = (".parquet", ".csv")
AREA_ENDINGS = (*TABLE_ENDINGS, ".gpkg")
GEOTIFF = (".tif", ".tiff")
ENDINGS = (*AREA_ENDINGS, ".nc", *GEOTIFF)


def check_output(path: Path | str, endings: tuple[str, ...] = ENDINGS) -> None:
    """Refuse a file that could not be written, before any work is done."""
    path = Path(path)
    _ending(path, endings)
    try:
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if path.is_dir():
            raise InputError(f"{path} is a folder; give the name of a file")
    except OSError as fault:
        raise InputError(f"cannot write {path}: {fault.strerror}; choose another place") from None
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(
            f"cannot write {path}: {folder} is not a writable folder; choose another place"
        )


def check_rows(
    path: Path | str, frame: pd.DataFrame, grid: Grid | None, encoding: Encoding
) -> None:
    """Refuse a format that cannot hold results at these rows, before any work is done."""
    path = Path(path)
    if _ending(path) in GEOTIFF:
        raster_layout(path, frame, grid, encoding)
    elif _ending(path) == ".gpkg":
        _plane(path, encoding)


def write_frame(frame: pd.DataFrame, path: Path | str) -> None:
    """As CSV if the name ends so, and otherwise as Parquet."""
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        if _ending(Path(path)) == ".csv":
            write_csv(frame, file)
        else:
            write_parquet(frame, file)


def write_results(
    path: Path | str,
    frame: pd.DataFrame,
    kept: Array,
    grid: Grid | None,
    columns: Mapping[str, Array],
    block: Block | None,
    encoding: Encoding,
    flat: bool = False,
) -> None:
    """Write the results `columns`, which are of the `kept` rows of `frame`.

    flat: in NetCDF, a variable for each response or draw, instead of a dimension.
    """
    path = Path(path)
    ending = _ending(path)
    if ending == ".nc":
        dataset = results_dataset(frame, kept, grid, columns, block, encoding)
        write_netcdf(arranged(dataset, encoding, flat), path)
    elif ending in GEOTIFF:
        layout = raster_layout(path, frame, grid, encoding)
        write_geotiff(path, [Strip(layout, kept, columns, encoding)], block)
    elif ending == ".gpkg":
        points = _points(frame[list(_plane(path, encoding))])
        _write_features(path, result_frame(frame, kept, columns, block), points, encoding)
    else:
        write_frame(result_frame(frame, kept, columns, block), path)


def write_areas(path: Path | str, frame: pd.DataFrame, shapes: Array, encoding: Encoding) -> None:
    """Write a table with a row for each of `shapes`, or with several blocks of such rows.

    The shapes are in the user's coordinates, and only a GeoPackage holds them.
    """
    path = Path(path)
    if _ending(path, AREA_ENDINGS) != ".gpkg":
        write_frame(frame, path)
        return
    if _plane(path, encoding) != tuple(encoding.coords[:2]):
        shapes = shapely.transform(shapes, np.fliplr)
    _write_features(path, frame, shapes, encoding)


def _write_features(path: Path, frame: pd.DataFrame, shapes: Array, encoding: Encoding) -> None:
    warn_of_no_crs(path, encoding.user_crs)
    write_geopackage(path, frame, np.tile(shapes, len(frame) // len(shapes)), encoding.user_crs)


def _plane(path: Path, encoding: Encoding) -> tuple[str, str]:
    if len(encoding.coords) < 2:
        raise InputError(
            f"cannot write {path}: a GeoPackage needs two coordinates, and the model has one; "
            "end --out in .parquet, .csv or .nc"
        )
    return east_first(encoding.coords)


def _points(coords: pd.DataFrame) -> Array:
    """[rows]: geometries, or None where a coordinate is missing."""
    numbers = coords.to_numpy(float, na_value=np.nan)
    return np.where(np.isnan(numbers).any(axis=1), np.array(None), shapely.points(numbers))


def _ending(path: Path, endings: tuple[str, ...] = ENDINGS) -> str:
    if path.suffix.lower() not in endings:
        choices = f"{', '.join(endings[:-1])} or {endings[-1]}"
        raise InputError(f"cannot write {path} in that format; end its name in {choices}")
    return path.suffix.lower()

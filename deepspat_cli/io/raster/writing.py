"""Results as a GeoTIFF, with a named band for each."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from deepspat_cli.data.columns import Block, layer_name
from deepspat_cli.data.crs import warn_of_no_crs
from deepspat_cli.data.dataset import Array, Encoding
from deepspat_cli.errors import InputError
from deepspat_cli.io.atomic import atomic_path
from deepspat_cli.io.cf import response_units
from deepspat_cli.io.cf_names import in_response_units
from deepspat_cli.io.raster.files import CACHE_BYTES, replace_sidecars
from deepspat_cli.io.raster.header import Header
from deepspat_cli.io.raster.layout import RasterLayout

MAX_BANDS = 2**16 - 1
STORAGE = {
    "driver": "GTiff",
    "dtype": "float32",
    "nodata": np.nan,
    "compress": "deflate",
    "predictor": 3,
    "interleave": "band",
    "bigtiff": "if_safer",
}


class _Band(NamedTuple):
    name: str
    unit: str
    values: Array  # [kept rows]
    rows: Array  # [height, width]


class Strip(NamedTuple):
    """The results for some of a raster's rows, or for all of them."""

    layout: RasterLayout
    kept: Array
    columns: Mapping[str, Array]
    """Of the `kept` rows of the table."""
    encoding: Encoding
    first_row: int = 0


def write_geotiff(
    path: Path, strips: Iterable[Strip], block: Block | None, whole: Header | None = None
) -> None:
    """whole: the raster that the `strips` are of, if there are several. Other rows stay empty."""
    import rasterio

    with atomic_path(path) as temporary, rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES):
        with contextlib.ExitStack() as stack:
            file = None
            for strip in strips:
                bands = list(_bands(strip.layout, strip.columns, block, strip.encoding))
                if file is None:
                    profile = _profile(path, strip.layout, len(bands), whole)
                    file = stack.enter_context(rasterio.open(temporary.absolute(), "w", **profile))
                    file.descriptions = [band.name for band in bands]
                    file.units = [band.unit for band in bands]
                _write_strip(file, strip, bands)
        # GDAL writes the last blocks as it closes the file, and only logs it if the disk is full.
        with rasterio.open(temporary.absolute(), driver="GTiff") as file:
            for _, window in file.block_windows(file.count):
                file.read(file.count, window=window)
        replace_sidecars(temporary, path)


def _profile(path: Path, layout: RasterLayout, count: int, whole: Header | None) -> dict[str, Any]:
    from rasterio import Affine

    if count > MAX_BANDS:
        raise InputError(
            f"cannot write {path}: a GeoTIFF holds at most {MAX_BANDS:,} bands, and this needs "
            f"{count:,}; ask for fewer times or draws, or end --out in .nc"
        )
    warn_of_no_crs(path, layout.crs)
    _, height, width = layout.rows.shape
    size = {"width": width, "height": whole.height if whole else height, "count": count}
    transform = whole.transform if whole else Affine(*layout.transform)
    return STORAGE | size | {"crs": layout.crs, "transform": transform}


def _write_strip(file: Any, strip: Strip, bands: list[_Band]) -> None:
    _, height, width = strip.layout.rows.shape
    window = (strip.first_row, strip.first_row + height), (0, width)
    by_row = np.full(len(strip.kept) + 1, np.nan, np.float32)  # the last is for cells with no row
    for number, band in enumerate(bands, 1):
        with np.errstate(over="ignore"):  # a return period may be too long for single precision
            by_row[:-1][strip.kept] = band.values
        file.write(by_row[band.rows], number, window=window)


def _bands(
    layout: RasterLayout, columns: Mapping[str, Array], block: Block | None, encoding: Encoding
) -> Iterator[_Band]:
    dimension, labels = block or ("", [None])
    units = np.resize(response_units(encoding, block), len(labels))
    for name, values in columns.items():
        if values.dtype.kind not in "biuf":
            continue
        by_label = values.reshape(len(values), -1).T
        for label, unit, column in zip(labels, units, by_label, strict=True):
            in_block = {dimension: label} if len(labels) > 1 else {}
            for layer, rows in zip(layout.layers, layout.rows, strict=True):
                band_unit = str(unit) if in_response_units(name) else encoding.units.get(name, "")
                yield _Band(layer_name(name, in_block | layer), band_unit, column, rows)

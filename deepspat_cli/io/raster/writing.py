"""Results as a GeoTIFF, with a named band for each."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from deepspat_cli.data.columns import Block, layer_name
from deepspat_cli.data.dataset import Array, Encoding
from deepspat_cli.errors import InputError
from deepspat_cli.io.atomic import atomic_path
from deepspat_cli.io.cf import in_response_units, response_units
from deepspat_cli.io.raster.files import replace_sidecars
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


def write_geotiff(
    path: Path,
    layout: RasterLayout,
    kept: Array,
    columns: Mapping[str, Array],
    block: Block | None,
    encoding: Encoding,
) -> None:
    import rasterio

    bands = list(_bands(layout, columns, block, encoding))
    if len(bands) > MAX_BANDS:
        raise InputError(
            f"cannot write {path}: a GeoTIFF holds at most {MAX_BANDS:,} bands, and this needs "
            f"{len(bands):,}; ask for fewer times or draws, or end --out in .nc"
        )
    _, height, width = layout.rows.shape
    size = {"width": width, "height": height, "count": len(bands)}
    place = {"crs": layout.crs, "transform": rasterio.Affine(*layout.transform)}
    by_row = np.full(len(kept) + 1, np.nan, np.float32)  # the last is for cells that have no row
    with atomic_path(path) as temporary:
        with rasterio.open(temporary.absolute(), "w", **size, **place, **STORAGE) as file:
            file.descriptions = [band.name for band in bands]
            file.units = [band.unit for band in bands]
            for number, band in enumerate(bands, 1):
                by_row[:-1][kept] = band.values
                file.write(by_row[band.rows], number)
        # GDAL writes the last blocks as it closes the file, and only logs it if the disk is full.
        with rasterio.open(temporary.absolute(), driver="GTiff") as file:
            file.read(file.count)
        replace_sidecars(temporary, path)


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

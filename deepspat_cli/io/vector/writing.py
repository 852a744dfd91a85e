"""A table and its geometries as a GeoPackage of one layer."""

import re
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from deepspat_cli.data.columns import as_text, free_name
from deepspat_cli.data.dataset import Array
from deepspat_cli.io.atomic import atomic_path
from deepspat_cli.io.seclusion import linked, private_folder
from deepspat_cli.io.sidecars import remove_caches

VERSION = "1.2"
"""Older releases of GDAL and QGIS warn of any later one."""
RESERVED = re.compile(r"gpkg|sqlite_|\W")
"""What the name of a layer may not begin with."""


def write_geopackage(path: Path, frame: pd.DataFrame, shapes: Array, crs: str | None) -> None:
    """`shapes` [rows] are all polygons and multipolygons, or else each is a point or None."""
    import pyogrio
    import shapely

    are_points = bool((shapely.get_dimensions(shapes) < 1).all())
    if not are_points:
        multiple = [shapely.multipolygons(shapely.get_parts(shape)) for shape in shapes]
        shapes = np.array(multiple, dtype=object)
    *names, geometry, key = _field_names([*map(str, frame.columns), "geom", "fid"])
    fields = [_field(column) for _, column in frame.items()]
    table = pa.table([*fields, pa.array(shapely.to_wkb(shapes), pa.binary())], [*names, geometry])
    with (
        atomic_path(path) as temporary,
        private_folder() as folder,
        warnings.catch_warnings(action="ignore"),  # of a missing CRS
    ):
        link = linked(folder / "layer.gpkg", temporary)  # pyogrio takes a path with a ! for a URL
        try:
            pyogrio.write_arrow(
                table,
                str(link),
                layer=f"_{path.stem}" if RESERVED.match(path.stem) else path.stem,
                driver="GPKG",
                geometry_name=geometry,
                geometry_type="Point" if are_points else "MultiPolygon",
                crs=crs,
                dataset_options={"VERSION": VERSION},
                layer_options={"FID": key, "GEOMETRY_NAME": geometry},
            )
            _check_whole(link, len(frame))
        except RuntimeError as fault:  # how the library reports a full disk
            raise OSError(str(fault)) from fault
        remove_caches(path)


def _check_whole(path: Path, rows: int) -> None:
    """GDAL commits the rows and their index as it closes the file, and only logs a failure."""
    import pyogrio

    about = pyogrio.read_info(str(path.absolute()))
    if about["features"] != rows or not about["capabilities"]["fast_spatial_filter"]:
        raise OSError("it was cut short")


def _field_names(names: Iterable[str]) -> list[str]:
    """SQLite takes `Mean` and `mean` for one name. That in lower case keeps it, as results do."""
    names = list(names)
    taken: set[str] = set()
    for index in sorted(range(len(names)), key=lambda index: not names[index].islower()):
        folded = names[index].lower()
        free = free_name(folded, taken)
        names[index] += free.removeprefix(folded)
        taken.add(free)
    return names


def _field(column: pd.Series) -> pa.Array:
    is_plain = column.dtype.kind in "biufM"
    return pa.array(column if is_plain else as_text(column))

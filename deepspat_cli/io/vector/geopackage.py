"""A GeoPackage: checked and set apart for GDAL to read, or written with one layer.

It is a SQLite database, and such a one can have virtual tables whose rows come from other files.
"""

import contextlib
import re
import sqlite3
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import shapely

from deepspat_cli.data.columns import as_text, free_name
from deepspat_cli.data.dataset import Array
from deepspat_cli.errors import InputError
from deepspat_cli.io.atomic import atomic_path
from deepspat_cli.io.seclusion import (
    NO_OTHER_FILE,
    check_signature,
    linked,
    private_folder,
    remove_caches,
)
from deepspat_cli.io.text import read_bytes

SIGNATURE = b"SQLite format 3\x00"
NAME = r"""(\w+|"([^"]|"")*"|'([^']|'')*'|`[^`]*`|\[[^]]*\])"""
INDEXES = r"rtree\w*|fts\d|Virtual(SpatialIndex|Elementary|KNN2?)"
"""The kinds of virtual table that read only their own database."""
SELF_CONTAINED = re.compile(
    r"CREATE\s+(TABLE|VIEW|TRIGGER|(UNIQUE\s+)?INDEX)\b"
    rf"""|CREATE\s+VIRTUAL\s+TABLE\s+{NAME}\s+USING\s+"?({INDEXES})"?\s*\(""",
    re.IGNORECASE,
)
CURE = "save the layer as a new GeoPackage from a GIS"

VERSION = "1.2"
"""Older releases of GDAL and QGIS warn of any later one."""
RESERVED = re.compile(r"gpkg|sqlite_|\W")
"""What the name of a layer may not begin with."""


def link_geopackage(path: Path, folder: Path) -> Path:
    """The link to it in `folder`."""
    check_signature(path, read_bytes(path, len(SIGNATURE)), (SIGNATURE,), "a GeoPackage", CURE)
    schema = _schema(path.resolve())
    for name, statement in schema:
        if not SELF_CONTAINED.match(statement):
            raise InputError(f"{path}: '{name}' is a virtual table, and {NO_OTHER_FILE}; {CURE}")
    if "gpkg_contents" not in (name.lower() for name, _ in schema):
        raise InputError(f"{path} is a SQLite database, but not a GeoPackage; {CURE}")
    return linked(folder / "layers.gpkg", path)


def _schema(path: Path) -> list[tuple[str, str]]:
    """The name and the statement of everything in it, with any changes that a GIS has pending."""
    mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"  # which leaves no file
    with contextlib.closing(sqlite3.connect(f"{path.as_uri()}?{mode}", uri=True)) as database:
        database.text_factory = lambda text: text.decode(errors="replace")
        return database.execute("SELECT name, sql FROM sqlite_master WHERE sql > ''").fetchall()


def write_geopackage(path: Path, frame: pd.DataFrame, shapes: Array, crs: str | None) -> None:
    """`shapes` [rows] are all polygons and multipolygons, or else each is a point or None."""
    import pyogrio

    are_points = bool((shapely.get_dimensions(shapes) < 1).all())
    if not are_points:
        multiple = [shapely.multipolygons(shapely.get_parts(shape)) for shape in shapes]
        shapes = np.array(multiple, dtype=object)
    *names, geometry, key = _field_names([*map(str, frame.columns), "geom", "fid"])
    columns = (c if c.dtype.kind in "biufM" else as_text(c) for _, c in frame.items())
    fields = [pa.array(column) for column in columns]
    table = pa.table([*fields, pa.array(shapely.to_wkb(shapes), pa.binary())], [*names, geometry])
    with (
        atomic_path(path, full_disk=RuntimeError) as temporary,
        private_folder() as folder,
        warnings.catch_warnings(action="ignore"),  # of a missing CRS
    ):
        link = linked(folder / "layer.gpkg", temporary)  # pyogrio takes a path with a ! for a URL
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
        # GDAL commits the rows and their index as it closes the file, and only logs a failure.
        about = pyogrio.read_info(str(link.absolute()))
        if about["features"] != len(frame) or not about["capabilities"]["fast_spatial_filter"]:
            raise OSError("it was cut short")
        remove_caches(path)


def _field_names(names: list[str]) -> list[str]:
    """SQLite takes `Mean` and `mean` for one name. That in lower case keeps it, as results do."""
    names = names.copy()
    taken: set[str] = set()
    for index in sorted(range(len(names)), key=lambda index: not names[index].islower()):
        folded = names[index].lower()
        free = free_name(folded, taken)
        names[index] += free.removeprefix(folded)
        taken.add(free)
    return names

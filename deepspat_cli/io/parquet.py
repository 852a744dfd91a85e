"""Parquet: the tables of users and runs, with any geometry that GeoParquet or its types state."""

import json
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import shapely

from deepspat_cli.data.crs import canonical
from deepspat_cli.data.dataset import Array
from deepspat_cli.io.arrow import to_series
from deepspat_cli.io.contents import Contents, check_size, refusing_damage
from deepspat_cli.io.request import Request
from deepspat_cli.io.vector.features import Features, point_contents

SIGNATURE = b"PAR1"
PANDAS_INDEX = "__index_level_0__"
"""The column in which pandas stores an index that has no name."""

LOGICAL_TYPES = ("Geometry", "Geography")


def read_parquet(request: Request) -> Contents:
    frame, features = read_with_features(request.path)
    if features and _is_placed_by(features, request):
        return point_contents(features, request)
    return request.contents(frame)


def read_with_features(path: Path) -> tuple[pd.DataFrame, Features | None]:
    """All the columns and, if one is a geometry, the same rows as features."""
    with refusing_damage(path, "Parquet"), pyarrow.parquet.ParquetFile(path) as file:
        check_size(file.metadata.num_rows, str(path), "split the file")
        table = file.read()
        columns = [
            to_series(cells.cast(pa.float64()) if pa.types.is_decimal(cells.type) else cells)
            for cells in table.columns
        ]
        frame = pd.concat(columns, axis=1).set_axis(table.column_names, axis=1)
        frame = frame.drop(columns=PANDAS_INDEX, errors="ignore")
        geometry = _find_geometry(file)
        return frame, _features(path, table, frame, *geometry) if geometry else None


def _is_placed_by(features: Features, request: Request) -> bool:
    """Lines or polygons are a plain table if that has the coordinates, such as their centres."""
    if request.required and len(request.coords) < 2:
        return False
    are_points = bool((shapely.get_num_coordinates(features.shapes) <= 1).all())
    plane = Request(request.path, request.coords[:2])
    return are_points or plane.hits(map(str, features.frame)) < len(plane.required)


def read_frame(path: Path) -> pd.DataFrame:
    """The frame that `write_parquet` wrote.

    Older versions of `pandas.read_parquet` give Arrow's threads a Python file: see `io.arrow`.
    """
    with pyarrow.parquet.ParquetFile(path) as file:
        return file.read().to_pandas(use_threads=False)


def write_parquet(frame: pd.DataFrame, file: BinaryIO) -> None:
    pyarrow.parquet.write_table(pa.Table.from_pandas(frame, preserve_index=False), file)


def _find_geometry(file: pyarrow.parquet.ParquetFile) -> tuple[str, dict[str, Any]] | None:
    """The primary column, and GeoParquet's keys for it. Metadata can outlive a dropped column."""
    metadata = file.metadata.metadata or {}
    if b"geo" in metadata:
        geo = json.loads(metadata[b"geo"])
        if (name := geo.get("primary_column")) in file.schema_arrow.names:
            return name, geo["columns"][name]
    for column in map(file.schema.column, range(len(file.schema))):
        logical = json.loads(column.logical_type.to_json())
        if logical.get("Type") in LOGICAL_TYPES and column.path in file.schema_arrow.names:
            crs = logical.get("crs")
            return column.path, {"crs": _logical_crs(crs, metadata)} if crs else {}
    return None


def _features(
    path: Path, table: pa.Table, frame: pd.DataFrame, column: str, about: dict[str, Any]
) -> Features:
    """`frame` has the columns of `table`. With no `crs` they are in degrees; null is unknown."""
    shapes = _shapes(table[column], about.get("encoding", "WKB"))
    boxes = [parts[0] for parts in (about.get("covering") or {}).get("bbox", {}).values()]
    attributes = frame.drop(columns=[column, *boxes], errors="ignore")
    crs = about.get("crs")
    crs = canonical(json.dumps(crs) if isinstance(crs, dict) else crs) if crs else None
    features = Features(str(path), attributes, shapes, crs)
    return features if "crs" in about else features.with_default_crs()


def _logical_crs(crs: Any, metadata: dict[bytes, bytes]) -> Any:
    """Parquet gives a CRS itself, as srid:<number>, or as projjson:<key of the metadata>."""
    kind, _, identifier = str(crs).partition(":")
    if kind == "projjson":
        return metadata[identifier.encode()].decode()
    return f"EPSG:{identifier}" if kind == "srid" else crs


def _shapes(column: pa.ChunkedArray, encoding: str) -> Array:
    """[rows]: from WKB, or from GeoArrow's coordinates within a list for each level of parts."""
    if encoding.upper() == "WKB":
        return shapely.from_wkb(np.asarray(column), on_invalid="fix")
    cells, offsets = column.combine_chunks(), []
    while not pa.types.is_struct(cells.type):
        offsets.append(cells.offsets.to_numpy())
        cells = cells.values
    axes = {field.name: values for field, values in zip(cells.type, cells.flatten(), strict=True)}
    points = np.column_stack([np.asarray(axes[name]) for name in "xyz" if name in axes])
    kind = shapely.GeometryType[encoding.upper()]
    shapes = shapely.from_ragged_array(kind, points, tuple(reversed(offsets)) or None)
    return np.where(np.asarray(column.is_null()), np.array(None), shapes)

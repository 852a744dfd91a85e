"""The geometry of a Parquet file, as GeoParquet's metadata or Parquet's own types describe it."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from deepspat_cli.data.crs import WGS84, canonical
from deepspat_cli.data.dataset import Array
from deepspat_cli.io.vector import Features

LOGICAL_TYPES = ("Geometry", "Geography")


class GeometryColumn(NamedTuple):
    column: str
    about: dict[str, Any]
    """GeoParquet's keys for it. With no `crs` it is in degrees, and a null one is unknown."""


def find_geometry(file: pyarrow.parquet.ParquetFile) -> GeometryColumn | None:
    """The primary geometry. Metadata can outlive a column that was dropped."""
    metadata = file.metadata.metadata or {}
    if b"geo" in metadata:
        geo = json.loads(metadata[b"geo"])
        if (name := geo.get("primary_column")) in file.schema_arrow.names:
            return GeometryColumn(name, geo["columns"][name])
    for column in map(file.schema.column, range(len(file.schema))):
        logical = json.loads(column.logical_type.to_json())
        if logical.get("Type") in LOGICAL_TYPES and column.path in file.schema_arrow.names:
            crs = logical.get("crs")
            return GeometryColumn(column.path, {"crs": _logical_crs(crs, metadata)} if crs else {})
    return None


def features_of(
    path: Path, table: pa.Table, frame: pd.DataFrame, geometry: GeometryColumn
) -> Features:
    """`frame` has the columns of `table`, for pandas."""
    import shapely

    about = geometry.about
    shapes = _shapes(table[geometry.column], about.get("encoding", "WKB"))
    boxes = [parts[0] for parts in (about.get("covering") or {}).get("bbox", {}).values()]
    attributes = frame.drop(columns=[geometry.column, *boxes], errors="ignore")
    features = Features(str(path), attributes, shapes, None)
    if "crs" in about:
        crs = about["crs"]
        return features._replace(crs=canonical(json.dumps(crs) if isinstance(crs, dict) else crs))
    if (np.abs(shapely.get_coordinates(shapes)) > (360, 90)).any():
        return features
    return features._replace(crs=WGS84, crs_is_implied=True)


def _logical_crs(crs: Any, metadata: dict[bytes, bytes]) -> Any:
    """Parquet gives a CRS itself, as srid:<number>, or as projjson:<key of the metadata>."""
    kind, _, identifier = str(crs).partition(":")
    if kind == "projjson":
        return metadata[identifier.encode()].decode()
    return f"EPSG:{identifier}" if kind == "srid" else crs


def _shapes(column: pa.ChunkedArray, encoding: str) -> Array:
    """[rows]: from WKB, or from GeoArrow's coordinates within a list for each level of parts."""
    import shapely

    if encoding.upper() == "WKB":
        return shapely.from_wkb(np.asarray(column), on_invalid="fix")
    cells, offsets = column.combine_chunks(), []
    while not pa.types.is_struct(cells.type):
        offsets.append(cells.offsets.to_numpy())
        cells = cells.values
    axes = {field.name: own for field, own in zip(cells.type, cells.flatten(), strict=True)}
    points = np.column_stack([np.asarray(axes[name]) for name in "xyz" if name in axes])
    kind = shapely.GeometryType[encoding.upper()]
    shapes = shapely.from_ragged_array(kind, points, tuple(reversed(offsets)) or None)
    return np.where(np.asarray(column.is_null()), np.array(None), shapes)

"""GeoJSON. GDAL's reader would not do: it fetches a CRS that a file gives as a link."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from deepspat_cli.data.crs import canonical
from deepspat_cli.errors import InputError
from deepspat_cli.io.contents import damaged
from deepspat_cli.io.vector.features import Features, place

OBJECT = re.compile(rb'\s*\{\s*["}]')


def is_json(text: bytes, path: Path) -> bool:
    return bool(OBJECT.match(text)) or path.suffix.lower() in (".geojson", ".json")


def read_geojson(text: bytes, path: Path) -> Features:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as fault:
        raise damaged(path, "GeoJSON", fault) from None
    rows, shapes = [], []
    for row, feature in enumerate(_features(document, path)):
        try:
            rows.append(dict(feature.get("properties") or {}))
            geometry = feature.get("geometry")
            shapes.append(shapely.geometry.shape(geometry) if geometry else None)
        except (AttributeError, LookupError, TypeError, ValueError, shapely.errors.ShapelyError):
            raise InputError(
                f"{path}, {place(row)}: it is not a valid GeoJSON feature; correct or remove it"
            ) from None
    names = dict.fromkeys(name for row in rows for name in row)
    columns = {name: _column([row.get(name) for row in rows]) for name in names}
    frame = pd.DataFrame(columns, index=range(len(rows)))
    features = Features(str(path), frame, np.array(shapes, dtype=object), None)
    if document.get("crs"):
        return features._replace(crs=_named_crs(document["crs"], path))
    return features.with_default_crs()


def _features(document: Any, path: Path) -> list[Any]:
    document = document if isinstance(document, dict) else {}
    if isinstance(document.get("features"), list):
        return document["features"]
    if document.get("type") == "Feature":
        return [document]
    if "coordinates" in document:
        return [{"geometry": document}]
    raise InputError(f"{path} is JSON with no features; save it as GeoJSON, or as CSV")


def _named_crs(member: Any, path: Path) -> str:
    """The `crs` member, which GeoJSON had until 2016, and which GDAL still writes."""
    try:
        crs = canonical(str(member["properties"]["name"]))
    except (LookupError, TypeError):
        crs = None
    if crs is None:
        raise InputError(f"{path}: its `crs` names no known CRS; save it again from a GIS")
    return crs


def _column(cells: list[Any]) -> pd.Series:
    """Numbers or truth values if all of them are, and otherwise text."""
    column = pd.Series(cells, dtype=object).convert_dtypes()
    if column.dtype.kind in "biuf":
        return column
    texts = [
        cell if cell is None or isinstance(cell, str) else json.dumps(cell, ensure_ascii=False)
        for cell in cells
    ]
    return pd.Series(texts, dtype="string")

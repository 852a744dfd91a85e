"""R's data frames and the points of sp and sf, from .rds and .rda files. R itself is not needed."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from deepspat_cli.data.crs import canonical
from deepspat_cli.errors import InputError
from deepspat_cli.io.contents import Contents, refusing_damage
from deepspat_cli.io.request import Request
from deepspat_cli.io.vector.features import Features, point_contents

RDA = (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n")
"""Named objects, as `save` writes them: binary or ASCII, in version 2 or 3."""
RDS = (b"X\n\x00\x00", b"A\n2\n", b"A\n3\n")
"""One object with no name, as `saveRDS` writes it."""
SIGNATURES = (*RDA, *RDS)


class _Points(NamedTuple):
    frame: pd.DataFrame
    coords: Any  # [rows, 2 or 3]
    crs: str | None


class _Unreadable(NamedTuple):
    what: str


class _Geometries(NamedTuple):
    """The geometry column of an sf object."""

    kind: str
    items: list[Any]
    crs: str | None


def read_r_data(content: bytes, request: Request) -> Contents:
    import rdata

    classes = dict(rdata.conversion.DEFAULT_CLASS_MAP)
    classes |= {"Date": _dates, "POSIXct": _times, "data.frame": _data_frame}
    classes |= {"sf": _simple_features, "sfc": _geometries}
    extension = ".rda" if content.startswith(RDA) else ".rds"
    with refusing_damage(request.path, "R data"):
        parsed = rdata.parser.parse_data(content, extension=extension)
        stored = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
    objects = stored if isinstance(stored, dict) else {request.path.stem: stored}
    objects = {str(name): _from_sp(item) for name, item in objects.items()}
    columns = {
        name: [*request.coords[:2], *item.frame] if isinstance(item, _Points) else list(item)
        for name, item in sorted(objects.items(), key=lambda named: -_rows(named[1]))
        if isinstance(item, pd.DataFrame | _Points)
    }
    if not columns:
        held = ", ".join(f"'{name}' is {_kind(item)}" for name, item in list(objects.items())[:20])
        raise InputError(
            f"{request.path} holds no data frame and no points of sp or sf ({held or 'nothing'}); "
            "in R, save the result of as.data.frame(), or write a GeoPackage or a GeoTIFF"
        )
    hits = {name: request.hits(map(str, names)) for name, names in columns.items()}
    tables = request.ranked_tables("data frame", hits)
    return replace(_contents(objects[tables[0]], request), tables=tables)


def _contents(table: pd.DataFrame | _Points, request: Request) -> Contents:
    if isinstance(table, pd.DataFrame):
        return request.contents(table)
    frame = table.frame.reindex(range(len(table.coords)))
    features = Features(str(request.path), frame, shapely.points(table.coords), table.crs)
    return point_contents(features, request)


def _rows(item: Any) -> int:
    if isinstance(item, _Points):
        return len(item.coords)
    return len(item) if isinstance(item, pd.DataFrame) else 0


def _kind(item: Any) -> str:
    if isinstance(item, _Unreadable):
        return item.what
    if isinstance(item, _Geometries):
        return "a geometry with no attributes"
    if isinstance(item, list | dict):
        return "a list"
    if hasattr(item, "shape"):
        return "a matrix or an array" if len(item.shape) > 1 else "a vector"
    return "another kind of object"


def _from_sp(item: Any) -> Any:
    """The points or pixels of an S4 object of sp. What is no S4 object stays as it is."""
    if not isinstance(item, SimpleNamespace):
        return item
    slots = vars(item)
    kind = str(slots.get("class", ["S4 object"])[0])
    if not (kind.startswith(("SpatialPoints", "SpatialPixels")) and "coords" in slots):
        return _Unreadable(f"a {kind}")
    crs = canonical(_first_text(item.proj4string.projargs))
    return _Points(slots.get("data", pd.DataFrame()), np.asarray(item.coords, float), crs)


def _geometries(items: list[Any], attributes: Any) -> _Geometries:
    crs = attributes.get("crs") or {}
    stated = crs.get("wkt", crs.get("proj4string"))  # the second before sf 0.9
    kind = str(attributes["class"][0]).removeprefix("sfc_")
    return _Geometries(kind, items, canonical(_first_text(stated)))


def _simple_features(columns: dict[str, Any], attributes: Any) -> _Points | _Unreadable:
    geometries = columns[attributes["sf_column"][0]]
    if geometries.kind != "POINT":
        return _Unreadable(f"an sf object of type {geometries.kind}")
    coords = np.array([_floats(point)[:3] for point in geometries.items])
    return _Points(_data_frame(columns, attributes), coords, geometries.crs)


def _first_text(vector: Any) -> str | None:
    """None for R's NA."""
    first = np.ravel(vector)[0]
    return str(first) if isinstance(first, str) else None


def _dates(days: Any, _attributes: Any) -> pd.DatetimeIndex:
    return pd.to_datetime(_floats(days), unit="D")


def _times(seconds: Any, _attributes: Any) -> pd.DatetimeIndex:
    return pd.to_datetime(_floats(seconds), unit="s")


def _floats(vector: Any) -> Any:
    """With NaN for R's NA, which comes as a mask."""
    return np.ma.filled(np.ma.asarray(vector, dtype=float), np.nan)


def _data_frame(columns: dict[str, Any], _attributes: Any) -> pd.DataFrame:
    """Those columns that are plain vectors: a geometry or a nested table is left out."""
    vectors = {}
    for name, values in columns.items():
        if not hasattr(values, "shape"):
            continue
        if len(values.shape) <= 1:
            vectors[name] = pd.Series(values)
        elif values.shape[1:] == (1,):  # a matrix of one column, as `scale` returns
            vectors[name] = pd.Series(values.squeeze())
    return pd.DataFrame(vectors)

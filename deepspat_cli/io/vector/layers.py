"""A layer of a GeoPackage or a shapefile, through GDAL."""

import zipfile
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli.data.crs import canonical
from deepspat_cli.errors import InputError
from deepspat_cli.io.arrow import to_series
from deepspat_cli.io.contents import check_size, most_unpacked, refusing_damage
from deepspat_cli.io.request import Request
from deepspat_cli.io.text import read_bytes
from deepspat_cli.io.vector.features import Features

GEOPACKAGE = b"SQLi"
SHAPEFILE = b"\x00\x00\x27\x0a"
SIGNATURES = (GEOPACKAGE, SHAPEFILE)
LENGTH_FIELD = slice(24, 28)
"""Where a .shp file gives its own length, in words of two bytes."""

Kind = Literal["Point", "Polygon"]


class _Layer(NamedTuple):
    source: str
    """The file, as GDAL names it."""
    geometry: str


def read_layer(request: Request, kind: Kind) -> Features:
    """Of several layers, the one of this `kind` that has the wanted columns."""
    import pyogrio
    import shapely

    path = request.path
    with refusing_damage(path, "a GeoPackage or a shapefile"):
        layers = _layers(path)
        name, tables = _choose(layers, request, kind)
        source = layers[name].source
        count = pyogrio.read_info(source, layer=name)["features"]
        check_size(count, str(path), "split the file")
        about, table = pyogrio.read_arrow(source, layer=name)
        geometry = about["geometry_name"] or "wkb_geometry"
        shapes = shapely.from_wkb(np.asarray(table[geometry]), on_invalid="fix")
        names = [name for name in table.column_names if name != geometry]
        frame = pd.DataFrame({name: to_series(table[name]) for name in names}, range(len(table)))
    title = f"{path}, layer '{name}'" if len(layers) > 1 else str(path)
    return Features(title, frame, shapes, canonical(about["crs"]), tables=tables)


def zipped_shapefiles(path: Path) -> list[str]:
    """The .shp files in `path`, if it is a zip archive."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = [m for m in archive.infolist() if not m.filename.startswith("__MACOSX/")]
    except (zipfile.BadZipFile, OSError):
        return []
    found = [member.filename for member in members if member.filename.lower().endswith(".shp")]
    if found and sum(member.file_size for member in members) > most_unpacked():
        raise InputError(f"{path} is too large to unpack here; unpack it first")
    return found


def _layers(path: Path) -> dict[str, _Layer]:
    """Those that have a geometry, by name."""
    import pyogrio

    head = read_bytes(path, LENGTH_FIELD.stop)
    sources = [str(path.absolute())]
    if head.startswith(SHAPEFILE):
        _check_parts(path, head)
    elif not head.startswith(GEOPACKAGE):
        sources = [f"/vsizip/{{{path.absolute()}}}/{member}" for member in zipped_shapefiles(path)]
    return {
        str(name): _Layer(source, geometry)
        for source in sources
        for name, geometry in pyogrio.list_layers(source)
        if geometry
    }


def _check_parts(path: Path, head: bytes) -> None:
    """GDAL would read a shapefile that is cut short, or has no .dbf, without a word."""
    if path.stat().st_size < 2 * int.from_bytes(head[LENGTH_FIELD], "big"):
        raise InputError(f"{path} is truncated; copy it again")
    for ending in (".shx", ".dbf"):
        if not any(path.with_suffix(spelt).exists() for spelt in (ending, ending.upper())):
            raise InputError(
                f"{path} is one part of a shapefile, and {path.with_suffix(ending).name} is not "
                "beside it; copy the .shx, .dbf and .prj files too"
            )


def _choose(layers: dict[str, _Layer], request: Request, kind: Kind) -> tuple[str, tuple[str, ...]]:
    import pyogrio

    names = [name for name, layer in layers.items() if kind in layer.geometry] or list(layers)
    if kind == "Polygon" and len(names) > 1:
        raise InputError(
            f"{request.path} has several layers ({', '.join(names)}); save the one with the "
            "polygons in a file of its own"
        )
    fields = {name: pyogrio.read_info(layers[name].source, layer=name)["fields"] for name in names}
    hits = {name: request.hits([*request.coords[:2], *own]) for name, own in fields.items()}
    tables = request.ranked_tables("layer", hits)
    return tables[0], tables

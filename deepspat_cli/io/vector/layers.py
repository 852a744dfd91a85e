"""A layer of a GeoPackage or a shapefile, through GDAL."""

from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import shapely

from deepspat_cli.data.crs import canonical
from deepspat_cli.data.dataset import Array
from deepspat_cli.errors import InputError
from deepspat_cli.io.arrow import to_series
from deepspat_cli.io.contents import check_size, refusing_damage
from deepspat_cli.io.request import Request
from deepspat_cli.io.seclusion import private_folder
from deepspat_cli.io.text import read_bytes
from deepspat_cli.io.vector import geopackage, shapefiles
from deepspat_cli.io.vector.features import Features

SIGNATURES = GEOPACKAGE, SHAPEFILE = geopackage.SIGNATURE[:4], shapefiles.SIGNATURE

Kind = Literal["Point", "Polygon"]


class _Layer(NamedTuple):
    source: Path
    """The file that GDAL is given."""
    name: str
    """GDAL's, which for a shapefile is that of the `source`."""
    geometry: str


def read_layer(request: Request, kind: Kind) -> Features:
    """Of several layers, the one of this `kind` that has the wanted columns."""
    import pyogrio

    path = request.path
    with refusing_damage(path, "a GeoPackage or a shapefile"), private_folder() as folder:
        layers = _layers(path, folder)
        tables = _ranked(layers, request, kind)
        layer = layers[tables[0]]
        count = pyogrio.read_info(layer.source, layer=layer.name)["features"]
        check_size(count, str(path), "split the file")
        about, table = pyogrio.read_arrow(layer.source, layer=layer.name)
        geometry = about["geometry_name"] or "wkb_geometry"
        shapes = _shapes(np.asarray(table[geometry]), layer)
        names = [name for name in table.column_names if name != geometry]
        frame = pd.DataFrame({name: to_series(table[name]) for name in names}, range(len(table)))
    title = f"{path}, layer '{tables[0]}'" if len(layers) > 1 else str(path)
    return Features(title, frame, shapes, canonical(about["crs"]), tables=tables)


def _shapes(stored: Array, layer: _Layer) -> Array:
    """Shapely has no curves. GDAL's slower reader makes them straight, in steps of 4 degrees."""
    import pyogrio

    try:
        return shapely.from_wkb(stored, on_invalid="fix")
    except NotImplementedError:
        _, _, straightened, _ = pyogrio.raw.read(layer.source, layer=layer.name, columns=[])
        return shapely.from_wkb(straightened, on_invalid="fix")


def _layers(path: Path, folder: Path) -> dict[str, _Layer]:
    """Those that have a geometry, by the names that the user knows."""
    head = read_bytes(path, len(GEOPACKAGE))
    if head == GEOPACKAGE:
        link = geopackage.link_geopackage(path, folder)
        return {layer.name: layer for layer in _layers_in(link, path)}
    set_apart = shapefiles.link_shapefile if head == SHAPEFILE else shapefiles.unpack_shapefiles
    sources = set_apart(path, folder)
    return {name: layer for name, source in sources.items() for layer in _layers_in(source, path)}


def _layers_in(source: Path, path: Path) -> list[_Layer]:
    import pyogrio

    try:
        listed = pyogrio.list_layers(source)
    except pyogrio.errors.GeometryError:
        raise InputError(
            f"{path} has a layer whose type of geometry cannot be read, such as a mixed one with "
            "heights; save the layer as points or as polygons from a GIS, or with ogr2ogr -nlt"
        ) from None
    return [_Layer(source, str(name), geometry) for name, geometry in listed if geometry]


def _ranked(layers: dict[str, _Layer], request: Request, kind: Kind) -> tuple[str, ...]:
    import pyogrio

    names = [name for name, layer in layers.items() if kind in layer.geometry] or list(layers)
    if kind == "Polygon" and len(names) > 1:
        raise InputError(
            f"{request.path} has several layers ({', '.join(names)}); save the one with the "
            "polygons in a file of its own"
        )
    hits = {}
    for name in names:
        fields = pyogrio.read_info(layers[name].source, layer=layers[name].name)["fields"]
        hits[name] = request.hits([*request.coords[:2], *fields])
    return request.ranked_tables("layer", hits)

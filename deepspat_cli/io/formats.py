"""Reading any file. Its format is told from its first bytes, not from its name."""

from pathlib import Path

from deepspat_cli.errors import InputError
from deepspat_cli.io import delimited, netcdf, parquet, r_data, workbook
from deepspat_cli.io.contents import Contents
from deepspat_cli.io.raster.files import TIFF_SIGNATURES, is_raster
from deepspat_cli.io.raster.reading import read_raster
from deepspat_cli.io.request import Request
from deepspat_cli.io.text import decompress, read_bytes, to_utf8
from deepspat_cli.io.vector import layers
from deepspat_cli.io.vector.features import Features, point_contents
from deepspat_cli.io.vector.geojson import is_json, read_geojson
from deepspat_cli.io.vector.shapefiles import zipped_shapefiles

BINARY_ENDINGS = (
    *(".nc", ".nc4", ".parquet", ".xlsx", ".rds", ".rda", ".rdata"),
    *(".tif", ".tiff", ".gpkg", ".shp"),
)
"""A file with one of these, but with no known signature, is damaged: it is not read as text."""
SIGNATURE_BYTES = 4
"""Enough to tell the formats that are read from the disk and not from memory."""
ON_DISK = (*netcdf.SIGNATURES, parquet.SIGNATURE, *TIFF_SIGNATURES, *layers.SIGNATURES)
SHAPEFILE_PARTS = (".dbf", ".shx", ".prj")


def is_netcdf(path: Path) -> bool:
    return read_bytes(path, SIGNATURE_BYTES) in netcdf.SIGNATURES


def read_file(request: Request) -> Contents:
    path = request.path
    signature = read_bytes(path, SIGNATURE_BYTES)
    if signature in netcdf.SIGNATURES:
        return netcdf.read_cells(request)
    if signature == parquet.SIGNATURE:
        return parquet.read_parquet(request)
    if is_raster(path):
        return read_raster(request)
    if _has_layers(path, signature):
        return point_contents(layers.read_layer(request, "Point"), request)
    content = read_bytes(path)
    if workbook.is_workbook(content):
        return workbook.read_workbook(content, request)
    content = decompress(content, path)
    if content.startswith(r_data.SIGNATURES):
        return r_data.read_r_data(content, request)
    if content.startswith(workbook.OLD_SIGNATURE):
        raise InputError(f"{path} is an old or encrypted Excel file; save it as xlsx or CSV")
    text = _text(content, request)
    if is_json(text, path):
        return point_contents(read_geojson(text, path), request)
    return delimited.read_delimited(text, request)


def read_polygon_features(path: Path) -> Features:
    """The features of a file that should hold polygons."""
    signature = read_bytes(path, SIGNATURE_BYTES)
    if _has_layers(path, signature):
        return layers.read_layer(Request(path), "Polygon")
    if signature == parquet.SIGNATURE and (features := parquet.read_with_features(path)[1]):
        return features
    if signature not in ON_DISK:
        text = _text(decompress(read_bytes(path), path), Request(path))
        if is_json(text, path):
            return read_geojson(text, path)
    raise InputError(
        f"{path} holds no polygons; give a GeoPackage, GeoJSON, GeoParquet or a shapefile"
    )


def _has_layers(path: Path, signature: bytes) -> bool:
    is_zip = signature.startswith(b"PK")
    return signature in layers.SIGNATURES or (is_zip and bool(zipped_shapefiles(path)))


def _text(content: bytes, request: Request) -> bytes:
    """What is in no binary format that is known, as UTF-8."""
    path = request.path
    if content.startswith(ON_DISK):
        raise InputError(f"{path} is a compressed NetCDF, Parquet or GIS file; unpack it first")
    if path.suffix.lower() in BINARY_ENDINGS:
        raise InputError(f"{path} is not a {path.suffix} file, or is damaged; copy it again")
    if path.suffix.lower() in SHAPEFILE_PARTS:
        raise InputError(f"{path} is a part of a shapefile; give {path.with_suffix('.shp')}")
    return to_utf8(content, path, request.encoding)

"""GeoPackage, shapefiles and GeoJSON: features, each with its attributes and its geometry."""

from deepspat_cli.io.vector.features import Features, point_contents
from deepspat_cli.io.vector.geojson import is_json, read_geojson
from deepspat_cli.io.vector.layers import SIGNATURES, read_layer
from deepspat_cli.io.vector.shapefiles import zipped_shapefiles
from deepspat_cli.io.vector.writing import write_geopackage

__all__ = [
    "SIGNATURES",
    "Features",
    "is_json",
    "point_contents",
    "read_geojson",
    "read_layer",
    "write_geopackage",
    "zipped_shapefiles",
]

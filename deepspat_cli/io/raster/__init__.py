"""GeoTIFF: a raster's cells as rows, and results as the bands of a raster."""

from deepspat_cli.io.raster.files import SIGNATURES
from deepspat_cli.io.raster.layout import raster_layout
from deepspat_cli.io.raster.reading import read_geotiff
from deepspat_cli.io.raster.writing import write_geotiff

__all__ = ["SIGNATURES", "raster_layout", "read_geotiff", "write_geotiff"]

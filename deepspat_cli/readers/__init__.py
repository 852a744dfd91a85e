"""Files in, one validated Dataset out."""

from deepspat_cli.data.calendars import time_labels
from deepspat_cli.readers.guess import guess_data
from deepspat_cli.readers.observations import read_given, read_test, read_training
from deepspat_cli.readers.options import Data
from deepspat_cli.readers.polygons import Polygons, read_polygons
from deepspat_cli.readers.rasters import Rasters
from deepspat_cli.readers.rows import Table
from deepspat_cli.readers.targets import Supplied, grid_targets, point_targets, read_targets

__all__ = [
    "Data",
    "Polygons",
    "Rasters",
    "Supplied",
    "Table",
    "grid_targets",
    "guess_data",
    "point_targets",
    "read_given",
    "read_polygons",
    "read_targets",
    "read_test",
    "read_training",
    "time_labels",
]

"""Parquet: users' tables, and those of a run."""

from pathlib import Path
from typing import BinaryIO

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from deepspat_cli.io.arrow import to_series
from deepspat_cli.io.contents import Contents, check_size, refusing_damage
from deepspat_cli.io.geoparquet import features_of, find_geometry
from deepspat_cli.io.request import Request
from deepspat_cli.io.vector import Features, point_contents

SIGNATURE = b"PAR1"
PANDAS_INDEX = "__index_level_0__"
"""The column in which pandas stores an index that has no name."""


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
        geometry = find_geometry(file)
        return frame, features_of(path, table, frame, geometry) if geometry else None


def _is_placed_by(features: Features, request: Request) -> bool:
    """Lines or polygons are a plain table if that has the coordinates, such as their centres."""
    import shapely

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

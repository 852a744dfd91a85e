"""Any file as a Source. Its format is told from its first bytes, not from its name."""

import contextlib
import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from deepspat_cli.errors import InputError
from deepspat_cli.readers.delimited import read_delimited, to_series
from deepspat_cli.readers.header import HEADER_CANDIDATES
from deepspat_cli.readers.netcdf import read_cells
from deepspat_cli.readers.source import Request, Source, check_size, choose_table
from deepspat_cli.readers.text import decompress, read_bytes, to_utf8
from deepspat_cli.runtime import resources

NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
RDA = (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n")
RDS = (b"X\n\x00\x00", b"A\n2\n", b"A\n3\n")
OLD_EXCEL = b"\xd0\xcf\x11\xe0"
BINARY_ENDINGS = (".nc", ".nc4", ".parquet", ".xlsx", ".rds", ".rda", ".rdata")


def is_netcdf(request: Request) -> bool:
    return read_bytes(request.path, 4) in NETCDF


def read_source(request: Request) -> Source:
    path = request.path
    if is_netcdf(request):
        return read_cells(request)
    if read_bytes(path, 4) == b"PAR1":
        return _parquet(request)
    content = read_bytes(path)
    if content.startswith(b"PK") and b"xl/workbook" in content:
        return _workbook(content, request)
    content = decompress(content, path)
    if content.startswith((*RDA, *RDS)):
        return _r_data(content, request)
    if content.startswith(OLD_EXCEL):
        raise InputError(f"{path} is an old or encrypted Excel file; save it as xlsx or CSV")
    if content.startswith((*NETCDF, b"PAR1")):
        raise InputError(f"{path} is a compressed NetCDF or Parquet file; unpack it first")
    if path.suffix.lower() in BINARY_ENDINGS:
        raise InputError(f"{path} is not a {path.suffix} file, or is damaged; copy it again")
    return read_delimited(to_utf8(content, path, request.options.encoding), request)


@contextlib.contextmanager
def _reading(request: Request, kind: str) -> Iterator[None]:
    """Around a library's parser, which may raise anything at all on a damaged file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as fault:
        raise InputError(
            f"cannot read {request.path} as {kind} ({str(fault)[:200] or type(fault).__name__}); "
            "if it is truncated or damaged, copy it again"
        ) from fault


def _from_frame(frame: pd.DataFrame, request: Request) -> Source:
    names = request.named([str(name) for name in frame.columns])
    request.check(names)
    frame = frame.set_axis(names, axis=1).reset_index(drop=True)
    return Source(str(request.path), frame, request.options)


def _parquet(request: Request) -> Source:
    with _reading(request, "Parquet"), pyarrow.parquet.ParquetFile(request.path) as file:
        check_size(file.metadata.num_rows, str(request.path), "split the file")
        table = file.read()
        columns = [
            to_series(cells.cast(pa.float64()) if pa.types.is_decimal(cells.type) else cells)
            for cells in table.columns
        ]
        frame = pd.concat(columns, axis=1).set_axis(table.column_names, axis=1)
    return _from_frame(frame.drop(columns="__index_level_0__", errors="ignore"), request)


def _workbook(content: bytes, request: Request) -> Source:
    """A sheet goes through the reader of text, which finds its header and its numbers."""
    import openpyxl

    with _reading(request, "an Excel workbook"):
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
        if unpacked > resources.memory() // 4:
            raise InputError(f"{request.path} is too large to unpack here; save it as CSV")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        hits = {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()
            top = list(_cell_texts(sheet, HEADER_CANDIDATES))
            if any(any(row) for row in top):
                hits[sheet.title] = max(map(request.hits, top))
        title = choose_table(request, "sheet", hits)
        rows = list(_cell_texts(book[title]))
    width = max(map(len, rows))
    text = io.StringIO()
    csv.writer(text).writerows(row + [""] * (width - len(row)) for row in rows)
    source = read_delimited(text.getvalue().encode(), request, unit="row")
    return replace(source, name=f"{request.path}, sheet '{title}'")


def _cell_texts(sheet: Any, rows: int | None = None) -> Iterator[list[str]]:
    def text(value: Any) -> str:
        if isinstance(value, date):
            return value.isoformat().removesuffix("T00:00:00")
        if isinstance(value, float) and len(repr(value).partition(".")[2]) == 3:
            return f"{value!r}0"  # so that 1.234 cannot be taken for thousands
        return "" if value is None else " ".join(str(value).splitlines())

    for row in sheet.iter_rows(max_row=rows, values_only=True):
        cells = [text(value) for value in row]
        while cells and not cells[-1]:
            cells.pop()
        yield cells


def _r_data(content: bytes, request: Request) -> Source:
    import rdata

    def moments(unit: str) -> Any:
        return lambda values, _: pd.to_datetime(
            np.ma.filled(np.ma.asarray(values, dtype=float), np.nan), unit=unit
        )

    def data_frame(columns: dict[str, Any], _: Any) -> pd.DataFrame:
        """Those columns that are plain vectors: a geometry or a nested table is left out."""
        vectors = {
            name: pd.Series(values.squeeze() if values.shape[1:] == (1,) else values)
            for name, values in columns.items()
            if hasattr(values, "shape") and values.shape[1:] in ((), (1,))
        }
        return pd.DataFrame(vectors)

    classes = dict(rdata.conversion.DEFAULT_CLASS_MAP)
    classes |= {"Date": moments("D"), "POSIXct": moments("s"), "data.frame": data_frame}
    several = content.startswith(RDA)
    with _reading(request, "R data"):
        parsed = rdata.parser.parse_data(content, extension=".rda" if several else ".rds")
        found = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
    objects = found if isinstance(found, dict) else {request.path.stem: found}
    frames = {str(name): item for name, item in objects.items() if isinstance(item, pd.DataFrame)}
    hits = {name: request.hits(map(str, frame.columns)) for name, frame in frames.items()}
    return _from_frame(frames[choose_table(request, "data frame", hits)], request)

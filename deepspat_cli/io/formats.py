"""Reading any file. Its format is told from its first bytes, not from its name."""

from pathlib import Path

from deepspat_cli.errors import InputError
from deepspat_cli.io import delimited, netcdf, parquet, r_data, workbook
from deepspat_cli.io.contents import Contents
from deepspat_cli.io.request import Request
from deepspat_cli.io.text import decompress, read_bytes, to_utf8

BINARY_ENDINGS = (".nc", ".nc4", ".parquet", ".xlsx", ".rds", ".rda", ".rdata")
"""A file with one of these, but with no known signature, is damaged: it is not read as text."""
SIGNATURE_BYTES = 4
"""Enough to tell NetCDF and Parquet, which are read from the disk and not from memory."""


def is_netcdf(path: Path) -> bool:
    return read_bytes(path, SIGNATURE_BYTES) in netcdf.SIGNATURES


def read_file(request: Request) -> Contents:
    path = request.path
    if is_netcdf(path):
        return netcdf.read_cells(request)
    if read_bytes(path, SIGNATURE_BYTES) == parquet.SIGNATURE:
        return parquet.read_parquet(request)
    content = read_bytes(path)
    if workbook.is_workbook(content):
        return workbook.read_workbook(content, request)
    content = decompress(content, path)
    if content.startswith(r_data.SIGNATURES):
        return r_data.read_r_data(content, request)
    if content.startswith(workbook.OLD_SIGNATURE):
        raise InputError(f"{path} is an old or encrypted Excel file; save it as xlsx or CSV")
    if content.startswith((*netcdf.SIGNATURES, parquet.SIGNATURE)):
        raise InputError(f"{path} is a compressed NetCDF or Parquet file; unpack it first")
    if path.suffix.lower() in BINARY_ENDINGS:
        raise InputError(f"{path} is not a {path.suffix} file, or is damaged; copy it again")
    return delimited.read_delimited(to_utf8(content, path, request.encoding), request)

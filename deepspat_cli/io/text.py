"""A file's bytes: decompressed, and in UTF-8 whatever they were saved in."""

import bz2
import codecs
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pyarrow as pa

from deepspat_cli.errors import InputError, log
from deepspat_cli.io.contents import most_unpacked

BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
"""UTF-32 comes first, since its little-endian mark begins with that of UTF-16."""
CHUNK = 2**24
"""Bytes that are unpacked between checks of the limit."""
SNIFFED_BYTES = 4096
"""Enough to see whether every other byte is zero."""
ZARR_FILES = (".zgroup", ".zarray", "zarr.json")


def read_bytes(path: Path, size: int = -1) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(size)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist; check the path") from None
    except IsADirectoryError:
        what = f"a folder; name a file or, as data.path, a pattern such as {path.name}/*.csv"
        if path.suffix.lower() == ".zarr" or any((path / name).exists() for name in ZARR_FILES):
            what = (
                "a Zarr store, which is not read; save it as NetCDF, as xarray does with "
                "open_zarr(...).to_netcdf(...)"
            )
        raise InputError(f"cannot read {path}: it is {what}") from None
    except OSError as fault:
        raise InputError(f"cannot read {path}: {fault.strerror}; check the path") from None


def decompress(content: bytes, path: Path) -> bytes:
    """`content` unpacked, if its first bytes say that it is compressed."""
    opener = next((how for mark, how in OPENERS.items() if content.startswith(mark)), None)
    if opener is None:
        return content
    limit = most_unpacked()
    unpacked = io.BytesIO()
    try:
        with opener(io.BytesIO(content)) as stream:
            while unpacked.tell() <= limit and (chunk := stream.read(CHUNK)):
                unpacked.write(chunk)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as why:
        raise InputError(
            f"cannot unpack {path} ({why}); if it is truncated or damaged, copy it again"
        ) from None
    if unpacked.tell() > limit:
        raise InputError(
            f"{path} unpacks to more than {limit // 2**20:,} MiB, a quarter of the memory here; "
            "split it, or save it as Parquet"
        )
    return unpacked.getvalue()


def to_utf8(content: bytes, path: Path, code_page: str | None = None) -> bytes:
    """Text in UTF-8 with no byte-order mark. `code_page` is for text that is not Unicode."""
    encoding = _wide_encoding(content)
    if encoding is None:
        content = content.removeprefix(codecs.BOM_UTF8)
        if b"\0" in content:
            raise InputError(
                f"{path} is not text, or is damaged; a table can be delimited text, Parquet, "
                "xlsx, rds, rda, NetCDF, GeoTIFF, GeoPackage, GeoJSON or a shapefile"
            )
        if _is_utf8(content):
            return content
        if code_page is None:
            log.warning(
                f"{path} is not Unicode, so it is read as Windows-1252; if names look wrong, "
                "save it as UTF-8 or set data.encoding"
            )
            return _mended(content)
    try:
        return content.decode(encoding or str(code_page)).encode()
    except UnicodeError:
        raise InputError(
            f"{path} is truncated, or is not {encoding or code_page} text; save it again as UTF-8"
        ) from None


def _wide_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32 by its mark, or UTF-16 by the zero bytes beside digits and Latin letters."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    head = content[:SNIFFED_BYTES]
    even, odd = head[::2].count(0), head[1::2].count(0)
    pairs = len(head) / 2
    if max(even, odd) > pairs / 2 and min(even, odd) < pairs / 20:  # most on one side, few opposite
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_utf8(content: bytes) -> bool:
    try:
        return content.isascii() or bool(content.decode())
    except UnicodeDecodeError:
        return False


def _mended(content: bytes) -> bytes:
    """Each line that is not UTF-8 as Windows-1252, since a file may be joined from both."""
    return b"".join(
        line if _is_utf8(line) else line.decode("cp1252", errors="replace").encode()
        for line in content.splitlines(keepends=True)
    )


def _only_member(file: io.BytesIO) -> Any:
    archive = zipfile.ZipFile(file)
    names = [name for name in archive.namelist() if not name.endswith("/")]
    names = [name for name in names if not name.startswith("__MACOSX/")]
    if len(names) != 1:
        raise OSError(f"it holds {len(names)} files, and only an archive of one can be read")
    return archive.open(names[0])


OPENERS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
    b"PK\x03\x04": _only_member,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}

"""A raster with its sidecars: which of them are read, and which go when it is written over."""

import contextlib
import mmap
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from deepspat_cli.errors import InputError
from deepspat_cli.io.contents import refusing_damage
from deepspat_cli.io.seclusion import (
    NO_OTHER_FILE,
    beside,
    check_signature,
    linked,
    private_folder,
    remove_caches,
)
from deepspat_cli.io.text import read_bytes

TIFF_SIGNATURES = (b"II*\x00", b"MM\x00*", b"II+\x00", b"MM\x00+")
"""TIFF and BigTIFF, in either order of bytes."""
ERDAS = b"EHFA_HEADER_TAG\x00"
"""The signature of an .aux file, in which Erdas and older releases of ArcGIS keep a CRS."""
ASCII_GRID = re.compile(rb"(?i)\s*ncols\s+\d+\s+nrows\s")
"""How an ESRI ASCII grid begins, within `HEAD_BYTES`."""
HEAD_BYTES = 200
CACHE_BYTES = 2**26
"""For GDAL's blocks, which would otherwise fill a twentieth of the machine's memory."""


def is_raster(path: Path) -> bool:
    return read_bytes(path, HEAD_BYTES).startswith(TIFF_SIGNATURES) or _is_ascii_grid(path)


def sidecars(path: Path) -> list[Path]:
    """The files beside a raster that may give its CRS, its mask or the labels of its codes."""
    if _is_ascii_grid(path):
        return [*beside(path, path.name, r"\.aux\.xml"), *beside(path, path.stem, r"\.prj")]
    return [*_texts(path), *beside(path, path.name, r"\.msk")]


@contextlib.contextmanager
def open_raster(path: Path) -> Iterator[Any]:
    """rasterio's dataset, with the mask and the georeferencing that lie beside it."""
    kind, driver = ("an ASCII grid", "AAIGrid") if _is_ascii_grid(path) else ("GeoTIFF", "GTiff")
    with refusing_damage(path, kind), private_folder() as folder:
        if driver == "AAIGrid":
            _check_gaps(path)
        for image in beside(path, path.name, r"(\.ovr|\.msk)+"):
            _check_image(image)
        for sidecar in sidecars(path):
            linked(folder / sidecar.name, sidecar)
        erdas = [linked(folder / sidecar.name, sidecar) for sidecar in _erdas_files(path)]
        with _open(linked(folder / path.name, path), path, driver) as file:
            for link in erdas:  # their CRS has been read, and their overviews may be anywhere
                link.unlink()
            yield file


def replace_sidecars(written: Path, path: Path) -> None:
    """Those of `path` give way to that of the file `written` to take its place, if it has one.

    GDAL keeps a CRS that GeoTIFF has no keys for in an .aux.xml file.
    """
    remove_caches(path)
    rasters = beside(path, path.stem, r"\.tiff?")
    if rasters == [path]:  # or the world file is another's
        for sidecar in beside(path, path.stem, _world_file(path)):
            sidecar.unlink()
    for sidecar in beside(path, path.stem, r"\.aux|\.rrd"):
        if _described_by(sidecar).lower() == path.name.lower():
            sidecar.unlink()
    with contextlib.suppress(FileNotFoundError):
        Path(f"{written}.aux.xml").replace(f"{path}.aux.xml")


def _is_ascii_grid(path: Path) -> bool:
    return bool(ASCII_GRID.match(read_bytes(path, HEAD_BYTES)))


def _check_gaps(path: Path) -> None:
    """R writes NA in the gaps of an ASCII grid. GDAL reads that as 0, unless it is declared."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as text:
        start = found.start() if (found := re.search(rb"NA\b", text)) else 0
        before = text[max(start - HEAD_BYTES, 0) : start]
    if start and not before.rstrip().lower().endswith(b"nodata_value"):
        raise InputError(f"{path} has NA among its cells; write NODATA_value NA in its header")


@contextlib.contextmanager
def _open(link: Path, path: Path, driver: str = "GTiff") -> Iterator[Any]:
    """GDAL opens the file that the metadata name for overviews as soon as a mask is read."""
    import rasterio

    settings = rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES, AAIGRID_DATATYPE="Float64")
    with settings, rasterio.open(link, driver=driver) as file:
        if file.get_tag_item("OVERVIEW_FILE", "OVERVIEWS") is not None:
            raise InputError(
                f"{path} names an OVERVIEW_FILE, in its own metadata or in {path.name}.aux.xml, "
                f"and {NO_OTHER_FILE}; remove that item, or copy the raster with gdal_translate"
            )
        yield file


def _check_image(path: Path) -> None:
    """Of a mask or of overviews, which GDAL would open with any driver."""
    head = read_bytes(path, len(TIFF_SIGNATURES[0]))
    if path.suffix.lower() == ".ovr" and read_bytes(path, len(ERDAS)) == ERDAS:
        return
    check_signature(
        path, head, TIFF_SIGNATURES, "a TIFF file", "remove it, or make it again in a GIS"
    )
    if path.suffix.lower() == ".msk":
        with (
            refusing_damage(path, "a mask"),
            private_folder() as folder,
            _open(linked(folder / "mask.tif", path), path),
        ):
            pass


def _texts(path: Path) -> list[Path]:
    """The sidecars that GDAL only parses, for a CRS, a transform or the bands' attributes."""
    by_stem = beside(path, path.stem, _world_file(path) + r"|\.wld|\.tab|\.xml")
    return [file for file in (*beside(path, path.name, r"\.aux\.xml"), *by_stem) if file != path]


def _world_file(path: Path) -> str:
    """The pattern of its endings: .tfw or .tifw for .tif."""
    ending = path.suffix[1:]
    return rf"\.{re.escape(ending[:1] + ending[-1:])}w|\.{re.escape(ending)}w"


def _erdas_files(path: Path) -> list[Path]:
    """Other programs end their files in .aux too, and GDAL passes over those."""
    files = []
    for file in beside(path, path.stem, rf"({re.escape(path.suffix)})?\.aux"):
        head = read_bytes(file, len(ERDAS))
        if head.upper().startswith(ERDAS[:-1]):
            check_signature(file, head, (ERDAS,), "an Erdas file", "remove it")
            files.append(file)
    return files


def _described_by(sidecar: Path) -> str:
    """The name of the raster that an Erdas file belongs to. Empty for any other file."""
    import rasterio

    with (
        contextlib.suppress(rasterio.RasterioIOError),
        warnings.catch_warnings(action="ignore"),  # that it has no georeferencing
        rasterio.open(sidecar.absolute(), driver="HFA") as file,
    ):
        return file.get_tag_item("HFA_DEPENDENT_FILE", "HFA") or ""
    return ""

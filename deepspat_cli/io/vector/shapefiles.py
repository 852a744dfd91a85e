"""The parts of a shapefile, on the disk or in a zip archive, checked and set apart for GDAL."""

import re
import shutil
import zipfile
from pathlib import Path, PurePosixPath

from deepspat_cli.errors import InputError
from deepspat_cli.io.contents import most_unpacked
from deepspat_cli.io.seclusion import check_signature, linked
from deepspat_cli.io.text import read_bytes

SIGNATURE = b"\x00\x00\x27\x0a"
"""Of the .shp file and of its index, the .shx."""
LENGTH_FIELD = slice(24, 28)
"""Where each of the two gives its own length, in words of two bytes."""
COMPANIONS = (".shx", ".dbf", ".prj", ".cpg")
NEEDED = (".shx", ".dbf")
MACOS_SHADOW = re.compile(r"(^|/)(__MACOSX/|\._)")
"""A member in which macOS keeps the attributes of another."""


def zipped_shapefiles(path: Path) -> list[str]:
    """The .shp files in `path`, if it is a zip archive."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = [m for m in archive.infolist() if not MACOS_SHADOW.search(m.filename)]
    except (zipfile.BadZipFile, OSError):
        return []
    shapefiles = [member.filename for member in members if member.filename.lower().endswith(".shp")]
    if shapefiles and sum(member.file_size for member in members) > most_unpacked():
        raise InputError(f"{path} is too large to unpack here; unpack it first")
    return shapefiles


def link_shapefile(path: Path, folder: Path) -> dict[str, Path]:
    """The link in `folder` to the .shp file `path`, by the name of its layer."""
    link = linked(folder / "layer.shp", path)
    for ending in COMPANIONS:
        spellings = (path.with_suffix(ending), path.with_suffix(ending.upper()))
        if part := next((spelt for spelt in spellings if spelt.exists()), None):
            linked(link.with_suffix(ending), part)
        elif ending in NEEDED:  # GDAL would do without the .dbf, and not say so
            raise InputError(
                f"{path} is one part of a shapefile, and {spellings[0].name} is not "
                "beside it; copy the .shx, .dbf and .prj files too"
            )
    _check_part(link, str(path))
    _check_part(link.with_suffix(".shx"), str(path.with_suffix(".shx")))
    return {path.stem: link}


def unpack_shapefiles(path: Path, folder: Path) -> dict[str, Path]:
    """The copy in `folder` of each .shp file in the archive `path`, by the name of its layer."""
    copies = {}
    with zipfile.ZipFile(path) as archive:
        for number, member in enumerate(zipped_shapefiles(path)):
            copy, stem = folder / f"layer_{number}.shp", member[: -len(".shp")]
            _unpack(archive, member, copy)
            for ending in COMPANIONS:
                parts = [n for n in archive.namelist() if n.lower() == (stem + ending).lower()]
                if parts:
                    part = max(parts, key=lambda name: name.startswith(stem))
                    _unpack(archive, part, copy.with_suffix(ending))
            if not copy.with_suffix(".shx").exists():
                raise InputError(f"{path} has {member} and no {stem}.shx; zip all of its parts")
            name = PurePosixPath(stem).name
            copies[stem if name in copies else name] = copy
    return copies


def _unpack(archive: zipfile.ZipFile, member: str, copy: Path) -> None:
    name = f"{archive.filename}, member {member}"
    try:
        with archive.open(member) as packed, copy.open("wb") as unpacked:
            shutil.copyfileobj(packed, unpacked)
    except (RuntimeError, OSError) as fault:  # a password, a rare method, or no room
        raise InputError(f"cannot unpack {name} ({fault}); unpack it first") from None
    if copy.suffix in (".shp", ".shx"):
        _check_part(copy, name)


def _check_part(file: Path, name: str) -> None:
    """GDAL would read one that is cut short without a word."""
    head = read_bytes(file, LENGTH_FIELD.stop)
    cure = "save the layer again from a GIS"
    check_signature(name, head, (SIGNATURE,), "a part of a shapefile", cure)
    if file.stat().st_size < 2 * int.from_bytes(head[LENGTH_FIELD], "big"):
        raise InputError(f"{name} is truncated; copy it again")

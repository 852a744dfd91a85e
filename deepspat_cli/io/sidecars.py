"""The files that GDAL, SQLite and GIS programs keep beside a file, under its name."""

import re
from pathlib import Path

CACHES = r"(\.(ovr|msk|aux|rrd|aux\.xml|vat\.dbf|vat\.cpg))+|-wal|-shm|-journal"
"""What follows the whole name of a file in those of its overviews, masks, statistics and tables of
values, and of a database's pending changes."""


def beside(path: Path, start: str, endings: str) -> list[Path]:
    """The files next to `path` whose names are `start` and then the pattern `endings`, in any case.

    Where a folder has both a.tif and A.TIF, each keeps its own.
    """
    pattern = re.compile(f"({re.escape(start)})(?:{endings})", re.IGNORECASE)
    names = {entry.name for entry in path.parent.iterdir()}
    found = []
    for match in filter(None, map(pattern.fullmatch, sorted(names))):
        owner = match[1] + path.name.removeprefix(start)
        if owner == path.name or owner not in names:
            found.append(path.with_name(match[0]))
    return [file for file in found if file.is_file()]


def remove_caches(path: Path) -> None:
    """As `path` is about to be replaced: with them, a GIS would still show the old one."""
    for file in beside(path, path.name, CACHES):
        file.unlink()

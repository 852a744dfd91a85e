"""The files that GDAL, SQLite and GIS programs keep beside a file, and which of them GDAL may see.

GDAL picks a driver by a file's name and content, and opens whatever lies beside it under a likely
name. Some drivers then read any file or URL that the content names. So GDAL is given links to the
files that were checked, in a folder of their own.
"""

import contextlib
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

from deepspat_cli.errors import InputError

NO_OTHER_FILE = "a data file may not open other files"

CACHES = r"(\.(ovr|msk|aux|rrd|aux\.xml|vat\.dbf|vat\.cpg))+|-wal|-shm|-journal"
"""What follows the whole name of a file in those of its overviews, masks, statistics and tables of
values, and of a database's pending changes."""


@contextlib.contextmanager
def private_folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="deepspat-") as folder:
        yield Path(folder)


def linked(link: Path, target: Path) -> Path:
    link.symlink_to(target.absolute())
    return link


def check_signature(
    name: object, head: bytes, signatures: tuple[bytes, ...], kind: str, cure: str
) -> None:
    """Refuse a file whose `head` is not that of its `kind`.

    A whole signature has a zero byte, at which GDAL's search for the text of a virtual file stops.
    """
    if not head.startswith(signatures):
        raise InputError(f"{name} is not {kind}, and {NO_OTHER_FILE}; {cure}")


def beside(path: Path, start: str, endings: str) -> list[Path]:
    """The files next to `path` whose names are `start` and then the pattern `endings`, in any case.

    Where a folder has both a.tif and A.TIF, each keeps its own.
    """
    pattern = re.compile(f"({re.escape(start)})(?:{endings})", re.IGNORECASE)
    names = {entry.name for entry in path.parent.iterdir()}
    sidecars = []
    for match in filter(None, map(pattern.fullmatch, sorted(names))):
        owner = match[1] + path.name.removeprefix(start)
        if owner == path.name or owner not in names:
            sidecars.append(path.with_name(match[0]))
    return [file for file in sidecars if file.is_file()]


def remove_caches(path: Path) -> None:
    """As `path` is about to be replaced: with them, a GIS would still show the old one."""
    for file in beside(path, path.name, CACHES):
        file.unlink()

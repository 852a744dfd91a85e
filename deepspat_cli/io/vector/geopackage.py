"""A GeoPackage, checked and set apart for GDAL.

It is a SQLite database, and such a one can have virtual tables whose rows come from other files.
"""

import contextlib
import re
import sqlite3
from pathlib import Path

from deepspat_cli.errors import InputError
from deepspat_cli.io.seclusion import NO_OTHER_FILE, check_signature, linked
from deepspat_cli.io.text import read_bytes

SIGNATURE = b"SQLite format 3\x00"
NAME = r"""(\w+|"([^"]|"")*"|'([^']|'')*'|`[^`]*`|\[[^]]*\])"""
INDEXES = r"rtree\w*|fts\d|Virtual(SpatialIndex|Elementary|KNN2?)"
"""The kinds of virtual table that read only their own database."""
SELF_CONTAINED = re.compile(
    r"CREATE\s+(TABLE|VIEW|TRIGGER|(UNIQUE\s+)?INDEX)\b"
    rf"""|CREATE\s+VIRTUAL\s+TABLE\s+{NAME}\s+USING\s+"?({INDEXES})"?\s*\(""",
    re.IGNORECASE,
)
CURE = "save the layer as a new GeoPackage from a GIS"


def link_geopackage(path: Path, folder: Path) -> Path:
    """The link to it in `folder`."""
    check_signature(path, read_bytes(path, len(SIGNATURE)), (SIGNATURE,), "a GeoPackage", CURE)
    schema = _schema(path.resolve())
    for name, statement in schema:
        if not SELF_CONTAINED.match(statement):
            raise InputError(f"{path}: '{name}' is a virtual table, and {NO_OTHER_FILE}; {CURE}")
    if "gpkg_contents" not in (name.lower() for name, _ in schema):
        raise InputError(f"{path} is a SQLite database, but not a GeoPackage; {CURE}")
    return linked(folder / "layers.gpkg", path)


def _schema(path: Path) -> list[tuple[str, str]]:
    """The name and the statement of everything in it, with any changes that a GIS has pending."""
    mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"  # which leaves no file
    with contextlib.closing(sqlite3.connect(f"{path.as_uri()}?{mode}", uri=True)) as database:
        database.text_factory = lambda text: text.decode(errors="replace")
        return database.execute("SELECT name, sql FROM sqlite_master WHERE sql > ''").fetchall()

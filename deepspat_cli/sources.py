"""A checksum of a module's source, and of the source that it imports from its own package."""

from __future__ import annotations

import functools
import re
import sys
import zlib
from pathlib import Path

IMPORT = re.compile(r"^[ \t]*(?:from +([\w.]+) +)?import +(\([^)]*\)|.*)", re.MULTILINE)
"""Parsing the files instead would add a tenth of a second to each start."""


@functools.cache
def checksum(module: str) -> int:
    """It changes with any file that the module imports, directly or through others."""
    packages = (_package_folder(module), _package_folder(__name__))
    waiting, files = [Path(str(sys.modules[module].__file__))], set()
    while waiting:
        if (file := waiting.pop()) not in files:
            files.add(file)
            waiting += _imported(file, packages)
    return zlib.crc32(b"".join(sorted(map(_source, files))))


def _package_folder(module: str) -> Path:
    """For a module that is in no package, the folder that holds it."""
    top = sys.modules[module.partition(".")[0]]
    return Path(next(iter(getattr(top, "__path__", ())), None) or Path(str(top.__file__)).parent)


@functools.cache
def _source(file: Path) -> bytes:
    return file.read_bytes()


@functools.cache
def _imported(file: Path, packages: tuple[Path, ...]) -> list[Path]:
    """In `from a import b`, either of a and a.b may be a module."""
    names = set()
    for origin, listed in IMPORT.findall(_source(file).decode(errors="replace")):
        prefix = origin + "." if origin.strip(".") else origin
        names |= {origin, *(prefix + name for name in re.findall(r"[\w.]+", listed))}
    stems = [stem for name in names if name for stem in _stems(name, file, packages)]
    candidates = [stem + ending for stem in stems for ending in (".py", "/__init__.py")]
    return [path for path in map(Path, candidates) if path.is_file()]


def _stems(name: str, importer: Path, packages: tuple[Path, ...]) -> list[str]:
    """Where the module `name` could be, without the ending of its file."""
    parts = name.lstrip(".").split(".")
    if dots := len(name) - len(name.lstrip(".")):
        return [str(importer.parents[dots - 1].joinpath(*parts))]
    inside = [folder.joinpath(*parts[1:]) for folder in packages if folder.name == parts[0]]
    beside = [importer.parent.joinpath(*parts)] if importer.parent == packages[0] else []
    return [str(stem) for stem in inside or beside]
